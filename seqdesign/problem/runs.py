"""Finished runs as arrays, and reading them from a table."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import spatial

from seqdesign import limits
from seqdesign.errors import InputError, listed
from seqdesign.numerics.arrays import Array, Index
from seqdesign.problem.columns import Table, TableLike
from seqdesign.problem.field import distinct_rows
from seqdesign.problem.problem import Problem
from seqdesign.problem.repeats import Repeats


@dataclass(frozen=True)
class Runs:
    """M runs that succeeded."""

    points: Array  # (M, d + p)
    values: Array  # (M, returned, G)

    def __len__(self) -> int:
        return len(self.points)


def read_runs(problem: Problem, source: TableLike) -> Runs:
    """The runs in a table, each once. If it has a ``run_status`` column, only the rows that are ``ok``.

    A curve is an array in its cell, as in ``Result.runs``, or takes a row for each point of its grid.
    """
    table = problem.table(source, "runs")
    if "run_status" in table.frame:
        table = table.rows((table.cells("run_status") == "ok").to_numpy())
        if table.frame.empty:
            raise InputError(f'{table.title} has no row whose run_status is "ok".')
    if problem.curve and str(cell := table.cells(problem.outputs[0]).iloc[0]).startswith("[") and np.ndim(cell) == 0:
        raise InputError(
            f"{table.title} holds curves as text, which has lost digits. Save a row for each point of the grid: "
            f"runs.explode({[*problem.curve, *problem.returned]}).to_csv(...)."
        )
    if problem.curve and np.ndim(table.cells(problem.outputs[0]).iloc[0]) > 0:
        table = _a_row_a_grid_point(problem, table)
    points, positions = table.matrix(problem.arguments), table.matrix(problem.curve)
    slopes = [
        table.numbers(name, gaps=True) if name in table.frame else np.full(len(points), np.nan)
        for name in problem.returned[len(problem.outputs) :]
    ]
    values = np.column_stack([table.matrix(problem.outputs), *slopes])
    _check_no_argument_is_lost(problem, table)
    count = len(points) // len(problem.grid) if problem.stochastic else len(distinct_rows(points)[0])
    limits.RUNS.check(f"{table.title} has", count)
    for j in np.flatnonzero(problem.scale.logged & (points <= 0).any(0)):
        raise InputError(
            f'{table.title} has "{problem.arguments[j]}" = {points[:, j].min():g}, but its prior is on a log scale; '
            "remove the runs where it is not positive."
        )

    _, setting = distinct_rows(np.hstack([points, positions]))
    # Of a stochastic simulator, a second value at one setting is a second run.
    repeat = pd.Series(setting).groupby(setting).cumcount().to_numpy() * problem.stochastic
    _, setting = distinct_rows(np.column_stack([setting, repeat]))
    repeats = Repeats.of(np.unique(setting, return_index=True)[1][setting], values[:, : len(problem.outputs)])
    if repeats.disagrees.any():  # and the problem states that it is not random
        row = int(repeats.disagrees.argmax())
        raise InputError(
            f"{table.title} gives different outputs for the same arguments, in {table.place(repeats.first[row])} and "
            f"{table.place(row)}. Keep one of them, or give the problem stochastic=True."
        )
    first = repeats.distinct
    if not problem.curve:
        return Runs(points[first], values[first, :, None])

    _, run = distinct_rows(np.column_stack([points, repeat])[first])
    members = sorted((first[run == r] for r in range(run.max() + 1)), key=lambda rows: rows[0])
    curves = [values[rows[_on_grid(problem, table, positions[rows], rows[0])]].T for rows in members]
    return Runs(points[[rows[0] for rows in members]], np.array(curves))


def _on_grid(problem: Problem, table: Table, positions: Array, row: int) -> Index:
    """Which of one run's `positions` is each point of the grid. Interpolating instead would pass for the simulator."""
    grid = problem.grid.rows
    span = np.maximum(np.ptp(grid, axis=0), 1e-3 * np.abs(grid).max(0)) + 1e-300
    distance, nearest = spatial.KDTree(positions / span).query(grid / span)
    if distance.max() > 1e-9:
        point = ", ".join(f"{name} = {at:g}" for name, at in zip(problem.curve, grid[distance.argmax()], strict=True))
        raise InputError(
            f"{table.title} has no value at {point} for the run in {table.place(row)}. To interpolate the runs to "
            f'the measurements, give their grid to the problem: curve={{"{problem.curve[0]}": [...]}}.'
        )
    return nearest


def _check_no_argument_is_lost(problem: Problem, table: Table) -> None:
    """In a table that a campaign wrote, the columns between the run's own and the outputs are its arguments."""
    columns = list(table.frame.columns)
    if "run_seconds" in columns and set(problem.outputs) <= set(columns):
        for name in columns[columns.index("run_seconds") + 1 : min(map(columns.index, problem.outputs))]:
            varies = table.frame[name].map(str).nunique() > 1
            if name not in problem.arguments + problem.curve and varies:
                raise InputError(
                    f'{table.title} has runs at several values of "{name}", which this problem does not state. '
                    "If it is not an argument of the simulator, drop the column."
                )


def _a_row_a_grid_point(problem: Problem, table: Table) -> Table:
    frame = table.frame.copy()
    for name, column in zip(problem.curve, problem.grid.rows.T, strict=True):
        if name not in frame:
            frame[name] = [column] * len(frame)
    along = [*problem.curve, *(name for name in problem.returned if name in frame)]
    for name in problem.outputs:
        table.cells(name)
    try:
        return replace(table, frame=frame.explode(along))
    except ValueError:
        raise InputError(f"{table.title} has a row in which {listed(along)} differ in length.") from None
