"""Places that may hold a fit which the posterior has missed. Each is a particle, in the user's units."""

from __future__ import annotations

import numpy as np
import torch
from scipy import stats

from seqdesign.calibration.least_squares import LeastSquares
from seqdesign.calibration.tempering import TemperedSample
from seqdesign.numerics.arrays import Array, Mask
from seqdesign.surrogate.misfits import Misfits

# Runs that are sparse may have missed a fast variation, so errors between them may be this many times the sds.
SD_INFLATION = 3.0
MOST_DOF = 10  # of the test for a match, at most: the emulator's error lies in a few directions, however long the curve
# The share of a parameter's prior that may lie between one run's value and the next is its correlation length, held
# within these limits.
GAPS = (0.06, 0.3)
STARTS = 24
CANDIDATES = 300
DRAWS = 1000  # from the prior, by which gaps are measured


def among_failures(sample: TemperedSample) -> Array:
    """The posterior's own particles that lie where the simulator is presumed to fail; from the least known.

    Those at which the emulator is accurate enough are left out.
    """
    failures, variance = sample.target.failures, sample.fit.loglik_variance
    rows = np.flatnonzero((variance > sample.tolerance) & (failures is not None and failures.at(sample.particles)))
    return sample.particles[rows[np.argsort(-variance[rows])]]


def in_gaps(sample: TemperedSample, ran: Array, rng: np.random.Generator, finest: bool = False) -> Array:
    """Draws from the prior that lie in a gap between the θ that `ran`; from the deepest.

    If `finest`, any stretch wider than the lower limit in `GAPS` is a gap, whatever the correlation length.
    """
    particles = _anywhere(sample, DRAWS, rng)
    theta, works = sample.target.observations.theta(particles), _elsewhere(sample, particles)
    depth = np.zeros(len(theta))
    widest = np.full(theta.shape[1], GAPS[0]) if finest else np.clip(_correlation_lengths(sample), *GAPS)
    for draws, values, limit in zip(theta.T, np.sort(ran, 0).T, widest, strict=True):
        stretch, untried = np.searchsorted(values, draws), works & ~np.isin(draws, values)
        shares = np.bincount(stretch, untried) / len(draws)
        for wide in np.flatnonzero(shares > limit):
            ranks = stats.rankdata(draws[inside := untried & (stretch == wide)]) / len(draws)
            depth[inside] += np.minimum(ranks, shares[wide] - ranks) + 1e-9
    return particles[np.argsort(-depth)[: np.count_nonzero(depth)]]


