"""The grid on which a curve simulator answers, and the way from it to where the measurements were made."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy  # which loads each submodule when it is first used, so that a worker starts sooner

from seqdesign import limits
from seqdesign.errors import InputError, listed
from seqdesign.numerics.arrays import Array, Index, Mask
from seqdesign.tables.table import Table, as_given

ADD_A_ROW = (
    "To give an experiment's runs that position, add a row for it to the field, with no measurement. The earlier "
    "runs of that experiment must then be made again."
)


@dataclass(frozen=True)
class Grid:
    """G rows of the curve's inputs. A point simulator has one row with no columns.

    Tables with different inputs each have an *axis*: a block of rows that are NaN in all the other inputs.
    """

    names: tuple[str, ...]
    rows: Array  # (G, c)
    weights: Any = None  # sparse (positions, G); None where the grid is the field's own positions
    words: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)  # the labels of an input that is a name
    dated: frozenset[str] = frozenset()
    zoned: frozenset[str] = frozenset()  # the inputs whose times were given with a zone, and are now in UTC

    def covering(self, stated: Mapping[str, Any]) -> Grid:
        """The user's own grid, from which these rows are interpolated linearly. None keeps an axis as it is."""
        blocks = []
        for axis in self.axes:
            block, own = self.rows[self.along(axis)], np.isin(self.names, axis)
            if given := {name: stated[name] for name in axis if stated[name] is not None}:
                values = replace(Table.of(given, "curve"), categories=self.words, dated=self.dated).matrix(axis)
                limits.CURVE.check("The grid has", len(values))
                if len(np.unique(values, axis=0)) < len(values):
                    raise InputError(f"The grid of {listed(axis)} repeats a point; give each once.")
                block = np.full((len(values), len(self.names)), np.nan)
                block[:, own] = values
            blocks.append(block)
        grid = replace(self, rows=np.vstack(blocks))
        return replace(grid, weights=grid.weights_to(self.rows, "every measurement"))

    def weights_to(self, positions: Array, wanted_for: str, among: Mask | bool = True, label: str = "") -> Any:
        """Sparse weights (positions, G) that interpolate to each position along its own axis, from the rows `among`."""
        parts = []
        for axis in self.axes:
            own, nodes = np.isin(self.names, axis), np.flatnonzero(self.along(axis) & among)
            if len(targets := np.flatnonzero((np.isnan(positions) != own).all(1))):
                weights, lost = interpolation(self.rows[nodes][:, own], positions[targets][:, own])
                if len(lost):
                    remedy = ADD_A_ROW if label else f'Give the problem a wider one: curve={{"{axis[0]}": values}}.'
                    raise InputError(
                        f"The curve's grid {f'for {label} ' * bool(label)}does not reach "
                        f"{self.described(positions[targets[lost[0]]])}; it must cover {wanted_for}. {remedy}"
                    )
                parts.append((weights.data, targets[weights.row], nodes[weights.col]))
        data, row, column = map(np.concatenate, zip(*parts, strict=True))
        return scipy.sparse.csr_array((data, (row, column)), shape=(len(positions), len(self)))

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def axes(self) -> list[tuple[str, ...]]:
        patterns = dict.fromkeys(map(tuple, (~np.isnan(self.rows)).tolist()))
        return [tuple(itertools.compress(self.names, pattern)) for pattern in patterns]

    @cached_property
    def given(self) -> dict[str, Any]:
        """Each input as the simulator gets it: along its own axis, as numbers, dates or words."""
        return {name: self.shown(name, one[~np.isnan(one)]) for name, one in zip(self.names, self.rows.T, strict=True)}

    def along(self, axis: tuple[str, ...]) -> Any:
        """Which rows are on an axis."""
        return (np.isnan(self.rows) != np.isin(self.names, axis)).all(1)

    def shown(self, name: str, values: Array) -> Any:
        return as_given(values, self.words.get(name), name in self.dated)

    def frame(self, rows: Array) -> pd.DataFrame:
        return pd.DataFrame({name: self.shown(name, one) for name, one in zip(self.names, rows.T, strict=True)})

    def described(self, row: Array) -> str:
        """One row, as in ``t = 3``."""
        values = {
            name: self.shown(name, np.array([at]))[0] for name, at in zip(self.names, row, strict=True) if at == at
        }
        return point_text(values)

    def nearest(self, positions: Array) -> tuple[Array, Index]:
        """For each row, the nearest of `positions`: its distance, as a share of the grid's span, and which it is."""
        low, span = np.nanmin(self.rows, 0), np.nanmax(self.rows, 0) - np.nanmin(self.rows, 0)
        span = np.where(span > 0, span, np.abs(low) + 1e-300)
        theirs, ours = (np.nan_to_num(((one - low) / span).clip(-1e3, 1e3), nan=-1e6) for one in (positions, self.rows))
        return scipy.spatial.KDTree(theirs).query(ours)

    def roughness(self, positions: Array, curve: Array) -> Array:
        """About how wrong the interpolation of one curve (G,) is at each position: its gap to a cubic spline.

        Zero where that cannot be told, on an axis of several inputs.
        """
        gaps = np.zeros(len(positions))
        for axis in (one for one in self.axes if len(one) == 1):
            j, own = self.names.index(axis[0]), self.along(axis) & np.isfinite(curve)
            order, targets = np.argsort(self.rows[own, j]), ~np.isnan(positions[:, j])
            x, y, at = self.rows[own, j][order], curve[own][order], positions[targets, j]
            if len(x) >= 3:
                gaps[targets] = scipy.interpolate.CubicSpline(x, y)(at.clip(x[0], x[-1])) - np.interp(at, x, y)
            elif len(x) == 2:  # nothing shows how it bends, so it is taken to bend as a parabola from its vertex
                gaps[targets] = (y[1] - y[0]) * (at - x[0]) * (x[1] - at) / (x[1] - x[0]) ** 2
        return gaps

    def at_field(self, curves: Array) -> Array:
        """Curves (..., G) at the field's positions."""
        if self.weights is None:
            return curves
        return (self.weights @ curves.reshape(-1, len(self)).T).T.reshape(*curves.shape[:-1], -1)

    def rows_behind(self, positions: Index) -> Mask:
        """The rows (G,) from which these of the field's positions are interpolated."""
        return np.isin(np.arange(len(self)), positions if self.weights is None else self.weights[positions].indices)


