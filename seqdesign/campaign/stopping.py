"""The stopping rule: whether more runs would change the answer."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqdesign.calibration.best_run import BestRun
from seqdesign.calibration.tempering import VAGUE
from seqdesign.campaign.calibration_state import NEARLY, CalibrationState

FLAT = (
    "every run has given the same values: the parameters matter only elsewhere, or they do not reach the simulator, "
    "or the wrong values are being read"
)

UNCHECKED = "the posterior looks settled, but a run at the last level has yet to confirm it"

Row = Mapping[str, Any]


@dataclass(frozen=True)
class Verdict:
    obstacle: str | None = "the first design has not ended"  # what stands against stopping, as a clause

    @property
    def converged(self) -> bool:
        return self.obstacle is None


def judge(history: Sequence[Row], state: CalibrationState) -> Verdict:
    """On a history that ends with `state`."""
    if state.field.fitted_to.last.sum() >= state.field.problem.possible:
        return Verdict(None)
    if state.field.flat:
        return Verdict(FLAT)
    if state.sample.widening > VAGUE and (best := BestRun.of(state.field.fitted_to)) and best.unexplained:
        return Verdict("no run fits the measurements yet")
    obstacle = unsettled(history, state.sample.tolerance, confirming(state.draws.shape[1]))
    if obstacle is None and state.field.problem.fidelity is not None:
        calm = itertools.takewhile(lambda row: row["likelihood_error"] < NEARLY * state.sample.tolerance, history[::-1])
        # Of the runs that confirm a posterior, the first only settles it, and half of the rest go to its fringe.
        if sum(row["last_level_checks"] for row in list(calm)[:-1]) < (confirming(state.draws.shape[1]) - 1) // 2:
            obstacle = UNCHECKED
    return Verdict(obstacle)


def most_change(tolerance: float) -> float:
    """The KL divergence between one batch's posterior and the next that does not matter."""
    return max(0.05, tolerance / 2)


def confirming(p: int) -> int:
    """Over how many runs each condition must have held. With more parameters there is more fringe to try."""
    return max(3, p // 2 + 1)


def unsettled(history: Sequence[Row], tolerance: float, runs: int) -> str | None:
    """What the history has against stopping, over the fewest last batches that hold so many runs."""
    size = 1 + int(np.searchsorted(np.cumsum([row["batch_runs"] for row in history[::-1]]), runs))
    recent = history[-size:]
    errors = [row["likelihood_error"] for row in recent]
    if not errors[-1] < tolerance:
        return "the emulator is still unsure of the simulator where the posterior lies"
    if size >= len(history) or not errors[0] < tolerance or not max(errors) < NEARLY * tolerance:
        return "the posterior looks settled, but further runs have yet to confirm it"
    # A row's change is from the row before. So those between the recent rows count, or a lone row's own.
    if not all(row["change"] < most_change(tolerance) for row in recent[1:] or recent):
        return "the posterior was still moving in the last batches"
    if not all(row["doubt"] == 0 for row in recent[-2:]):
        return "there are parameter values far from the posterior that the runs have not yet ruled out"
    return None
