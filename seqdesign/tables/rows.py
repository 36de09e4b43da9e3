"""From lines to rows of cells, given the separator."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from seqdesign.errors import InputError
from seqdesign.tables.cells import readings

if TYPE_CHECKING:
    from _csv import Reader

WHITESPACE = " "
# A control character, which no line holds, leaves a single column whole.
NO_SEPARATOR = "\x1f"

# The space matters: "#N/A" and "#3" begin rows of data.
_COMMENT = re.compile(r"\s*(?:#+ +|#$|```\w*$)")


@dataclass(frozen=True)
class Row:
    """The stripped cells that start on a line. A comment's cells are those after its mark.

    `spaced` says that the line has a space after a comma, as a sentence does.
    """

    line: int
    cells: list[str]
    comment: bool = False
    spaced: bool = False

    @cached_property
    def width(self) -> int:
        """The number of cells up to the last one that is filled."""
        return max((i + 1 for i, cell in enumerate(self.cells) if cell), default=0)

    @cached_property
    def numbers(self) -> tuple[int, ...]:
        """The positions of the cells that are numbers."""
        return tuple(i for i, cell in enumerate(self.cells) if readings(cell))


def split_rows(path: Path, lines: list[str], separator: str) -> list[Row]:
    """The rows that are not empty. A quoted cell may run over several lines."""
    rows = []
    start = 0
    while start < len(lines):
        end = start + 1
        if not lines[start]:
            start = end
            continue
        try:
            row = split_line(start + 1, lines[start], separator)
            if not row.comment and '"' in lines[start]:
                row, end = _split_quoted(lines, start, separator)
        except csv.Error:
            raise InputError(
                f"{path}, line {start + 1}, opens a quote that it does not close. Close the quote or remove it."
            ) from None
        if row.width:
            rows.append(row)
        start = end
    return rows


def split_line(line: int, content: str, separator: str) -> Row:
    """One line as a row, with any open quote closed at its end."""
    comment = _COMMENT.match(content)
    cells = _cells([content[comment.end() :] if comment else content], separator)
    return Row(line, cells, comment=bool(comment), spaced=", " in content)


def _split_quoted(lines: list[str], start: int, separator: str) -> tuple[Row, int]:
    """The row that begins at `start`, and the index of the line after it."""
    # The extra line shows up a quote left open on the last one.
    reader = _reader((lines[i] if i < len(lines) else "" for i in range(start, len(lines) + 1)), separator)
    next(reader)
    end = start + reader.line_num
    row = Row(start + 1, _cells(lines[start:end], separator, strict=reader.line_num > 1), spaced=", " in lines[start])
    # Two stray quotes, such as ditto marks, would swallow the rows between them.
    inner = (split_line(0, content, separator) for content in lines[start + 1 : end])
    if row.numbers and any(len(other.cells) == len(row.cells) and row.numbers[0] in other.numbers for other in inner):
        raise csv.Error
    return row, end


def _cells(lines: list[str], separator: str, *, strict: bool = False) -> list[str]:
    cells = [cell.strip() for cell in next(_reader(lines, separator, strict=strict), [])]
    return list(_attach_units(cells)) if separator == WHITESPACE else cells


def _reader(lines: Iterable[str], separator: str, *, strict: bool = False) -> Reader:
    if separator == WHITESPACE:
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=strict)


def _attach_units(cells: list[str]) -> Iterator[str]:
    """The cells with ``Time`` and ``(s)`` joined again, since the space between them separates nothing."""
    held = ""
    for i, cell in enumerate(cells):
        following = cells[i + 1] if i + 1 < len(cells) else ""
        if cell[:1].isalpha() and re.fullmatch(r"\(.+\)|\[.+\]", following):
            held = f"{cell} "
        else:
            yield held + cell
            held = ""
