"""How many more runs a campaign needs before it converges, or why more will not help."""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from seqdesign import limits
from seqdesign.campaign.calibrating import Calibrating
from seqdesign.campaign.emulating import Emulating
from seqdesign.campaign.record import Record
from seqdesign.campaign.stopping import ACCURACY_MARGIN, ACCURATE_BATCHES, Obstacle, Progress, confirming_runs
from seqdesign.design.restarts import AGREEING

LONG = 14  # runs for each dimension, beyond which a calibration's own trend says more than the usual pace does
MANY_DESCENTS = 12
RECENT = 20  # runs, of which nine tenths must have failed for failures to be the obstacle


class Hindrance(enum.Enum):
    """Why more runs are unlikely to help. Each value is what the user is told."""

    FLAT = "Check that the parameters reach the simulator, and that the right values are read."
    FAILURES = (
        "Nearly all the latest runs have failed, so the best fit may lie where the simulator fails. Mend it there, or "
        "narrow the bounds."
    )
    NO_AGREEMENT = (
        "Many descents have ended at different poor fits. Check the units and the bounds, or give a start that is near "
        "a good fit."
    )
    SLOW = (
        "The emulator's error is falling too slowly, if at all. That happens if the simulator is random or has large "
        "jumps, or if the accuracy that is asked for is finer than the simulator's own."
    )


@dataclass(frozen=True)
class Outlook:
    """About how many more `runs` are needed, unless there is a `hindrance`."""

    runs: int | None = None
    hindrance: Hindrance | None = None

    @property
    def text(self) -> str:
        if self.hindrance is not None:
            return f"More runs are unlikely to help. {self.hindrance.value}"
        return f"It needs about {self.runs} more runs, give or take a factor of two or three."


def outlook(inference: Calibrating | Emulating, record: Record) -> Outlook:
    """For a campaign that has not converged."""
    recent = [entry.status for entry in record.own if entry.status != "pending"][-RECENT:]
    if inference.verdict.obstacle is Obstacle.FLAT:
        return Outlook(hindrance=Hindrance.FLAT)
    if recent.count("failed") >= 0.9 * RECENT:
        return Outlook(hindrance=Hindrance.FAILURES)
    if isinstance(inference, Emulating):
        runs = _to_emulate(inference)
    elif inference.search.may_fit_better and inference.search.descents.count >= MANY_DESCENTS:
        return Outlook(hindrance=Hindrance.NO_AGREEMENT)
    else:
        runs = _to_calibrate(inference)
    if runs + len(record.entries) > limits.RUNS.most:
        return Outlook(hindrance=Hindrance.SLOW)
    step = 1 if runs < 10 else 5 * 10 ** int(math.log10(runs) - 1)  # so that it does not look exact
    return Outlook(step * max(1, round(runs / step)))


def _to_calibrate(inference: Calibrating) -> float:
    """The runs to bring the emulator's error down, then to look for other fits, and then to confirm the posterior.

    In the benchmarks, the first of these takes about √log(error / tolerance) runs for each dimension.
    """
    surrogate, progress, tolerance = inference.surrogate, inference.progress, inference.sample.tolerance
    emulators, p = len(surrogate.emulators), len(surrogate.space.parameters.names)
    dimensions = (len(surrogate.emulators[0].group.columns) + 2) * emulators
    error = float(np.median([batch.error for batch in progress[-3:]]))
    refining = dimensions * math.sqrt(math.log(max(error / tolerance, 1.0)))
    never_settled = min(batch.error for batch in progress) > tolerance
    if never_settled and not inference.search.may_fit_better and len(surrogate.runs) > LONG * dimensions:
        refining = max(refining, by_the_trend(progress, tolerance))
    searching = 0 if progress[-1].unresolved == 0 else dimensions
    if inference.search.may_fit_better:
        searching += dimensions * (AGREEING - inference.search.descents.agreeing)
    return refining + searching + confirming_runs(p, emulators)


def _to_emulate(inference: Emulating) -> float:
    target, runs = inference.task.accuracy / ACCURACY_MARGIN, len(inference.surrogate.runs)
    dimension, checked = len(inference.surrogate.space.arguments), inference.progress[len(inference.progress) // 2]
    if np.isfinite(checked.error):
        return by_the_trend(inference.progress, target) + ACCURATE_BATCHES
    # Before there is a trend, the error is taken to fall as the sixth power of the runs' spacing.
    return runs * (max(inference.predicted_error / target, 1.0) ** (dimension / 6) - 1) + ACCURATE_BATCHES


def by_the_trend(progress: Sequence[Progress], target: float) -> float:
    """The runs that bring the error to `target`, if it goes on falling as a power of their number.

    The power is fitted to the later half of the batches. The result is infinite if the error is not falling.
    """
    later = slice(len(progress) // 2, None)
    runs, errors = np.cumsum([batch.runs for batch in progress])[later], [batch.error for batch in progress][later]
    if errors[-1] <= target or np.ptp(runs) == 0:
        return 0.0
    power, level = np.polyfit(np.log(runs / runs[-1]), np.log(np.maximum(errors, 1e-300) / target), 1)
    return float(runs[-1] * np.expm1(min(max(level, 0.0) / -power, 50.0))) if power < 0 else math.inf
