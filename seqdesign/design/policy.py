"""What a calibration's next run is for. In order: a better fit, other fits, the posterior, and then checks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from seqdesign.calibration.likelihood import UnitPosterior
from seqdesign.calibration.tempering import VAGUE, Tempered
from seqdesign.design.exploration import least_implausible, may_explore
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.mixture import whiten

SUPPORT = 96  # particles that a run is chosen to serve
# Once the posterior needs no more, the runs that confirm it go this many times as far out as its draws. A tail that
# the emulator wrongly cuts off holds no draws, and so could not ask for a run.
FRINGE = 1.7
FAR = 5.0  # sds from the posterior, beyond which a run was for something else


@dataclass(frozen=True)
class Aim:
    particles: Array  # from the posterior, where the simulator works
    support: Array  # the particles that the run should serve, in a random order
    temperature: float = 1.0
    elsewhere: bool = False  # whether those lie away from the posterior
    distrust: float | None = None  # if a step downhill comes first: the factor on the emulator's variance for it
    confirming: bool = False  # whether the posterior needs no more runs, and this one only tests that


def aim(sample: Tempered, minima: Array | None, last: Array | None, rng: np.random.Generator) -> Aim:
    """`minima` holds any other fits that are not ruled out, and `last` is the θ of the latest run.

    Without it, a run that confirms the posterior stays by it.
    """
    source, target, runs = sample.source, UnitPosterior(sample.source), sample.source.emulator.fitted_to
    # A run from the posterior would fit better than any so far, or the emulator is too vague to say.
    downhill = runs.whole and (sample.widening > VAGUE or runs.squares.min() > np.quantile(sample.fit.squares, 0.9))
    distrust = max(1.0, float(np.median(sample.ratios[-3:] or [1.0]))) if downhill else None
    if minima is not None and len(minima):
        return Aim(sample.particles, rng.permutation(target.natural(minima)), elsewhere=True, distrust=distrust)
    # Runs that only confirm the posterior go by turns to the least implausible places elsewhere, and to its fringe.
    confirming = sample.error < sample.tolerance
    if (
        confirming
        and last is not None
        and near(sample, last[None])[0]
        and may_explore(runs, fits=True)
        and len(far := least_implausible(sample, rng))
    ):
        return Aim(sample.particles, target.natural(far), elsewhere=True, distrust=distrust, confirming=True)
    # The less sure the emulator is of a particle, the likelier it is to be served.
    odds = special.softmax(np.log(sample.needs + 1e-300) / 2)
    u = sample.population.points[rng.choice(len(odds), SUPPORT, p=odds)]
    if confirming:
        prior, others = source.problem.prior, sample.population.points[rng.integers(len(odds), size=SUPPORT)]
        theta, others = source.problem.parameters_of(u), source.problem.parameters_of(others)
        # θ is a view of u. Its draws are moved outwards by adding their differences from others.
        theta[:] = np.clip(theta + (theta - others) * (FRINGE - 1) / 2**0.5, *prior.scale.to_unit(prior.inner))
    return Aim(sample.particles, target.natural(u), source.temperature, distrust=distrust, confirming=confirming)


def near(sample: Tempered, theta: Array) -> Any:
    """Whether each θ (N, p) is in the posterior or its fringe."""
    problem = sample.source.problem
    white = whiten(problem.prior.scale.to_unit(theta), problem.parameters_of(sample.population.points))
    return (white**2).mean(1) < FAR**2
