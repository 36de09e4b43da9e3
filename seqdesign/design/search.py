"""The search for where an acquisition function is highest."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from seqdesign.design.first import from_cube
from seqdesign.design.state import DesignState
from seqdesign.errors import InputError
from seqdesign.numerics.arrays import Array, find_rows
from seqdesign.numerics.tensors import tensor
from seqdesign.simulator.design_space import DesignSpace

LEADERS = 4

Score = Callable[[Tensor], Tensor]  # as a BoTorch acquisition function: (C, 1, columns) → (C,)


def candidate_theta(state: DesignState, n: int) -> Array:
    """About n values of θ: mostly particles, and an eighth from the prior."""
    prior, rng, fresh = state.space.parameters, state.rng, max(1, n // 8)
    particles = prior.interior_at(prior.scale.to_unit(rng.permutation(state.draws)[: n - fresh]))
    return state.failures.avoided(np.vstack([particles, prior.rounded(prior.draw(fresh, rng))]))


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
    score: Score, state: DesignState, space: DesignSpace | None = None, extra: Array | None = None, size: int = 800
) -> tuple[Array, float]:
    """The best point (d + p,) that a random search finds, and its score for its cost.

    Candidate values of θ, and the `extra` ones, are paired with the conditions of `space`; by default, with them all.
    """
    space, rng, value = space or state.space, state.rng, partial(worth_of, score, state)
    if not space.measured:
        points, values = refined(value, from_cube(space, rng.random((size, len(space.arguments)))), [])
        return points[0], values[0]
    theta = candidate_theta(state, min(size, 400 * len(space.conditions)))
    theta = theta if extra is None else np.vstack([theta, extra])

    def near(leaders: Array) -> Array:
        """Their θ at every condition and level, and themselves with θ nudged."""
        nudged = np.repeat(leaders, 32, axis=0)
        space.theta(nudged)[:] = _nudged(state, space.theta(nudged), 0.3)
        return np.vstack([state.levels.variants(space.at_every_condition(space.theta(leaders))), nudged])

    conditions = space.conditions[np.resize(rng.permutation(len(space.conditions)), len(theta))]
    points, values = refined(value, state.levels.variants(np.hstack([conditions, theta])), [near])
    return points[0], values[0]


def best_theta(score: Score, state: DesignState) -> Array:
    """The best θ (p,) that has not been run under any condition."""

    def near(step: float, leaders: Array) -> Array:
        return _nudged(state, np.repeat(leaders, 12, axis=0), step)

    steps = [partial(near, step) for step in (0.5, 0.15, 0.04)]
    rows = np.vstack([refined(partial(scored, score), candidate_theta(state, 256), steps)[0], state.draws])
    rows = rows[state.space.parameters.feasible(rows)]
    return rows[np.argmax(find_rows(rows, state.space.theta(state.made)) < 0)]


def worth_of(score: Score, state: DesignState, points: Array) -> Array:
    """Each point's score for its cost. Points where the simulator fails rank low, and infeasible ones last."""
    lowest = np.finfo(float).min
    with np.errstate(invalid="ignore"):
        values = np.fmax(scored(score, points) * state.levels.worth(points), lowest / 2)
    unsafe = state.cautious & ~state.failures.safe(state.space.theta(points))
    values = np.where(state.failures.at_points(points), lowest, np.where(unsafe, lowest / 2, values))
    return np.where(state.space.feasible(points, state.made), values, -np.inf)


def _nudged(state: DesignState, theta: Array, step: float) -> Array:
    """θ moved by a share of the gap between two particles, so along the posterior's own shape."""
    scale = state.space.parameters.scale
    a, b = scale.to_unit(state.draws[state.rng.integers(len(state.draws), size=(2, len(theta)))])
    moved = state.space.parameters.interior_at(scale.to_unit(theta) + step * (a - b))
    return np.where(state.failures.at(moved)[:, None], theta, moved)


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
