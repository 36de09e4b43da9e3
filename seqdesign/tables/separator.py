"""Which character separates the columns."""

from __future__ import annotations

import csv
import re
from contextlib import suppress
from itertools import islice

from seqdesign.tables.header import Shape, find_header
from seqdesign.tables.rows import NO_SEPARATOR, WHITESPACE, Row, split_line

_SAMPLE_LINES = 1000


def take_separator(lines: list[str]) -> tuple[str, list[str]]:
    """The separator, and the lines with Excel's ``sep=`` line, if there is one, made blank."""
    declared = re.fullmatch(r'"?sep=([^"\w])"?[\s,;]*', lines[0], re.IGNORECASE)
    return (declared[1], ["", *lines[1:]]) if declared else (_detect(lines), lines)


def _detect(lines: list[str]) -> str:
    """The separator that gives numbers under a header. ``csv.Sniffer`` is misled by titles and decimal commas."""
    sample = list(islice(((line, content) for line, content in enumerate(lines, 1) if content.strip()), _SAMPLE_LINES))
    # Each of these can be inside a cell of a table that an earlier one separates.
    separators = ["\t", ";", ",", WHITESPACE]
    if not any(re.search(r"[^,;\s] *\t", content) for _, content in sample):
        separators.remove("\t")
    tables = {separator: _rows(sample, separator) for separator in [*separators, NO_SEPARATOR]}
    shapes = {separator: Shape.of(rows) for separator, rows in tables.items()}
    votes = {key: sum(bool(row.numbers) for row in rows if not row.comment) for key, rows in tables.items()}
    splitting = [separator for separator in separators if shapes[separator].length > 1]
    headed = [separator for separator in splitting if find_header(tables[separator], shapes[separator])]
    single = find_header(tables[NO_SEPARATOR], shapes[NO_SEPARATOR])
    # Under "a,b", rows that are mostly one number are ragged rather than a single column.
    if not headed and single and (inner := re.search(r"[;\t]|,(?! )", single.cells[0])):
        return inner[0]
    candidates = [key for key in headed if votes[key] or not votes[NO_SEPARATOR]] or [NO_SEPARATOR, *splitting]
    most = max(votes[separator] for separator in candidates)
    return next(separator for separator in candidates if 2 * votes[separator] > most or not most)


def _rows(sample: list[tuple[int, str]], separator: str) -> list[Row]:
    rows = []
    for line, content in sample:
        with suppress(csv.Error):
            rows.append(split_line(line, content, separator))
    return [row for row in rows if row.width]
