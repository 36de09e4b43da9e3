"""What a calibration's next run is for. In order: a better fit, other fits, the posterior, and then checks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from seqdesign.calibration.likelihood import UnitPosterior
from seqdesign.calibration.tempering import Tempered
from seqdesign.design.exploration import least_implausible, may_explore
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.mixture import whiten

SUPPORT = 96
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


def aim(found: Tempered, minima: Array | None, last: Array, rng: np.random.Generator) -> Aim:
    """`minima` holds any other fits that are not ruled out, and `last` is the θ of the latest run that was asked for."""
    source, target, runs = found.source, UnitPosterior(found.source), found.source.emulator.fitted_to
    # A run from the posterior would fit better than any so far, or the emulator is too vague to say.
    downhill = runs.whole and (found.widening > 1.5 or runs.squares.min() > np.quantile(found.fit.squares, 0.9))
    distrust = max(1.0, float(np.median(found.ratios[-3:] or [1.0]))) if downhill else None
    if minima is not None and len(minima):
        return Aim(found.particles, rng.permutation(target.natural(minima)), 1.0, True, distrust)
    # Runs that only confirm the posterior go to a long shot and to its fringe by turns.
    spare, unit = found.error < found.tolerance, source.problem.prior.scale.to_unit
    near = (whiten(unit(last[None]), source.problem.parameters_of(found.population.points)) ** 2).mean() < FAR**2
    if spare and near and may_explore(runs, fits=True) and len(shots := least_implausible(found, rng)):
        return Aim(found.particles, target.natural(shots), 1.0, True, distrust)
    # The less sure the emulator is of a particle, the likelier it is to be served.
    odds = special.softmax(np.log(found.needs + 1e-300) / 2)
    u = found.population.points[rng.choice(len(odds), SUPPORT, p=odds)]
    if spare:
        prior, others = source.problem.prior, found.population.points[rng.integers(len(odds), size=SUPPORT)]
        theta, others = source.problem.parameters_of(u), source.problem.parameters_of(others)
        theta[:] = np.clip(theta + (theta - others) * (FRINGE - 1) / 2**0.5, *prior.scale.to_unit(prior.inner))
    return Aim(found.particles, target.natural(u), source.temperature, False, distrust)
