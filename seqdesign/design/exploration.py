"""Where a calibration looks for fits that its posterior knows nothing of, and for how long."""

from __future__ import annotations

import numpy as np
import torch
from scipy import stats

from seqdesign.calibration.least_squares import LeastSquares
from seqdesign.calibration.tempering import TemperedSample
from seqdesign.numerics.arrays import Array
from seqdesign.surrogate.emulated import Emulated

# Runs that are sparse may have missed a fast variation, so errors between them may be this many times the sds.
SD_INFLATION = 3.0
MOST_DOF = 10  # of the test for a match, at most: the emulator's error lies in a few directions, however long the curve
STARTS = 24
CANDIDATES = 300


def may_explore(surrogate: Emulated, fits: bool) -> bool:
    """Whether the runs are still few enough. No budget explores a large or rough prior everywhere, so there is a limit.

    The limit is on the runs in all, and grows with the number of emulators. It is higher
    while nothing `fits`, and for an emulator of several conditions.
    """
    dimension = len(surrogate.emulators[0].group.columns) - bool(surrogate.space.last_level)
    limit = 20 + (4 if fits and surrogate.by_single_conditions else 10) * dimension
    return len(surrogate.runs) < limit * len(surrogate.emulators)


def unresolved_modes(sample: TemperedSample, fits: bool, rng: np.random.Generator) -> Array:
    """Particles where another mode has yet to be ruled out. Like all particles here, they are in unit coordinates.

    They are the emulator's other minima. If there are none and nothing `fits`, the least implausible places count.
    """
    if not may_explore(sample.target.surrogate, fits):
        return sample.population.points[:0]
    minima = other_minima(sample, rng)
    return minima if fits or len(minima) else least_implausible(sample, rng)


def other_minima(sample: TemperedSample, rng: np.random.Generator) -> Array:
    """Minima of the emulator's sum of squares where it is unsure, and where the best fit so far could be matched.

    By the emulator's own odds such a match is unlikely. But it knows nothing of symmetry or aliasing, which make
    second modes far likelier than chance.
    """
    surrogate, u = sample.target.surrogate, _anywhere(sample, STARTS, rng)
    theta = surrogate.observations.theta(u)
    ran = surrogate.space.parameters.scale.to_unit(surrogate.space.theta(surrogate.runs.points))
    starts = np.vstack([rng.permutation(ran)[: STARTS // 2], theta])[:STARTS]
    theta[:] = LeastSquares.under(sample.target, sample.best).descend(starts, 6)[0]
    information, distance = _against_the_best(sample, u, SD_INFLATION)
    size = sum(len(view.measured.mean) for view in surrogate.compact.values())
    return u[(information > 1) & (distance < stats.chi2.isf(0.01, min(size, MOST_DOF)))]


def least_implausible(sample: TemperedSample, rng: np.random.Generator) -> Array:
    """Places that the emulator rules out without being sure of them, and that would fit best if it were far wrong."""
    u = _anywhere(sample, CANDIDATES, rng)
    information, distance = _against_the_best(sample, u, SD_INFLATION**2)
    unsure = np.flatnonzero(information > 1)
    return u[unsure[np.argsort((distance / 2 + information)[unsure])[: CANDIDATES // 20]]]


def _anywhere(sample: TemperedSample, n: int, rng: np.random.Generator) -> Array:
    """Particles with θ from the prior, and the nuisance parameters of the best fit."""
    target, u = sample.target, np.tile(sample.target.unknowns.scale.to_unit(sample.best), (n, 1))
    target.observations.theta(u)[:] = target.parameters.scale.to_unit(target.parameters.draw(n, rng))
    return u


def _against_the_best(sample: TemperedSample, u: Array, sd_inflation: float) -> tuple[Array, Array]:
    """The emulator's information at each particle, and the squared Mahalanobis distance from the best fit's values.

    The emulator's errors are taken to be `sd_inflation` times what recent runs have shown. The distance is not taken
    from the measurements themselves, since V would then take credit for any misfit. Where no run can be made, the
    information is zero.
    """
    target, surrogate, particles, parts = sample.target, sample.target.surrogate, sample.target.natural(u), []
    at_best = next(surrogate.forecasts(sample.best[None], compact=True, uncertain=False))
    size = max(view.rank * max(view.rank, len(view.measured.mean) // 2) for view in surrogate.compact.values())
    for forecast in surrogate.forecasts(particles, size, compact=True):
        terms = torch.zeros(2, len(forecast.particles), dtype=torch.float64)
        for name, (mean, covariance) in forecast.outputs.items():
            assert covariance is not None
            errors = at_best.errors[name]
            here, best = errors.compare(mean), errors.compare(at_best.outputs[name][0])
            gap = here.residual - best.residual * (here.noise.diagonal() / best.noise.diagonal()).sqrt()
            total = covariance.scaled(here.slope).plus(here.noise, exact=not errors.spec.plain)
            total = total.inflated(sd_inflation * sample.overconfidence**0.5)
            terms += torch.stack([total.information, total.quadratic(gap)])
        parts.append(terms)
    information, distance = torch.cat(parts, 1).numpy()
    fails = np.zeros(len(u), bool) if target.failures is None else target.failures.at(particles)
    return np.where(
        target.parameters.feasible(target.observations.theta(particles)) & ~fails, information, 0.0
    ), distance
