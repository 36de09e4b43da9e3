"""Whether more runs would change the answer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from seqdesign.analysis.divergence import gaussian_kl, sampling_floor
from seqdesign.calibration.likelihood import UnitPosterior
from seqdesign.calibration.smc import THOROUGH, proposal, temper
from seqdesign.campaign.stage import DOUBT, Stage
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import stream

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
    on which a campaign stops or reports, always rests on this stage's own samples, and is never an
    agreement between small ones.
    """
    verdict, age = (
        replace(earlier, unsettled=FLAT if stage.field.flat else _unsettled(history, earlier.converged)),
        len(history) - earlier.compared_at,
    )
    due = age > 0 if final else age >= BATCHES and not earlier.agreed
    if not due or verdict.unsettled:
        return verdict
    agreed = _agrees(stage, final)
    return Verdict(None, agreed, len(history) - (agreed and not final))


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


def _agrees(stage: Stage, final: bool) -> bool:
    """Whether the posterior is the same with the emulator's uncertainty as without it."""
    rng, p = stream(stage.seed, "agreement", len(stage.field.runs)), len(stage.field.problem.parameters)

    def drawn(target: UnitPosterior, guess: Array) -> Array:
        return temper(target, 2000 if final else 1000, rng, THOROUGH, proposal(guess, rng)).points

    unsure = stage.posterior._population.points if final else drawn(stage.target, stage.population.points)
    certain = drawn(UnitPosterior(stage.target.source.certain()), unsure)
    a, b = (stage.target.natural(points)[:, :p] for points in (unsure, certain))
    return bool(np.nan_to_num(gaussian_kl(a, b), nan=np.inf) - sampling_floor(a, b) < AGREEMENT)
