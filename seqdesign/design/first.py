"""The runs that are made before there is an emulator to choose them."""

from __future__ import annotations

import numpy as np
from scipy.spatial import distance
from scipy.stats import qmc

from seqdesign.design.hypercube import farthest, maximin_hypercube
from seqdesign.numerics.arrays import Array
from seqdesign.problem.problem import Problem


def first_size(problem: Problem) -> int:
    """About three runs a dimension; fewer where one run gives the whole field vector."""
    d, p = len(problem.conditions) - bool(problem.fidelity), len(problem.parameters)
    return (
        2 * p + 2
        if problem.curve and problem.calibrates and len(problem.field.conditions) == 1
        else max(6, 3 * (d + p))
    )


def on_field(problem: Problem, n: int, taken: Array, rng: np.random.Generator) -> Array:
    """n points spread over the prior, at the field's own conditions, and away from those `taken`."""
    conditions, d = problem.field.conditions, len(problem.conditions)
    cube = _spread(problem, n, taken, rng)
    gaps = distance.cdist(cube[:, :d], problem.scale[:d].to_unit(conditions)) if d else np.zeros((n, 1))
    # The nearest condition among those used least, so that a sparse end of the field does not take most of the runs.
    uses, chosen = np.zeros(len(conditions)), []
    for row in gaps:
        chosen.append(np.lexsort((row, uses))[0])
        uses[chosen[-1]] += 1
    return np.hstack([conditions[chosen], problem.prior.placed(cube[:, d:])])


def in_box(problem: Problem, n: int, taken: Array, rng: np.random.Generator) -> Array:
    """n points spread over the inputs' ranges and the prior, away from those `taken`."""
    return from_cube(problem, _spread(problem, n, taken, rng))


def from_cube(problem: Problem, cube: Array) -> Array:
    """Points from uniform numbers (N, d + p): even over the inputs' ranges, and following the prior."""
    (low, high), d = problem.box.T, len(problem.conditions)
    levels = problem.scale.category_counts[:d]
    x = np.where(levels > 0, np.floor(cube[:, :d] * levels), low + cube[:, :d] * (high - low))
    if problem.fidelity is not None:
        x[:, 0] = problem.fidelity.last
    return np.hstack([x, problem.prior.placed(cube[:, d:])])


def _spread(problem: Problem, n: int, taken: Array, rng: np.random.Generator) -> Array:
    """A maximin Latin hypercube if nothing is taken; else points that are maximin with what is."""
    d, dimension = len(problem.conditions), len(problem.arguments)
    if not len(taken):
        return maximin_hypercube(n, dimension, rng)
    cube = np.hstack([problem.scale[:d].to_unit(taken[:, :d]), problem.prior.cdf(taken[:, d:])])
    candidates = qmc.LatinHypercube(dimension, rng=rng).random(1000 + 10 * n)
    candidates[:, :d] *= problem.box[:, 1] > problem.box[:, 0]
    return candidates[farthest(candidates, cube, n)]
