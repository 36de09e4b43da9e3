"""Results that stand among other text: lines of ``name = number``, and rows of bare numbers."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.errors import InputError
from seqdesign.execution.reading.numbers import check_whole, number, was_a_number
from seqdesign.simulator.alignment import Damaged


@dataclass(frozen=True)
class Text:
    title: str
    lines: dict[int, str]  # by number, without the blank ones and the comments
    open_line: int | None  # the last, if the file ends in the middle of it

    @classmethod
    def of(cls, title: str, lines: list[str]) -> Text:
        kept = {i: line for i, line in enumerate(lines, 1) if line.strip() and not line.lstrip().startswith("#")}
        return cls(title, kept, len(lines) if lines[-1] == lines[-1].rstrip() != "" else None)

    def where(self, line: int) -> str:
        return f"{self.title}, line {line},"


@dataclass(frozen=True)
class Statement:
    line: int
    name: str
    qualifier: str  # the word before the name
    value: str
    last: bool  # whether it ends its line


def statements(text: Text, name: str, others: Sequence[str]) -> list[Statement]:
    """Each ``name = ...``. Case is ignored unless the exact name is there, and ``max-V`` is not ``V``."""
    pattern = re.compile(
        rf"(?<![\w/])(?<![^\W\d][-.])(?<![^\W\d]\d[-.])({re.escape(name)})[ \t]*[=:][ \t]*((?:[^\s,;)]|,(?=\d))*)",
        re.IGNORECASE,
    )
    found = []
    for i, line in text.lines.items():
        for one in pattern.finditer(line):
            before = re.search(r"[^\s,;:=|()\[\]]*$", line[: one.start()].rstrip())
            word = before[0] if before and re.search(r"[^\W\d]", before[0]) and number(before[0]) is None else ""
            found.append(Statement(i, one[1], word, one[2], one.end() == len(line)))
    return [one for one in found if one.name == name] or [one for one in found if one.name not in others]


def stated(text: Text, found: list[Statement]) -> float | None:
    """The last of them. If that one is spoilt, an earlier iteration's must not pass for the result."""
    if not any(re.match(r"[-+]?(\.?\d|nan|inf|\*)", one.value, re.IGNORECASE) for one in found):
        return None
    *earlier, last = found
    if last.qualifier and (others := [one for one in earlier if one.qualifier.casefold() != last.qualifier.casefold()]):
        raise InputError(
            f'It has both "{f"{others[-1].qualifier} {last.name}".strip()}" and, after that, "{last.qualifier} '
            f'{last.name}". Print the result last, at the start of a line; or write it to a file of its own.'
        ) from None
    if (value := number(last.value.rstrip("."))) is None:
        raise Damaged(
            f'Its last "{last.name}" is {last.value!r}, in line {last.line}, which is not a number with a decimal '
            f"point."
        )
    if last.line == text.open_line and last.last:
        check_whole([one.value for one in earlier], last.value, text.where(last.line))
    return value


def words(line: str) -> list[str]:
    """A comma is a decimal mark if something else separates the numbers, and none has a point."""
    commas_are_marks = re.search(r"[\s;]", line.strip()) and "." not in line
    return re.split(r"[\s;]+|,\s+" if commas_are_marks else r"[\s,;]+", line.strip(" \t,;"))


def bare(text: Text, rows: dict[int, list[str]]) -> Any:
    """One number, or a curve's in a row or a column, or an image's in rows of one length."""
    if len(widths := set(map(len, rows.values()))) > 1:
        raise InputError(f"{text.title} has several columns of numbers and no header; name them with columns=[...].")
    cells = [(line, cell) for line, row in rows.items() for cell in row]
    for line, cell in (pair for pair in cells if number(pair[1]) is None):
        raise Damaged(f"{text.where(line)} has {cell!r}, which is not a number.")
    if cells[-1][0] == text.open_line:
        check_whole([cell for _, cell in cells[:-1]], cells[-1][1], text.where(cells[-1][0]))
    values = np.array([number(cell) for _, cell in cells])
    if len(rows) > 1 and widths != {1}:
        return values.reshape(len(rows), -1)
    return values.item() if values.size == 1 else values


def headless(text: Text, rows: dict[int, list[str]], columns: Sequence[str]) -> tuple[pd.DataFrame, dict[int, str]]:
    """The rows of numbers among any other lines, with NaN for a cell that is damaged; and line → what is wrong
    there."""
    numeric = [line for line, row in rows.items() if all(number(cell) is not None for cell in row)]
    if len(columns) not in (widths := {len(rows[line]) for line in numeric}):
        counts = " or ".join(map(str, sorted(widths)))
        raise InputError(f"{text.title} has rows of {counts} numbers, and columns names {len(columns)}.")
    values, damaged = {}, {}
    for line, row in rows.items():
        if not _is_data(row, len(columns), numeric[0] < line < numeric[-1]):
            continue
        values[line] = [math.nan if (value := number(cell)) is None else value for cell in row]
        if line not in numeric or len(row) != len(columns):
            damaged[line] = f"{text.where(line)} is {text.lines[line].strip()!r}, which is not {len(columns)} numbers."
            if len(row) != len(columns):  # nothing says which cell is which
                raise Damaged(damaged[line])
    if text.open_line in values:
        check_whole([rows[line][-1] for line in values][:-1], rows[text.open_line][-1], text.where(text.open_line))
    return pd.DataFrame(values.values(), pd.Index(values, name="line"), list(columns)), damaged


def _is_data(row: list[str], width: int, amid: bool) -> bool:
    """A banner or a remark is none. Amid the data, a line that begins as a row does is one that was spoilt."""
    leading = len(list(itertools.takewhile(was_a_number, row)))
    if leading == len(row):
        return any(cell.strip("*") for cell in row) or (amid and len(row) == width)
    return amid and number(row[0]) is not None and (len(row) == width or row[1].lstrip("+-.")[:1].isdigit())
