"""From a run's folder to its value, by whichever form the result is in."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.errors import InputError, listed
from seqdesign.execution.reading import lines
from seqdesign.execution.reading.footer import without_footer
from seqdesign.execution.reading.numbers import BARE_EXPONENT, check_whole, number, was_a_number
from seqdesign.simulator.alignment import Damaged, Wanted
from seqdesign.tables import read_table
from seqdesign.tables.frame import table_of_lines
from seqdesign.tables.images import WITH_AXES, read_arrays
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


def _words(wanted: Sequence[Wanted]) -> list[str]:
    """The names of a single output's values, if they have names."""
    return next(iter(wanted[0].axis.values())).tolist() if len(wanted) == 1 and wanted[0].is_by_words else []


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
