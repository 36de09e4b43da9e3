"""The remarks that a program prints below its table, such as its running time."""

from __future__ import annotations

import csv
from collections.abc import Sequence

from seqdesign.execution.reading.numbers import was_a_number
from seqdesign.tables.cells import is_missing, readings
from seqdesign.tables.dates import is_date
from seqdesign.tables.labels import header_key
from seqdesign.tables.rows import Row, split_line
from seqdesign.tables.separator import take_separator


def without_footer(lines: list[str], outputs: Sequence[str]) -> list[str]:
    """The lines, with those below the table made blank. If any of those could be a damaged row, none is."""
    separator, wanted = take_separator(lines)[0], {header_key(name) for name in outputs}
    try:
        rows = [split_line(i, line, separator) for i, line in enumerate(lines) if line.strip()]
    except csv.Error:
        return lines
    rows = [row for row in rows if row.width and not row.comment]
    named = (i for i, row in enumerate(rows) if wanted & set(map(header_key, row.cells)) and not row.numbers)
    start = next(named, len(rows))
    first = next((row for row in rows[start:] if row.numbers), None)
    if first is None or first.width > rows[start].width:
        return lines
    column = first.numbers[0]
    holds_output = header_key(rows[start].cells[column]) in wanted

    def is_data(row: Row) -> bool:
        if row.width < first.width and len(row.cells) != len(first.cells):
            return False
        leading = row.cells[column]
        if holds_output and column == 0 and " " not in leading:  # a word there is a damaged value, and not a label
            return len(row.cells) == len(first.cells)
        return len(row.cells) == len(first.cells) and (_is_value(leading) or is_missing(leading))

    last = max(row.line for row in rows if is_data(row))
    footer = [row for row in rows if row.line > last]
    cut_short = footer and footer[-1].line == len(lines) - 1 and len(footer) == 1 and not _is_value(first.cells[0])
    if not footer or cut_short or _is_value(footer[0].cells[0]) or any(_is_bare(row) for row in footer):
        return lines
    return lines[: last + 1] + [""] * (len(lines) - last - 1)


def _is_value(cell: str) -> bool:
    """Whether it is a number or a date, or what is left of one. A rule of stars or dashes is not."""
    return bool(readings(cell)) or is_date(cell) or was_a_number(cell) or (cell[:1].isdigit() and " " not in cell)


def _is_bare(row: Row) -> bool:
    """Whether it holds only numbers, as a row of another table does."""
    return len(row.numbers) == row.width
