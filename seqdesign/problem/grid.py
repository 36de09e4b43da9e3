"""The grid on which a curve simulator answers, and the way from it to where the measurements were made."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import interpolate, sparse, spatial

from seqdesign import limits
from seqdesign.errors import InputError, listed
from seqdesign.numerics.arrays import Array
from seqdesign.problem.columns import Table


@dataclass(frozen=True)
class Grid:
    """G rows of the curve's inputs. A point simulator has one row with no columns."""

    names: tuple[str, ...]
    rows: Array  # (G, c)
    weights: Any = None  # sparse (positions, G); None where the grid is the field's own positions

    @classmethod
    def covering(cls, stated: Mapping[str, Any], positions: Array) -> Grid:
        """The user's own grid, from which the field's `positions` are interpolated linearly."""
        names = tuple(stated)
        rows = Table.of(stated, "curve").matrix(names)
        limits.CURVE.check("The grid has", len(rows))
        if len(np.unique(rows, axis=0)) < len(rows):
            raise InputError(f"The grid of {listed(names)} repeats a point; give each once.")
        return cls(names, rows, interpolation(names, rows, positions))

    def __len__(self) -> int:
        return len(self.rows)

    def roughness(self, positions: Array, curve: Array) -> Array:
        """About how wrong the interpolation of one curve (G,) is at each position: its gap to a cubic spline.

        Zero where that cannot be told, on a grid in several inputs.
        """
        if len(self.names) != 1 or len(self) < 3 or not np.isfinite(curve).all():
            return np.zeros(len(positions))
        order = np.argsort(self.rows[:, 0])
        x, y = self.rows[order, 0], curve[order]
        return interpolate.CubicSpline(x, y)(positions[:, 0]) - np.interp(positions[:, 0], x, y)

    def at_field(self, curves: Array) -> Array:
        """Curves (M, G) at the field's positions."""
        return curves if self.weights is None else (self.weights @ curves.T).T


def interpolation(names: tuple[str, ...], grid: Array, targets: Array, wanted_for: str = "every measurement") -> Any:
    """Sparse weights (targets, grid) of piecewise linear interpolation. Targets beyond the grid are refused."""
    low, span = grid.min(0), np.ptp(grid, axis=0)
    span = np.where(span > 0, span, np.where(low == 0, 1.0, np.abs(low)))
    nodes, wanted = (grid - low) / span, (targets - low) / span
    distance, nearest = spatial.KDTree(nodes).query(wanted)
    on_grid = distance < 1e-12
    weights = sparse.lil_array((len(targets), len(grid)))
    weights[np.flatnonzero(on_grid), nearest[on_grid]] = 1.0
    between = np.flatnonzero(~on_grid)
    varying = np.ptp(nodes, axis=0) > 0
    for row, found in zip(between, _cells(nodes[:, varying], wanted[between][:, varying]), strict=True):
        if found is None or np.abs(wanted[row, ~varying]).sum() > 1e-12:
            point = ", ".join(f"{name} = {value:g}" for name, value in zip(names, targets[row], strict=True))
            raise InputError(
                f"The curve's grid does not reach {point}; it must cover {wanted_for}. Give the problem a wider one: "
                f'curve={{"{names[0]}": values}}.'
            )
        weights[row, found[0]] = found[1]
    return weights.tocsr()


def _cells(nodes: Array, points: Array) -> list[tuple[Any, Array] | None]:
    """For each point, the corners of the simplex that holds it and its weights on them; None if there is none."""
    c = nodes.shape[1]
    if c == 0 or not len(points):
        return [None] * len(points)
    if c == 1:
        order = np.argsort(nodes[:, 0])
        line = nodes[order, 0]
        right = np.clip(np.searchsorted(line, points[:, 0]), 1, len(line) - 1)
        share = (points[:, 0] - line[right - 1]) / (line[right] - line[right - 1])
        return [(order[[i - 1, i]], np.array([1 - s, s])) if 0 <= s <= 1 else None
                for i, s in zip(right, share, strict=True)]  # fmt: skip
    try:
        mesh = spatial.Delaunay(nodes)
    except spatial.QhullError:
        return [None] * len(points)
    simplex = mesh.find_simplex(points)
    shares = np.einsum("nij,nj->ni", mesh.transform[simplex, :c], points - mesh.transform[simplex, c])
    return [(mesh.simplices[i], np.append(s, 1 - s.sum())) if i >= 0 else None
            for i, s in zip(simplex, shares, strict=True)]  # fmt: skip
