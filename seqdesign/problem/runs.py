"""Finished runs as arrays, and reading them from a table."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from seqdesign.errors import InputError, listed
from seqdesign.numerics.arrays import Array
from seqdesign.problem.columns import Table, TableLike
from seqdesign.problem.field import distinct_rows
from seqdesign.problem.grid import interpolation
from seqdesign.problem.problem import Problem


@dataclass(frozen=True)
class Runs:
    """M runs that succeeded."""

    points: Array  # (M, d + p)
    values: Array  # (M, outputs, G)

    def __len__(self) -> int:
        return len(self.points)


def read_runs(problem: Problem, source: TableLike) -> Runs:
    """The runs in a table, each once. If it has a ``run_status`` column, only the rows that are ``ok``.

    A curve is an array in its cell, as in ``Result.runs``, or takes a row for each point of its grid.
    """
    table = Table.of(source, "runs")
    if "run_status" in table.frame:
        table = Table(table.frame[table.cells("run_status") == "ok"], table.title)
        if table.frame.empty:
            raise InputError(f'{table.title} has no row whose run_status is "ok".')
    if problem.curve and np.ndim(table.cells(problem.outputs[0]).iloc[0]) > 0:
        table = _a_row_a_grid_point(problem, table)
    points, positions = table.matrix(problem.arguments), table.matrix(problem.curve)
    values = table.matrix(problem.outputs)
    for j in np.flatnonzero(problem.scale.logged & (points <= 0).any(0)):
        raise InputError(
            f'{table.title} has "{problem.arguments[j]}" = {points[:, j].min():g}, but its prior is on a log scale; '
            "remove the runs where it is not positive."
        )

    _, setting = distinct_rows(np.hstack([points, positions]))
    first = np.unique(setting, return_index=True)[1]
    clash = ~np.isclose(values, values[first[setting]], rtol=1e-9, atol=0).all(1)
    if clash.any():
        row = int(np.argmax(clash))
        raise InputError(
            f"{table.title} gives different outputs for the same arguments, in {table.place(first[setting[row]])} and "
            f"{table.place(row)}. The simulator is taken to be deterministic; keep one of them."
        )
    first.sort()
    if not problem.curve:
        return Runs(points[first], values[first, :, None])

    _, run = distinct_rows(points[first])
    members = sorted((first[run == r] for r in range(run.max() + 1)), key=lambda rows: rows[0])
    curves = []
    for rows in members:
        try:
            curves.append((interpolation(problem.curve, positions[rows], problem.grid.rows) @ values[rows]).T)
        except InputError as error:
            raise InputError(f"{table.title}, in the run at {table.place(rows[0])}: {error}") from None
    return Runs(points[[rows[0] for rows in members]], np.array(curves))


def _a_row_a_grid_point(problem: Problem, table: Table) -> Table:
    frame = table.frame.copy()
    for name, column in zip(problem.curve, problem.grid.rows.T, strict=True):
        if name not in frame:
            frame[name] = [column] * len(frame)
    along = [*problem.curve, *problem.outputs]
    for name in problem.outputs:
        table.cells(name)
    try:
        return Table(frame.explode(along), table.title)
    except ValueError:
        raise InputError(f"{table.title} has a row in which {listed(along)} differ in length.") from None
