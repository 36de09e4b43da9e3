"""Finished runs as arrays, and reading them from a table."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from seqdesign import limits
from seqdesign.errors import InputError, listed
from seqdesign.numerics.arrays import Array, Index
from seqdesign.observation.field import distinct_rows
from seqdesign.problem.problem import Problem
from seqdesign.simulator.repeats import Repeats
from seqdesign.tables.table import Table, TableLike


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
    table = _at_the_fixed_values(problem, table)
    if (fidelity := problem.fidelity) is not None and fidelity.name not in table.frame:
        table = replace(table, frame=table.frame.assign(**{fidelity.name: [fidelity.levels[-1]] * len(table.frame)}))
    cell = table.cells(next((y for y in problem.outputs if problem.axis(y)), problem.outputs[0])).iloc[0]
    if problem.curve and str(cell).startswith("[") and np.ndim(cell) == 0:
        raise InputError(
            f"{table.title} holds curves as text, which has lost digits. Save a row for each point of the grid: "
            f"runs.explode({[*problem.curve, *problem.returned]}).to_csv(...)."
        )
    if problem.curve and np.ndim(cell) > 0:
        table = replace(table, frame=a_row_a_point(problem, table))
    gaps = problem.several_tables
    points, positions = table.matrix(problem.arguments), table.matrix(problem.curve, gaps)
    slopes = [
        table.numbers(name, gaps=True) if name in table.frame else np.full(len(points), np.nan)
        for name in problem.returned[len(problem.outputs) :]
    ]
    values = np.column_stack([table.matrix(problem.outputs, gaps), *slopes])
    for row, j in np.argwhere(problem.prior.is_integer & (problem.theta(points) % 1 != 0))[:1]:
        raise InputError(
            f'{table.title} has a fraction for "{problem.parameters[j]}", {table.place(row)}, which is whole.'
        )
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
    repeats = Repeats.of(
        np.unique(setting, return_index=True)[1][setting], np.nan_to_num(values[:, : len(problem.outputs)])
    )
    if repeats.disagrees.any():  # and the problem states that it is not random
        row = int(repeats.disagrees.argmax())
        raise InputError(
            f"{table.title} gives different outputs for the same arguments, in {table.place(repeats.first[row])} and "
            f"{table.place(row)}. Keep one of them, or give the problem stochastic=True."
        )
    first = repeats.distinct
    if not problem.curve:
        return _complete(problem, table, Runs(points[first], values[first, :, None]), first)

    _, run = distinct_rows(np.column_stack([points, repeat])[first])
    members = sorted((first[run == r] for r in range(run.max() + 1)), key=lambda rows: rows[0])
    curves = [values[rows[_on_grid(problem, table, positions[rows], rows[0])]].T for rows in members]
    starts = np.array([rows[0] for rows in members])
    return _complete(problem, table, Runs(points[starts], np.where(problem.along, curves, np.nan)), starts)


def _complete(problem: Problem, table: Table, runs: Runs, rows: Index) -> Runs:
    for run, i, _ in np.argwhere(problem.needed & np.isnan(runs.values[:, : len(problem.outputs)]))[:1]:
        raise InputError(
            f'{table.title} lacks a value of "{problem.outputs[i]}" for the run in {table.place(rows[run])}.'
        )
    return runs


def _at_the_fixed_values(problem: Problem, table: Table) -> Table:
    """Runs at other values of a parameter that is now fixed are of another problem."""
    for name, value in problem.fixed.items():
        if name in table.frame:
            table = table.rows(np.isclose(table.numbers(name), value, rtol=1e-12, atol=0))
            if table.frame.empty:
                raise InputError(f'{table.title} has no run with "{name}" at its fixed value, {value}.')
    return table


def _on_grid(problem: Problem, table: Table, positions: Array, row: int) -> Index:
    """Which of one run's `positions` is each point of the grid. Interpolating instead would pass for the simulator."""
    distance, nearest = problem.grid.nearest(positions)
    if distance.max() > 1e-9:
        point = problem.grid.described(problem.grid.rows[distance.argmax()])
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
            if name not in problem.keywords and varies:
                raise InputError(
                    f'{table.title} has runs at several values of "{name}", which this problem does not state. '
                    "If it is not an argument of the simulator, drop the column."
                )


def a_row_a_point(problem: Problem, table: Table) -> pd.DataFrame:
    """From a row a run, with arrays in its cells, to a row for each point of the grid."""
    frame, grid = table.frame.copy(), problem.grid
    for name in problem.outputs:
        table.cells(name)
    for name in (name for name in problem.curve if name not in frame):
        frame[name] = [grid.given[name]] * len(frame)
    blocks = []
    for axis in grid.axes:
        along = [*axis, *(name for name in problem.returned if name in frame and problem.axis(name) == axis)]
        others = [name for name in (*problem.curve, *problem.returned) if name in frame and name not in along]
        block = frame.assign(**dict.fromkeys(others, np.nan), run_place=np.arange(len(frame)))
        try:
            blocks.append(block.explode(along) if axis else block)
        except ValueError:
            raise InputError(f"{table.title} has a row in which {listed(along)} differ in length.") from None
    joined = pd.concat([block.astype(dict.fromkeys(problem.curve, object)) for block in blocks])
    return joined.sort_values("run_place", kind="stable").drop(columns="run_place")
