"""From a run's folder to its value, by whichever form the result is in."""

from __future__ import annotations

import contextlib
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.errors import InputError, listed
from seqdesign.execution.reading import lines
from seqdesign.execution.reading.footer import without_footer
from seqdesign.execution.reading.numbers import BARE_EXPONENT, check_whole, number, was_a_number
from seqdesign.simulator.alignment import Aligned, Alignment, Damaged, Wanted
from seqdesign.simulator.image import at_every_pixel
from seqdesign.tables import read_table
from seqdesign.tables.frame import table_of_lines
from seqdesign.tables.images import WITH_AXES, is_image, is_xarray, read_arrays
from seqdesign.tables.labels import label_key
from seqdesign.tables.table import Table
from seqdesign.tables.text import read_lines

REMARK = 'If that line is only a remark, have the program begin it with "# ", or give read=.'


@dataclass(frozen=True)
class Parsed:
    value: Any
    title: str = "The result"
    damaged: Mapping[Any, str] | None = None  # line → what is wrong with a NaN there


def parsed(path: Path, wanted: Sequence[Wanted], columns: Sequence[str] | None) -> Parsed:
    """A result, in the first of these forms that it has.

    They are JSON; lines of ``name = number``, for all the outputs or all the words of one; bare numbers; a table; and a
    last line that is a number.
    """
    names, words = [one.name for one in wanted], _words(wanted)
    as_text = [x for one in wanted for x, values in one.axis.items() if values.dtype.kind == "U"]
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        return Parsed(read_table(path, text=as_text), path.name)
    if path.suffix.lower() in (".npy", *WITH_AXES):
        return Parsed(read_arrays(path), path.name)
    every = read_lines(path)
    text, whole = lines.Text.of(path.name, every), "\n".join(every).strip()
    if not text.lines:
        raise InputError(f"{path.name} is empty.")
    for candidate in whole, text.lines[max(text.lines)], whole[whole.rfind("\n{") + 1 :]:
        if candidate.lstrip()[:1] in ("{", "["):
            with contextlib.suppress(json.JSONDecodeError):
                return Parsed(_without_booleans(json.loads(candidate, object_pairs_hook=_once_each), names), path.name)

    # A line such as "largest y = 7" is a remark if y is a curve.
    curves = [one.name for one in wanted if one.axis and one.after_end is None and np.size(one.needed) > 1]
    found = {name: [] if name in curves else lines.statements(text, name, names) for name in names}
    stated = {name: lines.stated(text, own) for name, own in found.items()}
    if names and None not in stated.values():
        return Parsed(stated)
    if words and lines.statements(text, words[0], words):
        by_word = {word: lines.stated(text, lines.statements(text, word, words)) for word in words}
        return Parsed({word: value for word, value in by_word.items() if value is not None})
    rows = {line: lines.words(content) for line, content in text.lines.items()}
    numeric = [all(number(cell) is not None for cell in row) for row in rows.values()]
    if columns and any(numeric):
        frame, damaged = lines.headless(text, rows, columns)
        return Parsed(frame, path.name, damaged)
    # numpy.savetxt writes a table's header as a comment.
    comments = (lines.words(line.strip().lstrip("#")) for line in every if line.lstrip().startswith("#"))
    width = len(rows[min(rows)])
    is_headed = width > 1 and any(len(row) == width and set(names) & set(row) for row in comments)
    if (
        not is_headed
        and all(was_a_number(cell) or number(cell) is not None for row in rows.values() for cell in row)
        and (any(numeric) or len(rows) == 1)
        and rows[min(rows)][0].strip("*")
    ):
        return Parsed(lines.bare(text, rows), path.name)
    try:
        table = _table(path, every, text, names, as_text)
        if not names or set(names) & set(table.columns):
            return Parsed(table, path.name)
        trouble = f"{path.name} has the columns {listed(table.columns)}, and not {listed(names)}."
    except Damaged:
        raise
    except InputError as error:
        trouble = str(error)
    *before, last = rows.values()
    alone = len(last) == 1 and not (before and all(map(was_a_number, before[-1])) and before[-1][0].strip("*"))
    if (
        numeric[-1]
        and alone
        and not any(one.value and "=" in text.lines[one.line] for own in found.values() for one in own)
    ):
        return Parsed(number(last[0]))
    raise InputError(f"{trouble} It should hold a number, lines of name = number, a table or JSON; or give read=.")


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


def _words(wanted: Sequence[Wanted]) -> list[str]:
    """The names of a single output's values, if they have names."""
    return next(iter(wanted[0].axis.values())).tolist() if len(wanted) == 1 and wanted[0].is_by_words else []


def _as_image(values: Any, wanted: Wanted) -> Any:
    """A program gets an image's positions row after row, so it may give its values in that order."""
    if wanted.image is None or np.shape(values) != (wanted.image.positions.size,) or isinstance(values, pd.Series):
        return values
    return np.reshape(values, wanted.image.shape)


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
        tables = {one.name: replace(found, value=_frame(value, one, where)) for one in placed}
        aligned = {one.name: _on_grid(tables[one.name], [one], how, where)[one.name] for one in placed}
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


def _table(
    path: Path, every: list[str], text: lines.Text, names: Sequence[str], as_text: Sequence[str]
) -> pd.DataFrame:
    """A header that is printed again, before another pass, is no row of it."""
    mended = without_footer([BARE_EXPONENT.sub(r"\1e\2", line) for line in every], names)
    try:
        frame = table_of_lines(path, mended, as_text)
    except InputError as error:
        # With its header in place, a row that is too short or too long has been damaged.
        named = any(set(names) & set(lines.words(line)) for line in text.lines.values())
        if named and ("ends before column" in str(error) or "ends at column" in str(error)):
            raise Damaged(str(error).split(". ")[0] + f". {REMARK}") from None
        raise
    if text.open_line is not None and len(frame) and frame.index[-1] == text.open_line:
        *earlier, last = (lines.words(every[line - 1])[-1] for line in frame.index)
        check_whole(earlier, last, text.where(text.open_line))
    header = (frame.astype(object) == list(frame.columns)).all(axis=1)
    return Table(frame[~header], path.name).matching(names).frame


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if found.setdefault(key, value) != value and value == value:
            raise InputError(f'It has two values of "{key}".')
    return found


def _without_booleans(value: Any, names: Sequence[str]) -> Any:
    for name in names if isinstance(value, dict) else ():
        if isinstance(value.get(name), bool):
            raise InputError(f'"{name}" is {json.dumps(value[name])}, which is not a number.')
    return value
