"""Which row names the columns, and which rows are data."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from seqdesign.errors import InputError
from seqdesign.tables.cells import is_missing, is_mistyped, is_unit, is_word
from seqdesign.tables.rows import Row

T = TypeVar("T")


@dataclass(frozen=True)
class Shape:
    """What the usual row of data looks like."""

    length: int
    width: int
    numbers: tuple[int, ...]

    @classmethod
    def of(cls, rows: list[Row]) -> Shape:
        """The commonest shape among the rows with numbers or, if none has any, among all."""
        rows = [row for row in rows if not row.comment]
        rows = [row for row in rows if row.numbers] or rows or [Row(0, [])]
        return cls(
            _commonest(len(row.cells) for row in rows),
            _commonest(row.width for row in rows),
            _commonest(row.numbers for row in rows),
        )

    def fits(self, row: Row) -> bool:
        """Whether the row is plainly data, as opposed to a line such as ``Samples,63`` above the header."""
        if row.comment or not row.numbers:
            return False
        return len(row.cells) == self.length and (row.numbers == self.numbers or row.numbers[0] == 0)

    def numeric_cells(self, row: Row) -> list[str]:
        """The row's cells in the columns that usually hold numbers."""
        return [row.cells[i] for i in self.numbers if i < len(row.cells)]


def find_header(rows: list[Row], shape: Shape) -> Row | None:
    """The row nearest above the data that has a name for each of its columns."""
    if not shape.numbers:
        return next((row for row in rows if row.width >= shape.width and not row.comment), None)
    above = [row for row in _above_data(rows, shape) if any(map(is_word, shape.numeric_cells(row)))]
    worded = [row for row in above if row.width >= shape.width]
    named = [row for row in worded if not row.numbers and not all(map(_is_value, shape.numeric_cells(row)))]
    plain = [row for row in named if not row.comment]
    # numpy.savetxt writes the header as a comment. A short line of names below a comment outranks it.
    short = max((row.line for row in above if row.width < shape.width and not row.comment), default=0)
    commented = [row for row in named if row.comment and row.width == shape.width and row.line > short]
    # Names such as "2theta" or "2020" pass only where nothing else could be the header.
    doubtful = [row for row in worded[:1] if not row.comment and not (row.numbers and is_mistyped(row.cells[0]))]
    candidates = plain or commented or [row for row in doubtful if is_word(row.cells[0])]
    if not candidates:
        return None
    header = candidates[-1]
    if len(candidates) > 1 and _rivals(candidates[-2], header) and _is_units(header, shape):
        header = candidates[-2]
    return next(row for row in candidates if row.cells == header.cells)


def split_header(path: Path, rows: list[Row]) -> tuple[Row, list[Row]]:
    """The header and the rows of data, each of which has a cell for every name."""
    if not rows:
        raise InputError(f"{path} is empty. It needs a line of column names and a line for each row.")
    shape = Shape.of(rows)
    # A header that is too short is reported below, by the first row that is longer.
    short = [row for row in _above_data(rows, shape) if not row.numbers and not row.comment]
    header = find_header(rows, shape) or next((row for row in reversed(short) if any(map(is_word, row.cells))), None)
    if header is None:
        line = next((row for row in rows if not row.comment), rows[0]).line
        raise InputError(f"{path}, line {line}: there is no header. Put a line of column names above the data.")
    _check_only_header(path, rows, header)
    body = [row for row in rows if row.line > header.line and not row.comment]
    if body and _is_units(body[0], shape):
        body = body[1:]
    if not body:
        raise InputError(f"{path} has no rows below its header on line {header.line}.")
    for row in body:
        _check_width(path, row, header)
    return header, body


def _above_data(rows: list[Row], shape: Shape) -> list[Row]:
    return rows[: next((i for i, row in enumerate(rows) if shape.fits(row)), len(rows))]


def _rivals(upper: Row, lower: Row) -> bool:
    """Whether `upper` is directly above `lower` and is not a sentence that happens to split at its commas."""
    return upper.line == lower.line - 1 and (lower.spaced or not upper.spaced)


def _is_value(cell: str) -> bool:
    return is_missing(cell) or is_mistyped(cell) or bool(re.fullmatch(r"#[A-Z/0]+[!?]", cell))


def _is_units(row: Row, shape: Shape) -> bool:
    if row.numbers:
        return False
    if all(re.fullmatch(r"[-–=]*", cell) for cell in row.cells):
        # A dash on its own is a missing value.
        return len("".join(row.cells)) > 1
    cells = [cell for cell in shape.numeric_cells(row) if cell not in ("", "-", "–")]
    return bool(cells) and all(map(is_unit, cells))


def _check_only_header(path: Path, rows: list[Row], header: Row) -> None:
    """Refuse a header directly below a line that is as good a header, since it may be a row of data."""
    upper = next((row for row in rows if _rivals(row, header) and not row.comment), None)
    if upper is None or upper.width != header.width:
        return
    names = upper.cells[: upper.width]
    # Above a single column, several words are a title.
    words = r"[^\W\d]\w*" if len(names) == 1 else r"[^\W\d][\w ./-]*"
    if len(set(names)) == len(names) and all(re.fullmatch(rf"{words}( ?[(\[].*[)\]])?", name) for name in names):
        raise InputError(
            f'{path}: line {upper.line} ("{names[0]}") and line {header.line} ("{header.cells[0]}") could each be the '
            'header. Put "# " before a title or a row of units, or mend the row if it is data.'
        )


def _check_width(path: Path, row: Row, header: Row) -> None:
    where = f"{path}, line {row.line}"
    if row.width > header.width:
        raise InputError(
            f'{where}, has "{row.cells[row.width - 1]}" in column {row.width}, but the header on line {header.line} '
            f"ends at column {header.width}. Name every column, and quote any cell that holds the separator."
        )
    if len(row.cells) < header.width:
        raise InputError(
            f'{where}, ends before column "{header.cells[len(row.cells)]}" of the header on line {header.line}. '
            'Write NA for a missing value, or put "# " before a line that is not data.'
        )


def _commonest(values: Iterable[T]) -> T:
    """Ties go to the value seen last, since titles come before data."""
    return Counter(reversed(list(values))).most_common(1)[0][0]
