"""Runs as a user hands them to an emulator: arrays, tables or files, with gaps and repeats."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.errors import InputError, counted, listed, suggestion
from seqdesign.numerics.arrays import Array, Mask
from seqdesign.simulator.interface import RUN_COLUMNS
from seqdesign.tables.table import Table, check_order, derivative_name

TABLES = (pd.DataFrame, Mapping, str, os.PathLike)


@dataclass(frozen=True)
class Intake:
    """M runs. A missing value is NaN."""

    inputs: tuple[str, ...]
    categories: Mapping[str, tuple[Any, ...]]
    points: Array  # (M, D)
    values: Mapping[str, Array]  # output → (M, G)
    slopes: Mapping[str, Mapping[str, Array]]  # output → input → (M, G)
    grid: pd.DataFrame | None  # a curve's positions
    unreadable: Mapping[str, str]  # output → why

    @classmethod
    def of(
        cls,
        x: Any,
        y: Any,
        derivatives: Any = None,
        like: Intake | None = None,
        present: Callable[[Array], Mask] | None = None,
    ) -> Intake:
        """Further runs are read `like` the first: with the same inputs, categories and outputs.

        With several experiments, `present` takes the runs' points to a mask (M, outputs, G) of their own positions.
        """
        if like is not None and y is None:
            y = list(like.values)
        table = table_of(x, "x", like.inputs if like else None)
        if _are_names(y):
            table = table.matching([*(like.inputs if like else ()), *([y] if isinstance(y, str) else y)])
        if "run_status" in table.frame and _are_names(y):
            table = table.rows((table.cells("run_status") == "ok").to_numpy())
        parts = {f'"{name}"': one for name, one in y.items()} if isinstance(y, Mapping) else {"y": y}
        check_order({"x": x, **parts, "derivatives": derivatives})
        outputs = _outputs(table, y, list(like.values) if like else [])
        grid = like.grid if like else _grid_of(table, outputs)
        outputs = {name: _in_order_of(grid, table, cells) for name, cells in outputs.items()}
        if like is not None and present is not None:
            own = present(replace(table, categories=like.categories).matrix(like.inputs, gaps=True))
            for i, (name, earlier) in enumerate(like.values.items()):
                outputs[name] = _padded(outputs[name], name, own[:, i], earlier)
        values, unreadable = dict[str, Array](), dict[str, str]()
        for name, cells in outputs.items():
            try:
                values[name] = _curves(cells, name, table.title if _are_names(y) else "y", len(table.frame))
            except InputError as error:
                if like is not None or len(unreadable) + 1 == len(outputs):
                    raise
                unreadable[name] = str(error)
        if (
            len(sizes := {curves.shape[1] for curves in [*values.values(), *(like.values.values() if like else ())]})
            > 1
        ):
            raise InputError(f"The outputs differ in length: a run has {' or '.join(map(str, sorted(sizes)))} values.")

        columns = [
            name for name in table.frame.columns if name not in RUN_COLUMNS and not (_are_names(y) and name in outputs)
        ]
        sloped = {derivative_name(y, x): (y, x) for y in outputs for x in columns}
        along = [name for name in columns if len(table.frame) and np.ndim(table.cells(name).iloc[0]) > 0]
        inputs = like.inputs if like else tuple(name for name in columns if name not in sloped and name not in along)
        for name in inputs:
            if any(str(name).startswith(derivative_name(output, "")) for output in outputs):
                known = [one for one, (_, wrt) in sloped.items() if wrt != name]
                raise InputError(f'The column "{name}" is a derivative in no input.{suggestion(name, known)}')
        if not inputs:
            raise InputError("x has no column of inputs; give a column for each argument of the simulator.")
        categories = (
            like.categories if like else {name: found for name in inputs if (found := table.labels(name, False))}
        )
        points = np.column_stack([replace(table, categories=categories).numbers(name, gaps=True) for name in inputs])

        slopes: dict[str, dict[str, Array]] = {name: {} for name in values}
        given = {name: table.frame[name] for name in columns if name in sloped}
        for name, cells in (given | _derivatives(derivatives, inputs, list(outputs))).items():
            output, wrt = sloped[name]
            if wrt in categories:
                raise InputError(f'There is a derivative in "{wrt}", which is a category.')
            if output in values:
                slopes[output][wrt] = _curves(cells, name, "derivatives", len(points), values[output].shape[1])
        if (size := sizes.pop()) > 1 and grid is None:
            grid = pd.DataFrame({name: table.cells(name).iloc[0] for name in along} or {"position": np.arange(size)})
        return cls(inputs, categories, points, values, slopes, grid, unreadable)

    def complete(self, output: str) -> Any:
        """Which runs have every input, and every value of this output."""
        return np.isfinite(np.hstack([self.points, self.values[output]])).all(1)


def table_of(values: Any, argument: str, names: tuple[str, ...] | None = None) -> Table:
    """An array's columns are `names`, or else are named by the argument and their position: x0, x1, ..."""
    if isinstance(values, pd.Series) and names is not None and set(names) <= set(values.index):
        values = values.to_dict()
    if isinstance(values, pd.Series) and values.name is not None and names is None:
        values = values.to_frame()
    if isinstance(values, TABLES):
        return Table.of(values, argument, broadcast=True).matching(names or ())
    try:
        array = np.atleast_1d(np.asarray(values))
        frame = pd.DataFrame(array[None] if array.ndim == 1 and len(names or ()) > 1 else array)
    except ValueError:
        raise InputError(f"{argument} must be a DataFrame, or an array with a row a run.") from None
    if names is not None and frame.shape[1] != len(names):
        raise InputError(f"{argument} has {frame.shape[1]} columns; the emulator takes {listed(names)}, in that order.")
    return Table.of(frame.add_prefix(argument) if names is None else frame.set_axis(list(names), axis=1), argument)


