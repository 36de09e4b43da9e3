"""Whether more runs would change the answer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from seqdesign.analysis.divergence import gaussian_kl, sampling_floor
from seqdesign.calibration.posterior import Posterior, Sampling
from seqdesign.campaign.stage import DOUBT, Stage

BATCHES = 3  # for which each condition must have held
HIDDEN = 0.02  # nats that the emulator may still hide
CHANGE = 0.05  # KL divergence between one batch's posterior and the next
AGREEMENT = 0.05  # gsKL between the posteriors with and without the emulator's uncertainty

FLAT = "every run has given the same values, so nothing is known yet of where the parameters matter"

Row = Mapping[str, Any]


@dataclass(frozen=True)
class Verdict:
    unsettled: str | None = None  # what the history has against stopping, as a clause
    agreed: bool = False  # whether the large samples agreed, when they were last compared
    compared_at: int = -BATCHES  # how many rows the history had then

    @property
    def obstacle(self) -> str | None:
        return self.unsettled or (
            None if self.agreed else "some of the posterior strays to where the emulator is vague"
        )

    @property
    def converged(self) -> bool:
        return self.obstacle is None


def judge(history: Sequence[Row], stage: Stage, earlier: Verdict, final: bool = False) -> Verdict:
    """The stopping rule, on a history that ends with `stage`.

    Comparing large samples is slow, so an agreement stands and a disagreement waits a few batches. A `final` verdict,
    on which a campaign stops or reports, always rests on this stage's own samples.
    """
    verdict, age = (
        replace(earlier, unsettled=FLAT if stage.field.flat else _unsettled(history, earlier.converged)),
        len(history) - earlier.compared_at,
    )
    due = age > 0 if final else age >= BATCHES and not earlier.agreed
    return Verdict(None, _agrees(stage), len(history)) if due and not verdict.unsettled else verdict


def _unsettled(history: Sequence[Row], converged: bool) -> str | None:
    """Once it has `converged`, a surprising run counts only through what it does to the posterior and the doubt."""
    recent = history[-BATCHES:]
    if not recent[-1]["hidden"] < HIDDEN:
        return "the emulator is still unsure of the simulator where the posterior lies"
    if len(history) <= BATCHES or not all(row["hidden"] < HIDDEN for row in recent):
        return f"the posterior looks settled, but has yet to stay so for {BATCHES} batches"
    if not all(row["change"] < CHANGE for row in recent):
        return "the posterior was still moving in the last batches"
    # An emulator whose squared errors have been k times its variances hides about k times what it says.
    overconfidence = np.mean([min(row["mahalanobis"] / row["mahalanobis_expected"], 30) for row in history[1:][-6:]])
    if not (converged or all(row["as_predicted"] for row in recent)) or overconfidence * recent[-1]["hidden"] >= HIDDEN:
        return "recent runs did not fall where the emulator predicted"
    if not all(row["doubt"] < DOUBT for row in recent[-2:]):
        return "there are parameter values far from the posterior that the runs have not yet ruled out"
    return None


def _agrees(stage: Stage) -> bool:
    """Whether the posterior is the same with the emulator's uncertainty as without it."""
    certain = Posterior(stage.target.source.certain(), stage.seed + 1, stage.population.points, Sampling(draws=2000))
    a, b = stage.posterior._draws, certain._draws
    return bool(np.nan_to_num(gaussian_kl(a, b), nan=np.inf) - sampling_floor(a, b) < AGREEMENT)
