"""Finished runs as arrays, and reading them from a table."""

from __future__ import annotations

import enum
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from seqdesign import limits
from seqdesign.errors import InputError, listed
from seqdesign.numerics.arrays import Array, Index, Mask, distinct_rows
from seqdesign.simulator.interface import Experiment, Interface
from seqdesign.simulator.repeats import Repeats
from seqdesign.tables.table import Table, TableLike


class Role(enum.IntEnum):
    """Why a run was made."""

    DESIGN = 0  # it was given, or was of a first design
    AIMED = 1
    SEARCHING = 2


@dataclass(frozen=True)
class Runs:
    """M runs that succeeded."""

    points: Array  # (M, d + p)
    values: Array  # (M, returned, G)
    roles: Index | None = None  # (M,): the `Role` of each; None if they were all given

    @property
    def aimed(self) -> Mask:
        """Which runs a criterion chose, for what they would tell of the posterior."""
        return self._having(Role.AIMED)

    @property
    def searching(self) -> Mask:
        """Which runs the search for other fits made."""
        return self._having(Role.SEARCHING)

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, which: Any) -> Runs:
        return Runs(self.points[which], self.values[which], None if self.roles is None else self.roles[which])

    def _having(self, role: Role) -> Mask:
        return np.zeros(len(self), bool) if self.roles is None else self.roles == role


def read_runs(interface: Interface, source: TableLike) -> Runs:
    """The runs in a table, each once. If it has a ``run_status`` column, only the rows that are ``ok``.

    A curve is an array in its cell, as in ``Result.runs``, or takes a row for each point of its grid.
    """
    space, table = interface.space, _usable_rows(interface, interface.table(source, "runs"))
    points, positions = table.matrix(space.arguments), table.matrix(interface.grid.names, gaps=True)
    absent = np.full(len(points), np.nan)
    values = np.column_stack(
        [table.numbers(y, gaps=True) if y in (*table.frame, *interface.outputs) else absent for y in interface.returned]
    )
    _check_points(interface, table, points)
    if not np.isin(positions[~np.isnan(positions)], interface.grid.rows).all():  # a campaign's own times have no zone
        interface.check_zones(table)
    _, place = distinct_rows(np.hstack([points, positions]))
    # Of a stochastic simulator, a second value at one place is a second run.
    repeat = pd.Series(place).groupby(place).cumcount().to_numpy() * space.stochastic
    _, first, place = np.unique(np.column_stack([place, repeat]), True, True, axis=0)
    repeats = Repeats.of(first[place.ravel()], np.nan_to_num(values[:, : len(interface.outputs)]))
    if repeats.disagrees.any():
        row = int(repeats.disagrees.argmax())
        raise InputError(
            f"{table.title} gives different outputs for the same arguments, in {table.place(repeats.first[row])} and "
            f"{table.place(row)}. Keep one of them, or give the problem stochastic=True."
        )
    distinct = repeats.distinct
    _, run = distinct_rows(np.column_stack([points, repeat])[distinct])
    limits.RUNS.check(f"{table.title} has", run.max() + 1)
    members = sorted((distinct[run == r] for r in range(run.max() + 1)), key=lambda rows: rows[0])
    curves = [
        _run_values(interface.experiment_at(points[rows[0]]), table.rows(rows), positions[rows], values[rows])
        for rows in members
    ]
    return Runs(points[[rows[0] for rows in members]], np.array(curves))


def on_grid(experiment: Experiment, positions: Array, values: Array, tolerance: float) -> tuple[Array, Index]:
    """One run's rows of a table, placed on the grid. They are never interpolated, which would pass for the simulator.

    Returns the values (returned, G), and the row of the table (G,) at each point of the grid, or −1 if there is none.
    A row is at a point if it is within `tolerance`, as a share of the grid's span.
    """
    distance, nearest = experiment.grid.nearest(positions) if positions.shape[1] else (0.0, np.arange(len(values)))
    rows = np.full(len(experiment.given), -1)
    rows[experiment.given] = np.where(distance <= tolerance, nearest, -1)
    return np.where(experiment.along & (rows >= 0), values[rows].T, np.nan), rows


