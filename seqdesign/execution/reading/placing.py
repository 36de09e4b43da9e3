"""From a result that has been parsed to its values at the positions that were asked for."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.errors import InputError, listed
from seqdesign.execution.reading.numbers import number
from seqdesign.execution.reading.results import Parsed
from seqdesign.simulator.alignment import Aligned, Alignment, Damaged, Wanted
from seqdesign.simulator.image import at_every_pixel
from seqdesign.tables.images import is_image, is_xarray
from seqdesign.tables.labels import label_key
from seqdesign.tables.table import Table


def on_grid(found: Parsed, wanted: Sequence[Wanted], how: Alignment, where: Mapping[str, Any]) -> Any:
    """A result at the positions that were asked for, with any warnings. `where` picks a table's rows by a column."""
    value = _on_grid(found, wanted, how, where)
    if is_xarray(value):
        return value
    if not isinstance(value, Mapping):
        if np.ndim(value) > 1 and min(np.shape(value)) > 1 and wanted[0].image is None:
            raise InputError(
                f"{found.title} has several columns of numbers and no header; name them with columns=[...]."
            )
        return _as_image(value, wanted[0])
    images = {one.name: _as_image(value[one.name], one) for one in wanted if one.name in value}
    return Aligned.of({**value, **images}, how.doubts)


def _on_grid(found: Parsed, wanted: Sequence[Wanted], how: Alignment, where: Mapping[str, Any]) -> Any:
    """A table that says where its rows are is brought to those that were asked for."""
    value, inputs = found.value, list(dict.fromkeys(x for one in wanted for x in one.axis))
    if is_xarray(value) and (where or how.rows or how.interpolate):
        names = [one.name for one in wanted]
        tables = Table.of_image(value, found.title, [*names, *inputs, *where], names)
        return {
            name: one
            for table in tables
            for name, one in _on_grid(replace(found, value=table.frame), wanted, how, where).items()
            if one is not None
        }
    if is_xarray(value):
        return value
    if isinstance(value, Mapping) and (where or any(np.ndim(value.get(x, 0)) for x in inputs)):
        placed = [one for one in wanted if {one.name, *one.axis} <= value.keys() and (where or one.axis)]
        own = {one.name: replace(found, value=_frame(value, one, where)) for one in placed}
        aligned = {one.name: _on_grid(own[one.name], [one], how, where)[one.name] for one in placed}
        # The result's own positions no longer describe the values that have been aligned.
        used = {x for one in placed for x in one.axis}
        return {name: one for name, one in value.items() if name not in used} | aligned
    if not isinstance(value, pd.DataFrame):
        if where or how.rows:
            raise InputError("rows picks from a table, and the result is not one.")
        return value
    table = _picked(Table(value, found.title).matching([*inputs, *(one.name for one in wanted), *where]), where)
    values: dict[str, Any] = {}
    for one in (one for one in wanted if one.name in table.frame):
        for name in (name for name in (*one.axis, one.name) if name in table.frame):
            _check_cells(table, name, one, found.damaged or {})
        if one.axis and all(x in table.frame for x in one.axis):
            values[one.name] = one.shaped(replace(how, damaged=found.damaged or {}).of(table, one))
        else:
            columns = {name: np.asarray(column) for name, column in table.frame.items()}
            how.check_unplaced(columns, one, [*inputs, *(other.name for other in wanted), *where])
            values[one.name] = _by_position(table, one, how.rows, inputs)
    return (
        values | {name: None for name in table.frame if name not in values and name not in inputs}
        if len(values) < len(wanted)
        else values
    )


def _as_image(values: Any, wanted: Wanted) -> Any:
    """A program gets an image's positions row after row, so it may give its values in that order."""
    if wanted.image is None or np.shape(values) != (wanted.image.positions.size,) or isinstance(values, pd.Series):
        return values
    return np.reshape(values, wanted.image.shape)


def _by_position(table: Table, wanted: Wanted, rows: str | None, inputs: Sequence[str]) -> Any:
    cells = table.cells(wanted.name)
    values = np.array([math.nan if pd.isna(cell) else float(cell) for cell in cells])
    if wanted.axis:
        return values
    if rows:
        return values[-1 if rows == "last" else 0]
    distinct = np.unique(values[~np.isnan(values)])  # beside curves, a single number is repeated or stands in one row
    return distinct[0] if inputs and len(distinct) == 1 else values


def _check_cells(table: Table, name: str, wanted: Wanted, damaged: Mapping[Any, str]) -> None:
    """Damage that no alignment could step round: in a position, or in a value that only its order places."""
    if name in wanted.axis and wanted.axis[name].dtype.kind in "UM":
        return
    cells, placed = (
        table.cells(name),
        name == wanted.name and wanted.axis and all(x in table.frame for x in wanted.axis),
    )
    for row in np.flatnonzero(cells.isna()).tolist() if damaged and not placed else ():
        if cells.index[row] in damaged:
            raise Damaged(damaged[cells.index[row]])
    for row, cell in enumerate(cells) if cells.dtype.kind not in "fiub" else ():
        if isinstance(cell, str) and number(cell) is None:
            raise Damaged(f'{table.title}, {table.place(row)}, has {cell!r} for "{name}", which is not a number.')
    if placed and cells.dtype.kind == "f" and np.isinf(cells).any():
        raise Damaged(f'{table.title}, {table.place(int(np.isinf(cells).argmax()))}, has infinity for "{name}".')


def _picked(table: Table, where: Mapping[str, Any]) -> Table:
    for name, value in where.items():
        same = np.array([_key(cell) == _key(value) for cell in table.cells(name)], bool)
        if not same.any():
            raise InputError(
                f'{table.title} has no row with {value!r} for "{name}"; it has {listed(table.cells(name).unique())}.'
            )
        table = table.rows(same)
    return table


def _key(cell: Any) -> Any:
    text = str(cell).strip()
    return label_key(text) if (value := number(text)) is None else value


def _frame(value: Mapping[str, Any], wanted: Wanted, where: Mapping[str, Any]) -> pd.DataFrame:
    """One output of a mapping as a table, with its positions and the columns that pick its rows."""
    columns = {name: value[name] for name in (*wanted.axis, wanted.name, *where) if name in value}
    if is_image({wanted.name: columns[wanted.name]}):
        shape = Table.of_image({wanted.name: columns[wanted.name]}, "result", ())[0].shape
        columns = {
            name: at_every_pixel(name, one, shape, wanted.image) if name != wanted.name else np.ravel(one)
            for name, one in columns.items()
        }
    return Table.of(columns, "program's").frame