def _in_order_of(grid: pd.DataFrame | None, table: Table, cells: Any) -> Any:
    """One output's cells, with each run's values sorted into the grid's order if its row gives their positions."""
    if grid is None or not set(grid.columns) <= set(table.frame.columns) or grid.duplicated().any():
        return cells
    if not isinstance(cells, pd.Series | list | np.ndarray) or len(cells) != len(table.frame):
        return cells
    known, curves = pd.MultiIndex.from_frame(grid), list(cells)
    for run, positions in enumerate(table.frame[list(grid.columns)].itertuples(index=False)):
        if np.ndim(curves[run]) and all(np.shape(one) == np.shape(curves[run]) for one in positions):
            own = pd.DataFrame({i: np.ravel(one) for i, one in enumerate(positions)}).dropna()
            if ((places := known.get_indexer(pd.MultiIndex.from_frame(own))) >= 0).all():
                values = np.ravel(curves[run])[own.index]
                curves[run] = np.full(len(grid), np.nan, object)
                curves[run][places] = values
    return curves


def _grid_of(table: Table, outputs: Collection[str]) -> pd.DataFrame | None:
    """The pixels of the first run, if the table has their coordinates as images in its cells."""
    first = {name: cells.iloc[0] for name, cells in table.frame.items() if name not in outputs and len(cells)}
    images = {name: np.ravel(cell) for name, cell in first.items() if np.ndim(cell) > 1}
    if len({len(one) for one in images.values()}) != 1:
        return None
    return pd.DataFrame(images).dropna().drop_duplicates(ignore_index=True)


def _are_names(y: Any) -> bool:
    return isinstance(y, str) or (isinstance(y, list | tuple) and bool(y) and all(isinstance(one, str) for one in y))