def a_row_a_point(interface: Interface, table: Table) -> pd.DataFrame:
    """From a row a run, with arrays in its cells, to a row for each point of the grid."""
    frame, curve = table.frame.reset_index(drop=True), interface.grid.names
    for name in interface.outputs:
        table.cells(name)
    for name in (name for name in curve if name not in frame):
        experiments = map(interface.experiment_at, table.matrix(interface.space.arguments))
        frame[name] = [experiment.positions[name] for experiment in experiments]
    blocks = []
    for axis in interface.grid.axes:
        along = [*axis, *(name for name in interface.returned if name in frame and interface.axis(name) == axis)]
        others = [name for name in (*curve, *interface.returned) if name in frame and name not in along]
        block = _flattened(frame.assign(**dict.fromkeys(others, np.nan)), along, table.title)
        try:
            blocks.append(block.explode(along).dropna(subset=list(axis)) if axis else block)
        except ValueError:
            raise InputError(f"{table.title} has a row in which {listed(along)} differ in length.") from None
    joined = pd.concat([block.astype(dict.fromkeys(curve, object)) for block in blocks])
    joined = joined.sort_index(kind="stable")
    return joined.set_axis(table.frame.index[joined.index])


def _flattened(frame: pd.DataFrame, names: list[str], title: str) -> pd.DataFrame:
    """With the images in the cells of these columns made flat. Those of one row must have one shape."""
    if all(np.ndim(cell) < 2 for name in names for cell in frame[name]):
        return frame
    for row in frame[names].itertuples(index=False):
        if len(set(shapes := [np.shape(cell) for cell in row])) > 1:
            stated = ", ".join(f'"{name}" has {shape}' for name, shape in zip(names, shapes, strict=True))
            raise InputError(f"{title} has a run whose arrays differ in shape: {stated}.")
    return frame.assign(**{name: frame[name].map(np.ravel) for name in names})


def _usable_rows(interface: Interface, table: Table) -> Table:
    """The runs that succeeded and are of this problem, with a column for the fidelity and a row for each position."""
    space, curve = interface.space, interface.grid.names
    if "run_status" in table.frame:
        table = table.rows((table.cells("run_status") == "ok").to_numpy())
        if table.frame.empty:
            raise InputError(f'{table.title} has no row whose run_status is "ok".')
    for name, value in space.parameters.fixed.items():
        if name in table.frame:
            table = table.rows(np.isclose(table.numbers(name), value, rtol=1e-12, atol=0))
            if table.frame.empty:
                raise InputError(f'{table.title} has no run with "{name}" at its fixed value, {value}.')
    if (fidelity := space.fidelity) is not None and fidelity.name not in table.frame:
        table = replace(table, frame=table.frame.assign(**{fidelity.name: [fidelity.levels[-1]] * len(table.frame)}))
    cell = table.cells(max(interface.outputs, key=lambda name: len(interface.axis(name)))).iloc[0]
    if curve and str(cell).startswith("[") and np.ndim(cell) == 0:
        raise InputError(
            f"{table.title} holds curves as text, which has lost digits. Save a row for each point of the grid: "
            f"runs.explode({[*curve, *interface.returned]}).to_csv(...)."
        )
    return replace(table, frame=a_row_a_point(interface, table)) if curve and np.ndim(cell) > 0 else table


def _check_points(interface: Interface, table: Table, points: Array) -> None:
    space, columns = interface.space, list(table.frame.columns)
    for row, j in np.argwhere(space.parameters.is_integer & (space.theta(points) % 1 != 0))[:1]:
        name = space.parameters.names[j]
        raise InputError(f'{table.title} has a fraction for "{name}", {table.place(row)}, which is whole.')
    for j in np.flatnonzero(space.scale.logged & (points <= 0).any(0)):
        raise InputError(
            f'{table.title} has "{space.arguments[j]}" = {points[:, j].min():g}, but its prior is on a log scale; '
            "remove the runs where it is not positive."
        )
    space.check_experiments(points, table)
    # In a table that a campaign wrote, the columns between run_seconds and the outputs are the run's arguments.
    if "run_seconds" in columns:
        for name in columns[columns.index("run_seconds") + 1 : min(map(columns.index, interface.outputs))]:
            if name not in interface.keywords and table.frame[name].map(str).nunique() > 1:
                raise InputError(
                    f'{table.title} has runs at several values of "{name}", which this problem does not state. '
                    "If it is not an argument of the simulator, drop the column."
                )


def _run_values(experiment: Experiment, table: Table, positions: Array, values: Array) -> Array:
    """The values (returned, G) of the one run whose rows these are."""
    interface, (placed, rows) = experiment.interface, on_grid(experiment, positions, values, 1e-9)
    for i, at in np.argwhere(experiment.needed & np.isnan(placed))[:1]:
        if rows[at] >= 0:
            raise InputError(f'{table.title} is empty in column "{interface.outputs[i]}", {table.place(rows[at])}.')
        raise InputError(
            f"{table.title} has no value at {interface.grid.described(interface.grid.rows[at])} for the run in "
            f"{table.place(0)}. To interpolate the runs to the measurements, give their grid to the problem: "
            f'curve={{"{interface.grid.names[0]}": [...]}}.'
        )
    return placed