def point_text(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{x} = {at:.12g}" if isinstance(at, float) else f"{x} = {at}" for x, at in values.items())


def interpolation(grid: Array, targets: Array) -> tuple[Any, Index]:
    """Sparse weights (targets, grid) of piecewise linear interpolation, and the targets that are beyond the grid."""
    if not grid.size:
        return scipy.sparse.coo_array(np.ones((len(targets), len(grid)))), np.arange(0 if len(grid) else len(targets))
    low, span = grid.min(0), np.ptp(grid, axis=0)
    span = np.where(span > 0, span, np.where(low == 0, 1.0, np.abs(low)))
    nodes, wanted = (grid - low) / span, (targets - low) / span
    distance, nearest = scipy.spatial.KDTree(nodes).query(wanted)
    on_grid = distance < 1e-12
    entries = [(np.ones(on_grid.sum()), np.flatnonzero(on_grid), nearest[on_grid])]
    between, varying, lost = np.flatnonzero(~on_grid), np.ptp(nodes, axis=0) > 0, []
    for row, found in zip(between, _cells(nodes[:, varying], wanted[between][:, varying]), strict=True):
        if found is None or np.abs(wanted[row, ~varying]).sum() > 1e-12:
            lost.append(row)
        else:
            entries.append((found[1], np.full(len(found[1]), row), found[0]))
    data, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    weights = scipy.sparse.coo_array((data, (rows, columns)), shape=(len(targets), len(grid)))
    weights.eliminate_zeros()
    return weights, np.array(lost, np.intp)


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
        mesh = scipy.spatial.Delaunay(nodes)
    except scipy.spatial.QhullError:
        return [None] * len(points)
    simplex = mesh.find_simplex(points)
    shares = np.einsum("nij,nj->ni", mesh.transform[simplex, :c], points - mesh.transform[simplex, c])
    return [(mesh.simplices[i], np.append(s, 1 - s.sum())) if i >= 0 else None
            for i, s in zip(simplex, shares, strict=True)]  # fmt: skip