def _outputs(table: Table, y: Any, known: list[str]) -> dict[str, Any]:
    """Output → its cells, a run each."""
    if _are_names(y):
        return {name: table.cells(name) for name in ([y] if isinstance(y, str) else y)}
    if y is None:
        raise InputError("y is None; give what the runs returned, or the names of the columns of x that hold it.")
    if isinstance(y, pd.DataFrame | Mapping):
        names = list(y.keys())
        if not names or len(set(names)) < len(names):
            raise InputError(f"y has the columns {listed(names)}; give one for each output, each with its own name.")
        if len(known) == len(names) == 1:
            return {known[0]: y[names[0]]}
        for name in set(known) - set(names):
            raise InputError(f'y has no column "{name}"; it has {listed(names)}.{suggestion(name, names)}')
        return {name: y[name] for name in known or names}
    if len(known) > 1:
        array = np.asarray(y)
        if array.shape[1:2] != (len(known),):
            raise InputError(f"y has shape {array.shape}; give a DataFrame or dict with the columns {listed(known)}.")
        return {name: array[:, i] for i, name in enumerate(known)}
    return {known[0] if known else getattr(y, "name", None) or "y": y}


def _padded(cells: Any, name: str, present: Mask, earlier: Array) -> Any:
    """Each run's curve on the whole grid. It may be given on that grid, or only at its experiment's positions.

    At the other positions it gets the constant that the `earlier` runs (M, G) have there.
    """
    curves, constant = list(cells) if np.iterable(cells) else [cells], np.median(earlier, 0)
    for i, own in enumerate(present[: len(curves)]):
        given = np.ravel(curves[i])
        if not own.any():  # its experiment lacks this output
            curves[i] = constant * np.nan
        elif len(given) in (len(own), own.sum()):
            curves[i] = constant.astype(object)
            curves[i][own] = given[own] if len(given) == len(own) else given
        else:
            raise InputError(
                f'y has {counted(len(given), "value")} of "{name}" in row {i}, where its experiment has {own.sum()}.'
            )
    return curves


def _curves(cells: Any, name: str, title: str, runs: int, size: int | None = None) -> Array:
    """(M, G), with NaN for what is missing or infinite."""
    cells = cells.detach().cpu().numpy() if hasattr(cells, "detach") else cells
    rows: Any = cells if isinstance(cells, np.ndarray) and cells.dtype.kind in "fiu" else None
    if rows is None:
        series = cells if isinstance(cells, pd.Series) else pd.Series(list(cells) if np.iterable(cells) else [cells])
        if width := max((np.size(cell) for cell in series if np.ndim(cell)), default=0):
            rows = [cell if np.ndim(cell) else np.full(width, np.nan) for cell in series]
        else:
            rows = Table(series.replace([np.inf, -np.inf], np.nan).to_frame(name), title).numbers(name, gaps=True)
    try:
        curves = np.atleast_1d(np.array(rows, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f'{title} has curves of "{name}" that differ in length, or are not all numbers.') from None
    if len(curves) != runs:
        raise InputError(f"x has {runs} rows and {title} has {len(curves)}; give one of each for every run.")
    if curves.ndim > 2 or curves.size == 0 or (size is not None and curves.size != runs * size):
        raise InputError(
            f'"{name}" has shape {curves.shape}; give a value a run, or a row of values a run for a curve. For an '
            "image, give the runs as a table that has the coordinates in its cells too, as result.runs does."
        )
    return np.where(np.isfinite(curves), curves, np.nan).reshape(runs, -1)


def _derivatives(stated: Any, inputs: tuple[str, ...], outputs: list[str]) -> dict[str, Any]:
    """Their cells, by names such as ``dy/dx``."""
    if stated is None:
        return {}
    if not isinstance(stated, pd.DataFrame | Mapping):
        array = np.asarray(stated, dtype=float)
        array = array[:, None] if array.ndim == 1 else array
        if array.shape[1:2] != (len(inputs),):
            raise InputError(
                f"derivatives has shape {array.shape}; give a column for each of {listed(inputs)}, or a dict by name."
            )
        stated = {name: array[:, i] for i, name in enumerate(inputs)}
    known = {derivative_name(y, x): derivative_name(y, x) for y in outputs for x in inputs}
    if len(outputs) == 1:
        known = {x: derivative_name(outputs[0], x) for x in inputs} | known
    for name in stated:
        if name not in known:
            raise InputError(f'derivatives names "{name}"; it may name {listed(known)}.{suggestion(name, known)}')
    return {known[name]: stated[name] for name in stated}
