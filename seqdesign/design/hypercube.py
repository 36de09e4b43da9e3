"""Maximin Latin hypercubes."""

from __future__ import annotations

import numpy as np
from scipy.spatial import distance
from scipy.stats import qmc

from seqdesign.numerics.arrays import Array

CLUSTER = 0.1  # points are of one cluster if they are nearer than this share of the cube's diagonal


def maximin_hypercube(n: int, dimension: int, rng: np.random.Generator) -> Array:
    """n points in the unit cube, one in each of n slices of every axis, and far apart.

    Exchanges within a column lower Σ distance⁻¹⁶, the smooth stand-in for the least distance of Morris and Mitchell
    (1995). SciPy's own optimisers aim at discrepancy instead.
    """
    points = qmc.LatinHypercube(dimension, rng=rng).random(n)
    if n < 3 or dimension == 1:
        return points if dimension > 1 else (np.floor(points * n) + rng.uniform(0.25, 0.75)) / n
    squares = distance.squareform(distance.pdist(points, "sqeuclidean"))
    np.fill_diagonal(squares, np.inf)
    repulsion = squares**-8.0
    crowding = repulsion.sum(1)
    for _ in range(min(30 * n, 3000)):
        # Move a crowded point: exchange one of its coordinates with whichever of a few others helps most.
        i, column = rng.choice(n, p=crowding / crowding.sum()), rng.integers(dimension)
        others, x = rng.permutation(np.delete(np.arange(n), i))[:12], points[:, column]
        change = (x[others, None] - x) ** 2 - (x[i] - x) ** 2
        change[:, i] = change[np.arange(len(others)), others] = 0
        mine, theirs = squares[i] + change, squares[others] - change
        gain = crowding[i] + crowding[others] - (mine**-8.0).sum(1) - (theirs**-8.0).sum(1)
        best = int(gain.argmax())
        if gain[best] > 0:
            x[[i, others[best]]] = x[[others[best], i]]
            for row, new in (i, mine[best]), (others[best], theirs[best]):
                squares[row] = squares[:, row] = new
                repulsion[row] = repulsion[:, row] = new**-8.0
            crowding = repulsion.sum(1)
    return points


def farthest(candidates: Array, taken: Array, n: int) -> list[int]:
    """Which n candidates to add, each in turn the farthest from all that is taken."""
    gaps = distance.cdist(candidates, taken).min(1) if len(taken) else np.ones(len(candidates))
    chosen = []
    for _ in range(n):
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(candidates - candidates[chosen[-1]], axis=1))
    return chosen


def spread_rows(u: Array, most: int) -> list[int]:
    """At most so many rows of u (N, D), in the unit cube, that lie far apart. Of a tight cluster it takes only one."""
    rows = farthest(u, u[:0], min(most, len(u)))
    gaps = [distance.cdist(u[[row]], u[rows[:i]]).min(initial=np.inf) for i, row in enumerate(rows)]
    return [row for row, gap in zip(rows, gaps, strict=True) if gap > CLUSTER * u.shape[1] ** 0.5]
