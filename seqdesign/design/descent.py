"""A step downhill, toward the best fit.

The candidates are Levenberg–Marquardt's steps on the emulator's mean, and their neighbours. Expected improvement
chooses among them. So the emulator's own variance acts as a trust region, and keeps the runs in general position.
"""

from __future__ import annotations

import numpy as np

from seqdesign.calibration.least_squares import LeastSquares
from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.design.improvement import ExpectedImprovement
from seqdesign.design.search import refined, scored
from seqdesign.design.state import DesignState
from seqdesign.numerics.arrays import Array, find_rows
from seqdesign.surrogate.misfits import Misfits

STARTS = 4  # the best θ so far, and others at random
SCATTERED = 60  # candidates that change a coordinate or two of the best θ, which is a way out of a local minimum
FROM_THE_PRIOR = 30
NEIGHBOURS = 30


def step(state: DesignState, misfits: Misfits, variance_inflation: float, taken: Array | None = None) -> Array | None:
    """The θ (p,) of greatest expected improvement in the sum of squares, or None if that is below max(p, 4).

    A draw from the posterior lies about p above the least sum of squares, so a smaller improvement is not worth a step.
    `variance_inflation` multiplies the emulator's variance, so that steps shorten after surprises.
    No step goes to a θ that is `taken`.
    """
    surrogate, rng, parameters, failures = state.surrogate, state.rng, state.space.parameters, state.failures
    scale, p, (low, high) = parameters.scale, len(parameters.names), parameters.scale.to_unit(parameters.inner)
    squares, least = LeastSquares.under(LogPosterior(surrogate), surrogate.typical), float(misfits.expected.min())
    seed = int(rng.integers(2**31))
    improvement = ExpectedImprovement(surrogate, squares.distributions, least, seed, 32, variance_inflation)

    def score(u: Array) -> Array:
        theta = parameters.interior_at(u)
        allowed = parameters.feasible(theta) & ~failures.at(theta) & failures.safe(theta)
        allowed &= taken is None or find_rows(theta, taken) < 0
        return np.where(allowed, scored(improvement.guide, theta), -np.inf)

    best, *others = scale.to_unit(misfits.theta[np.argsort(misfits.expected)])
    path, _, curvature = squares.path(np.vstack([best, *rng.permutation(others)[: STARTS - 1]]), 8, cautious=True)
    anywhere = scale.to_unit(parameters.draw(SCATTERED + FROM_THE_PRIOR, rng))
    anywhere[:SCATTERED] = np.where(rng.random((SCATTERED, p)) < 1.5 / p, anywhere[:SCATTERED], best)
    sizes, axes = np.linalg.eigh(curvature[0])

    def near(leaders: Array) -> Array:
        """Steps of many lengths, which are shorter in the directions in which the sum of squares rises steeply."""
        u = leaders.repeat(NEIGHBOURS, 0)
        radius, share = 10 ** rng.uniform([-2.5, -3], -0.5, (len(u), 2)).T[..., None]
        steps = rng.normal(size=u.shape) / np.sqrt(p * np.abs(sizes) / (share * max(least, p)) + p / radius**2)
        return np.clip(u + steps @ axes.T, low, high)

    u, values = refined(score, np.clip(np.vstack([*path, anywhere]), low, high), [near, near])
    return parameters.interior_at(u[0]) if values[0] >= max(p, 4) else None
