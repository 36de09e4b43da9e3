"""The search for where an acquisition function is highest."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from seqdesign.design.first import from_cube
from seqdesign.design.levels import Levels
from seqdesign.design.state import DesignState
from seqdesign.errors import InputError
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor

LEADERS = 4

Score = Callable[[Tensor], Tensor]  # as a BoTorch acquisition function: (C, 1, columns) → (C,)


def candidate_theta(state: DesignState, n: int) -> Array:
    """About n values of θ: particles, particles pushed outward up to threefold, and draws from the prior."""
    prior, rng = state.problem.prior, state.rng
    u = prior.scale.to_unit(state.draws)
    fresh = max(1, n // 8)
    picked, others = u[rng.integers(len(u), size=(2, n - fresh))]
    # Away from the centre, or away from another particle, which also serves a posterior with several modes.
    origin = np.where(rng.random((len(picked), 1)) < 0.5, u.mean(0), (picked + others) / 2)
    push = np.maximum(rng.uniform(-0.8, 2.0, (len(picked), 1)), 0.01)
    return state.failures.avoided(
        np.vstack([_inside(state, picked + push * (picked - origin)), prior.rounded(prior.draw(fresh, rng))])
    )


def refined(
    value: Callable[[Array], Array], rows: Array, neighbours: Iterable[Callable[[Array], Array]]
) -> tuple[Array, Array]:
    """A random search: all the rows that were tried with their values, from the best.

    Each of `neighbours` in turn makes new rows from the few best so far.
    """
    values = value(rows)
    for near in neighbours:
        more = near(rows[np.argsort(-values, kind="stable")[:LEADERS]])
        rows, values = np.vstack([rows, more]), np.append(values, value(more))
    order = np.argsort(-values, kind="stable")
    return rows[order], values[order]


def best_point(
    score: Score, state: DesignState, extra: Array | None = None, size: int = 800, levels: Levels | None = None
) -> Array:
    """The best point (d + p,) among candidate θ, and the `extra` ones, paired with the field's conditions.

    They are at the last fidelity, or at any of the `levels`.
    """
    problem, rng = state.problem, state.rng
    if not problem.calibrates:
        points = from_cube(problem, rng.random((size, len(problem.arguments))))
        return refined(partial(admissible, score, state), points, [])[0][0]
    conditions = problem.field.conditions
    theta = candidate_theta(state, min(size, 400 * len(conditions)))
    if extra is not None:
        theta = np.vstack([theta, extra])

    def near(leaders: Array) -> Array:
        """Their θ at every condition, and themselves with θ nudged."""
        nudged = np.repeat(leaders, 32, axis=0)
        problem.theta(nudged)[:] = _nudged(state, problem.theta(nudged), 0.3)
        moved = problem.at_every_condition(problem.theta(leaders))
        return np.vstack([moved if levels is None else levels.variants(moved), nudged])

    points = np.hstack([conditions[np.resize(rng.permutation(len(conditions)), len(theta))], theta])
    if levels is not None:
        points, score = levels.variants(points), levels.per_cost(score)
    return refined(partial(admissible, score, state), points, [near])[0][0]


def best_theta(score: Score, state: DesignState) -> Array:
    """The best θ (p,) that has not been run."""

    def near(step: float, leaders: Array) -> Array:
        return _nudged(state, np.repeat(leaders, 12, axis=0), step)

    steps = [partial(near, step) for step in (0.5, 0.15, 0.04)]
    made = {row.tobytes() for row in state.problem.theta(state.made)}
    rows = refined(partial(scored, score), candidate_theta(state, 256), steps)[0]
    rows = np.vstack([rows[state.problem.prior.allows(rows)], state.draws])
    return next((row for row in rows if row.tobytes() not in made), rows[0])


def admissible(score: Score, state: DesignState, points: Array) -> Array:
    """The scores, but that those where the simulator fails come last, and after them those that cannot be run."""
    made, lowest = {point.tobytes() for point in state.made}, np.finfo(float).min
    values = np.where(state.failures.at_points(points), lowest, np.maximum(scored(score, points), lowest / 2))
    fresh = np.array([point.tobytes() not in made for point in points])
    return np.where(fresh & state.problem.prior.allows(state.problem.theta(points)), values, -np.inf)


def _nudged(state: DesignState, theta: Array, step: float) -> Array:
    """θ moved by a share of the gap between two particles, so along the posterior's own shape."""
    scale = state.problem.prior.scale
    a, b = scale.to_unit(state.draws[state.rng.integers(len(state.draws), size=(2, len(theta)))])
    moved = _inside(state, scale.to_unit(theta) + step * (a - b))
    return np.where(state.failures.at(moved)[:, None], theta, moved)


def _inside(state: DesignState, u: Array) -> Array:
    """θ at unit coordinates, held just inside the prior's support: simulators often fail on the very bound."""
    prior = state.problem.prior
    low, high = prior.inner
    return prior.rounded(np.clip(prior.scale.from_unit(u), low, high))


def scored(score: Score, rows: Array) -> Array:
    with torch.no_grad():
        values = torch.as_tensor(score(tensor(rows)[:, None]), dtype=torch.float64).numpy()
    if values.size != len(rows):
        raise InputError(
            f"The acquisition function gave values of shape {values.shape} for {len(rows)} candidates; "
            "it should give one for each."
        )
    if np.isnan(values).all():
        raise InputError("The acquisition function is NaN at every candidate.")
    return np.where(np.isnan(values), -np.inf, values).ravel()
