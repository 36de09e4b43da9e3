"""The runs that are made before there is an emulator to choose them."""

from __future__ import annotations

import numpy as np
from scipy.spatial import distance
from scipy.stats import qmc

from seqdesign.design.hypercube import farthest, maximin_hypercube
from seqdesign.numerics.arrays import Array
from seqdesign.simulator.design_space import DesignSpace


def first_size(space: DesignSpace, curve: bool) -> int:
    """2p + 2 runs for a single `curve`, and otherwise about three for each dimension."""
    d, p = len(space.condition_inputs), len(space.parameters.names)
    return 2 * p + 2 if curve and space.measured and len(space.conditions) == 1 else max(6, 3 * (d + p))


def on_conditions(space: DesignSpace, n: int, taken: Array, rng: np.random.Generator) -> Array:
    """n points spread over the prior, at the measured conditions, and away from those `taken`."""
    conditions, d = space.conditions, len(space.inputs)
    cube = _spread(space, n, taken, rng)
    gaps = distance.cdist(cube[:, :d], space.scale[:d].to_unit(conditions)) if d else np.zeros((n, 1))
    # The nearest condition among those used least, so that a sparse end of the field does not take most of the runs.
    uses, chosen = np.zeros(len(conditions)), []
    for row in gaps:
        chosen.append(np.lexsort((row, uses))[0])
        uses[chosen[-1]] += 1
    return np.hstack([conditions[chosen], space.parameters.from_cube(cube[:, d:])])


def in_box(space: DesignSpace, n: int, taken: Array, rng: np.random.Generator) -> Array:
    """n points spread over the inputs' ranges and the prior, away from those `taken`."""
    return from_cube(space, _spread(space, n, taken, rng))


def from_cube(space: DesignSpace, cube: Array) -> Array:
    """Last-level points from uniform numbers (N, d + p): even over the inputs' ranges, and following the prior."""
    (low, high), d = space.box.T, len(space.inputs)
    counts = space.scale.category_counts[:d]
    x = np.where(counts > 0, np.floor(cube[:, :d] * counts), low + cube[:, :d] * (high - low))
    if columns := space.experiment_columns:  # only the experiments that were measured exist
        x[:, columns] = space.conditions[(cube[:, columns[0]] * len(space.conditions)).astype(np.intp)][:, columns]
    return space.with_level(np.hstack([x, space.parameters.from_cube(cube[:, d:])]), space.last_level)


def _spread(space: DesignSpace, n: int, taken: Array, rng: np.random.Generator) -> Array:
    """A maximin Latin hypercube if nothing is taken; else points that are maximin with what is."""
    d, dimension = len(space.inputs), len(space.arguments)
    if not len(taken):
        return maximin_hypercube(n, dimension, rng)
    cube = np.hstack([space.scale[:d].to_unit(taken[:, :d]), space.parameters.cdf(taken[:, d:])])
    candidates = qmc.LatinHypercube(dimension, rng=rng).random(1000 + 10 * n)
    candidates[:, :d] *= space.box[:, 1] > space.box[:, 0]
    return candidates[farthest(candidates, cube, n)]
