"""The way down to the best fit, for runs that each give a whole sum of squares.

Levenberg–Marquardt's steps on the emulator's mean are the candidates, and expected improvement chooses among them
and their neighbours. So the emulator's own variance does the work of a trust region, and of keeping the runs in
general position.
"""

from __future__ import annotations

import numpy as np

from seqdesign.calibration.modes import LeastSquares
from seqdesign.design.improvement import ExpectedImprovement
from seqdesign.design.search import admissible, refined
from seqdesign.design.state import DesignState
from seqdesign.numerics.arrays import Array
from seqdesign.surrogate.surrogate import Emulated

STARTS = 4  # the best run, and others at random
SCATTERED = 60  # candidates that change a coordinate or two of the best run, which is the way off a plateau
NEIGHBOURS = 30


def step(state: DesignState, distrust: float) -> Array | None:
    """The next point downhill; None unless it promises more than a draw from the posterior lies above its mode.

    `distrust` multiplies the emulator's variance, so steps shorten after surprises and lengthen again without them.
    """
    problem, field, rng, p = state.problem, state.field, state.rng, len(state.problem.parameters)
    if not field.fitted_to.whole:
        return None
    scale, typical = problem.prior.scale, field.fitted_to.typical
    squares, (low, high) = LeastSquares.under(Emulated(field), typical), scale.to_unit(problem.prior.inner)
    order, ran = np.argsort(field.fitted_to.squares), scale.to_unit(problem.theta(field.runs.points))
    least = field.fitted_to.squares.min()
    if len(state.pending):  # of several steps at once, only one need succeed
        distrust **= 0.5
    improvement = ExpectedImprovement(field, squares.instruments, float(least), int(rng.integers(2**31)), 32, distrust)

    def points(u: Array) -> Array:
        return problem.at_every_condition(problem.prior.rounded(np.clip(scale.from_unit(u), *problem.prior.inner)))

    def score(u: Array) -> Array:
        return admissible(lambda X: improvement.guide(problem.theta(X)), state, points(u))

    best, anywhere = ran[order[0]], scale.to_unit(problem.prior.draw(SCATTERED + 30, rng))
    path, _, curvature = squares.path(
        np.vstack([best, rng.permutation(ran[order[1:]])[: STARTS - 1]]), 8, cautious=True
    )
    anywhere[:SCATTERED] = np.where(rng.random((SCATTERED, p)) < 1.5 / p, anywhere[:SCATTERED], best)
    sizes, axes = np.linalg.eigh(curvature[0])

    def near(leaders: Array) -> Array:
        """Steps of many lengths, each held back where it would raise the sum of squares by over a share of it."""
        u = leaders.repeat(NEIGHBOURS, 0)
        radius, share = 10 ** rng.uniform([-2.5, -3], -0.5, (len(u), 2)).T[..., None]
        steps = rng.normal(size=u.shape) / np.sqrt(p * np.abs(sizes) / (share * max(least, p)) + p / radius**2)
        return np.clip(u + steps @ axes.T, low, high)

    u, values = refined(score, np.clip(np.vstack([*path, anywhere]), low, high), [near, near])
    return points(u[:1]) if values[0] >= max(p, 4) else None
