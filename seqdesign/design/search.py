"""The search for where an acquisition function is highest."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from seqdesign.design.first import from_cube
from seqdesign.design.state import DesignState
from seqdesign.errors import InputError
from seqdesign.numerics.arrays import Array, Index
from seqdesign.numerics.tensors import tensor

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
        np.vstack([_inside(state, picked + push * (picked - origin)), prior.draw(fresh, rng)])
    )


def best_point(score: Score, state: DesignState, extra: Array | None = None, size: int = 800) -> Array:
    """The best point (d + p,) among candidate θ, and the `extra` ones, paired with the field's conditions."""
    problem, rng = state.problem, state.rng
    if not problem.calibrates:
        points = from_cube(problem, rng.random((size, len(problem.arguments))))
        return points[best_of(score, state, points)[0]]
    conditions = problem.field.conditions
    size = min(size, 400 * len(conditions))
    theta = candidate_theta(state, size)
    if extra is not None:
        theta = np.vstack([theta, extra])
    points = np.hstack([conditions[np.resize(rng.permutation(len(conditions)), len(theta))], theta])
    values = _scored(score, points)
    # The best few θ are tried again at every condition, and the best few points with θ nudged.
    top = points[_ranked(values, state, points)[:4]]
    nudged = np.repeat(top, 32, axis=0)
    nudged[:, conditions.shape[1] :] = _nudged(state, problem.theta(nudged), 0.3)
    more = np.vstack([problem.at_every_condition(problem.theta(top)), nudged])
    points, values = np.vstack([points, more]), np.append(values, _scored(score, more))
    return points[_ranked(values, state, points)[0]]


def best_of(score: Score, state: DesignState, points: Array) -> Index:
    """The places of the candidates (C, d + p), from the best."""
    return _ranked(_scored(score, points), state, points)


def _ranked(values: Array, state: DesignState, points: Array) -> Index:
    """Last come those where the simulator fails, and after them those that have been run."""
    made = {point.tobytes() for point in state.made}
    return np.lexsort(
        (-values, state.failures.at_points(points), np.array([point.tobytes() in made for point in points]))
    )


def best_theta(score: Score, state: DesignState) -> Array:
    """The best θ (p,): the best of many candidates, then of ever smaller steps from the best so far."""
    theta = candidate_theta(state, 256)
    values = _scored(score, theta)
    for step in 0.5, 0.15, 0.04:
        more = _nudged(state, np.repeat(theta[np.argsort(-values)[:3]], 16, axis=0), step)
        theta, values = np.vstack([theta, more]), np.append(values, _scored(score, more))
    made = {row.tobytes() for row in state.problem.theta(state.made)}
    return next(row for row in theta[np.argsort(-values, kind="stable")] if row.tobytes() not in made)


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
    return np.clip(prior.scale.from_unit(u), low, high)


def _scored(score: Score, rows: Array) -> Array:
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
