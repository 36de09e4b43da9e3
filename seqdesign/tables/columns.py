"""From columns of cells to columns of values, which turns on the decimal mark."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd

from seqdesign.errors import InputError
from seqdesign.tables.cells import is_missing, readings, split_limit


@dataclass(frozen=True)
class Column:
    """A column's name, and its cells by line."""

    name: str
    cells: dict[int, str]

    @cached_property
    def numbers(self) -> dict[int, dict[str, str]]:
        """The readings of each cell that is not missing, by line. Text has none; a limit among numbers has its own."""
        found = {line: readings(cell) for line, cell in self.cells.items() if not is_missing(cell)}
        limits = {line: readings(split_limit(self.cells[line])[1]) for line, options in found.items() if not options}
        return found | limits if all(limits.values()) else found

    @property
    def written(self) -> pd.Series:
        """The cells as text. Only an empty one is missing."""
        return pd.Series([cell or math.nan for cell in self.cells.values()], dtype=object)

    @cached_property
    def numeric(self) -> bool:
        """Whether every cell is a number or missing."""
        return all(self.numbers.values())

    @cached_property
    def marks(self) -> Counter[str]:
        """For each decimal mark, how many cells are numbers under it alone."""
        return Counter(mark for options in self.numbers.values() if len(options) == 1 for mark in options)


def convert(path: Path, columns: list[Column], separator: str, decimal: str | None) -> dict[str, pd.Series]:
    """Each column as floats, or as text if any cell is not a number."""
    # "1,2" among notes says nothing about how the file writes numbers.
    file_marks = {mark for column in columns if 2 * _count(column) > len(column.numbers) for mark in column.marks}
    return {
        column.name: _values(
            path, column, {decimal} if decimal else set(column.marks) or file_marks, separator, decimal
        )
        for column in columns
    }


def _count(column: Column) -> int:
    return sum(map(bool, column.numbers.values()))


def _values(path: Path, column: Column, marks: set[str], separator: str, decimal: str | None) -> pd.Series:
    usual = decimal or ("," if column.marks[","] > column.marks["."] else ".")
    plain = {}
    for line, options in column.numbers.items():
        if len(set(options.values())) < 2:
            # A stray "1,23" among decimal points may be a slip for 1,230, so it stays text.
            number = options.get(usual) or options.get(".")
        elif mark := decimal or _settle(options, marks, separator):
            number = options[mark]
        elif column.numeric:
            raise InputError(
                f'{path}, line {line}, column "{column.name}": "{column.cells[line]}" could be {options["."]} or '
                f'{options[","]}. Set decimal="." for the first or decimal="," for the second.'
            )
        else:
            number = None
        if number:
            plain[line] = split_limit(column.cells[line])[0] + number
    if len(plain) == len(column.numbers) and not any(split_limit(number)[0] for number in plain.values()):
        values = [float(plain[line]) if line in plain else math.nan for line in column.cells]
        return pd.Series(values, dtype="float64")
    return pd.Series([plain.get(n, cell) if n in column.numbers else math.nan for n, cell in column.cells.items()])


def _settle(options: dict[str, str], marks: set[str], separator: str) -> str | None:
    """The decimal mark of a cell such as 1,234 or 1.234, given the marks that other cells show."""
    has_point = "." in options["."]
    if not marks:
        # Semicolons come from places where a point groups thousands.
        return "." if has_point and separator != ";" else None
    # Quoted decimal commas in a comma-separated file are too unusual to turn 1.234 into 1234.
    if len(marks) > 1 or (has_point and marks == {","} and separator == ","):
        return None
    return next(iter(marks))
