"""The remarks that a program prints below its table, such as its running time."""

from __future__ import annotations

import csv
import itertools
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
    intact = next(i for i in reversed(range(len(rows))) if _form(rows[i]) == _form(first))
    output_leads = header_key(rows[start].cells[0]) in wanted
    footer = list(itertools.dropwhile(lambda row: _may_be_a_row(row, first, output_leads), rows[intact + 1 :]))
    if not footer or any(len(row.numbers) == row.width for row in footer):  # those would be another table's
        return lines
    # Rows that begin with a name cannot be told from a remark once they are cut short.
    if footer[0].line == len(lines) - 1 and not _is_value(first.cells[0]):
        return lines
    return lines[: footer[0].line] + [""] * (len(lines) - footer[0].line)


def _form(row: Row) -> list[bool]:
    """Which of its cells are numbers or dates."""
    return [i in row.numbers or is_date(cell) for i, cell in enumerate(row.cells)]


def _may_be_a_row(row: Row, first: Row, output_leads: bool) -> bool:
    """Whether a line could be a damaged row of the table whose `first` row this is."""
    if _is_value(row.cells[0]):
        return True
    if len(row.cells) != len(first.cells):
        return False
    leading = row.cells[_form(first).index(True)]
    if is_missing(leading):
        return not any(" " in cell for cell in row.cells)
    # In an output's column a single word is a damaged value. In any other it is a label, such as "Total".
    return _is_value(leading) or (output_leads and " " not in leading)


def _is_value(cell: str) -> bool:
    """Whether it is a number or a date, or what is left of one. A rule of dashes is not."""
    return bool(readings(cell)) or is_date(cell) or was_a_number(cell) or (cell[:1].isdigit() and " " not in cell)
