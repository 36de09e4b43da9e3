"""The stopping rules: whether more runs would change the answer. A verdict is data, and its text is made last."""

from __future__ import annotations

import enum
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from seqdesign.calibration.tempering import NEARLY

ACCURATE_BATCHES = 3  # without measurements, the batches for which the emulator's error must have been small enough
# That error is estimated from a few runs, and a campaign stops when the estimate happens to be low.
ACCURACY_MARGIN = 1.5


class Obstacle(enum.Enum):
    """Why a campaign has not converged. Each value is a clause, which may show the verdict's figure and limit."""

    FLAT = (
        "every run has given the same values: the parameters matter only elsewhere, or they do not reach the "
        "simulator, or the wrong values are being read"
    )
    NO_FIT = (
        "no run fits the measurements yet. A poor fit is accepted only when {limit:g} independent descents have "
        "reached it, and so far {figure:g} of them did"
    )
    EMULATOR_ERROR = "the emulator is still unsure of the simulator where the posterior lies"
    UNCONFIRMED = "the posterior looks settled, but further runs have yet to confirm it"
    MOVING = "the posterior was still moving in the last batches"
    OTHER_MODES = "there are parameter values far from the posterior that the runs have not yet ruled out"
    UNCHECKED = "the posterior looks settled, but a run at the last level has yet to confirm it"
    INACCURATE = "the emulator's error is about {figure:.2g} of the output's sd, and {limit:g} is asked"
    ACCURACY_UNCONFIRMED = "the emulator looks accurate enough, but further runs have yet to confirm it"


@dataclass(frozen=True)
class Verdict:
    """What stands against stopping, if anything; with the figure that is at fault, and its limit."""

    obstacle: Obstacle | None = None
    figure: float = np.nan
    limit: float = np.nan

    @property
    def converged(self) -> bool:
        return self.obstacle is None

    @property
    def text(self) -> str | None:
        return None if self.obstacle is None else self.obstacle.value.format(figure=self.figure, limit=self.limit)


@dataclass(frozen=True)
class Progress:
    """What the stopping rule needs to remember of one batch.

    Attributes:
        runs: How many of its runs succeeded, other than those of the search for other fits.
        error: The variance of the emulator's error in the log likelihood. Without measurements, it is instead the
            emulator's error over the output's sd; and NaN until enough new runs have checked that.
        change: The symmetrised KL divergence between the posteriors before and after it.
        unresolved: How many places were left at which another mode is possible. None if they were not looked for.
        checks: How many of its runs were at the last fidelity level and near the posterior.
    """

    runs: int
    error: float
    change: float = np.nan
    unresolved: int | None = None
    checks: int = 0


def confirming_runs(p: int, emulators: int = 1) -> int:
    """Over how many runs the conditions for stopping must hold.

    With more parameters there is more fringe to try. One step may make a run for each emulator, and must not suffice.
    """
    return max(3, p // 3 + 1) + emulators - 1


def most_change(tolerance: float) -> float:
    """The KL divergence between one batch's posterior and the next that does not matter."""
    return max(0.05, tolerance / 2)


def judge_posterior(progress: Sequence[Progress], tolerance: float, runs: int, checks: int = 0) -> Verdict:
    """Whether the posterior has stayed accurate and still over the fewest last batches that hold `runs` runs.

    `checks` is how many runs of the last fidelity level must have tested it since it settled.
    """
    size = 1 + int(np.searchsorted(np.cumsum([batch.runs for batch in progress[::-1]]), runs))
    recent, errors = progress[-size:], [batch.error for batch in progress[-size:]]
    if not errors[-1] < tolerance:
        return Verdict(Obstacle.EMULATOR_ERROR, errors[-1], tolerance)
    if size >= len(progress) or not errors[0] < tolerance or not max(errors) < NEARLY * tolerance:
        return Verdict(Obstacle.UNCONFIRMED, max(errors), tolerance)
    # A batch's change is from the batch before. So the changes between the recent batches count, or a lone one's own.
    change = float(np.max([batch.change for batch in recent[1:] or recent]))
    if not change < most_change(tolerance):
        return Verdict(Obstacle.MOVING, change, most_change(tolerance))
    if any(batch.unresolved != 0 for batch in recent[-2:]):
        return Verdict(Obstacle.OTHER_MODES)
    settled = list(itertools.takewhile(lambda batch: batch.error < NEARLY * tolerance, progress[::-1]))
    made = sum(batch.checks for batch in settled[:-1])  # the batch that settled the posterior is no test of it
    return Verdict() if made >= checks else Verdict(Obstacle.UNCHECKED, made, checks)


def judge_accuracy(progress: Sequence[Progress], predicted: float, accuracy: float) -> Verdict:
    """Without measurements: whether the emulator's error, which it `predicted` itself, has stayed under `accuracy`."""
    if (error := max(predicted, progress[-1].error)) > accuracy:
        return Verdict(Obstacle.INACCURATE, error, accuracy)
    confirmed = all(ACCURACY_MARGIN * batch.error <= accuracy for batch in progress[-ACCURATE_BATCHES:])
    return Verdict() if confirmed else Verdict(Obstacle.ACCURACY_UNCONFIRMED, error, accuracy)