def other_minima(sample: TemperedSample, misfits: Misfits, rng: np.random.Generator) -> Array:
    """Particles at and about the minima of the emulator's sum of squares, where the best fit so far could be matched.

    By the emulator's own odds such a match is unlikely. But it knows nothing of aliasing or of hidden symmetries, which
    make second modes far likelier than chance. One run at a minimum does not settle its weight, so the posterior's own
    scatter is laid about each.
    """
    target, particles = sample.target, _anywhere(sample, STARTS, rng)
    theta_of, parameters = target.observations.theta, target.parameters
    ran = misfits.theta[misfits.expected.argsort()]
    hints = ran[~sample.near(ran)][: STARTS // 6]  # the best runs that lie away from the posterior
    starts = np.vstack([hints, rng.permutation(ran)[: STARTS // 3], theta_of(particles)])[:STARTS]
    minima = LeastSquares.under(target, sample.best).descend(parameters.scale.to_unit(starts), 6)[0]
    minima = minima[~sample.near(parameters.interior_at(minima))]
    draws, particles = theta_of(sample.population.points[sample.modes[0]]), particles[: len(minima)].repeat(2, 0)
    scatter = rng.choice(draws, len(minima)) - draws.mean(0)
    theta_of(particles)[:] = parameters.interior_at(np.vstack([minima, minima + scatter]))
    return particles[could_match(sample, particles)]


def least_implausible(sample: TemperedSample, rng: np.random.Generator) -> Array:
    """Particles where the emulator is unsure, and that would fit best if it were far wrong."""
    particles = _anywhere(sample, CANDIDATES, rng)
    information, distance = _against_the_best(sample, particles, SD_INFLATION**2)
    unsure = np.flatnonzero((information > 1) & _elsewhere(sample, particles))
    return particles[unsure[np.argsort((distance / 2 + information)[unsure])[: CANDIDATES // 20]]]


def _correlation_lengths(sample: TemperedSample) -> Array:
    """The step (p,) from the best fit in each unit coordinate that halves the kernel's correlation."""
    surrogate, steps = sample.target.surrogate, torch.linspace(0.02, 0.4, 20, dtype=torch.float64)
    best = surrogate.space.at_every_condition(surrogate.observations.theta(sample.best[None]))
    lengths = []
    for one in surrogate.emulators:
        u = one.group.unit(best[one.group.holds(best)][:1])
        axes = torch.eye(u.shape[1], dtype=torch.float64)[-len(sample.target.parameters.names) :]
        moved = u + steps[:, None, None] * axes * torch.where(u < 0.5, 1.0, -1.0)
        for response in one.responses.values():
            correlation = response.process.kernel.forward(torch.cat([u, moved.flatten(0, 1)]), u)[-1, :, 0]
            apart = (correlation[1:] < correlation[0] / 2).unflatten(0, moved.shape[:2])
            lengths.append(torch.where(apart, steps[:, None], 1.0).amin(0))
    return torch.stack(lengths).amin(0).numpy()


def _anywhere(sample: TemperedSample, n: int, rng: np.random.Generator) -> Array:
    """Particles with θ from the prior, and the nuisance parameters of the best fit."""
    parameters, particles = sample.target.parameters, np.tile(sample.best, (n, 1))
    sample.target.observations.theta(particles)[:] = parameters.rounded(parameters.draw(n, rng))
    return particles


def _elsewhere(sample: TemperedSample, particles: Array) -> Mask:
    """Which particles lie away from the posterior, and where the simulator can be run."""
    target, theta = sample.target, sample.target.observations.theta(particles)
    allowed = target.parameters.feasible(theta) & ~sample.near(theta)
    return allowed if target.failures is None else allowed & ~target.failures.at(particles)


def unknown(sample: TemperedSample, particles: Array) -> Mask:
    """Which particles lie elsewhere, where the emulator is unsure."""
    return np.isfinite(_distances_where_unsure(sample, particles, SD_INFLATION))


def could_match(sample: TemperedSample, particles: Array, sd_inflation: float = SD_INFLATION) -> Mask:
    """Which of the `unknown` particles could have the best fit's values, if the emulator's sds were so inflated."""
    size = sum(len(view.measured.mean) for view in sample.target.surrogate.compact.values())
    limit = stats.chi2.isf(0.01, min(size, MOST_DOF)) + 2 * len(sample.target.parameters.names)
    return _distances_where_unsure(sample, particles, sd_inflation) < limit


def _distances_where_unsure(sample: TemperedSample, particles: Array, sd_inflation: float) -> Array:
    """Each particle's squared distance from the best fit's values; or infinity, if it is not among the `unknown`."""
    distances, elsewhere = np.full(len(particles), np.inf), _elsewhere(sample, particles)
    if elsewhere.any():
        information, distance = _against_the_best(sample, particles[elsewhere], sd_inflation)
        distances[elsewhere] = np.where(information > 1, distance, np.inf)
    return distances


def _against_the_best(sample: TemperedSample, particles: Array, sd_inflation: float) -> tuple[Array, Array]:
    """The emulator's information at each particle, and the squared Mahalanobis distance from the best fit's values.

    The emulator's errors are taken to be `sd_inflation` times what recent runs have shown. The distance is not taken
    from the measurements themselves, since V would then take credit for any misfit.
    """
    surrogate, parts, sd_factor = sample.target.surrogate, [], sample.overconfidence**0.5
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
            unsure, wide = (total.inflated(sd_factor * one) for one in (max(sd_inflation, SD_INFLATION), sd_inflation))
            terms += torch.stack([unsure.information, wide.quadratic(gap)])
        parts.append(terms)
    information, distance = torch.cat(parts, 1).numpy()
    return information, distance
