"""From a file to a data frame."""

from __future__ import annotations

import os
import re
import unicodedata
from pathlib import Path

import pandas as pd

from seqdesign.errors import InputError
from seqdesign.problem.tables.columns import Column, convert
from seqdesign.problem.tables.header import split_header
from seqdesign.problem.tables.rows import Row, split_rows
from seqdesign.problem.tables.separator import take_separator
from seqdesign.problem.tables.text import read_lines


def read_table(
    path: str | os.PathLike[str], *, decimal: str | None = None, encoding: str | None = None
) -> pd.DataFrame:
    """The table in a CSV, TSV or whitespace-separated file, indexed by each row's 1-based ``line`` in the file.

    A column whose cells are all numbers or missing is float64. Any other is text, in which missing cells are NaN and
    numbers are spelled as ``float`` reads them. `decimal` (``"."`` or ``","``) and `encoding` are detected unless
    given. A file that is ambiguous or malformed raises `InputError`.
    """
    path = Path(path)
    if decimal not in (None, ".", ","):
        raise InputError(f'{path}: decimal must be "." or ",", not {decimal!r}.')
    separator, lines = take_separator(read_lines(path, encoding))
    header, body = split_header(path, split_rows(path, lines, separator))
    columns = _columns(path, header, body)
    frame = pd.DataFrame(convert(path, columns, separator, decimal))
    frame.index = pd.Index([row.line for row in body], name="line")
    return frame


def _columns(path: Path, header: Row, body: list[Row]) -> list[Column]:
    """The columns that have a name or a value."""
    names = [unicodedata.normalize("NFC", cell) for cell in header.cells[: header.width]]
    names[0] = re.sub(r"^#(?=\w)", "", names[0])
    positions: dict[str, int] = {}
    for i, name in enumerate(names):
        if not name and not any(row.cells[i] for row in body):
            continue
        name = name or f"column {i + 1}"
        if name in positions:
            raise InputError(
                f'{path}, line {header.line}: columns {positions[name] + 1} and {i + 1} are both named "{name}". '
                "Rename one."
            )
        positions[name] = i
    return [Column(name, {row.line: row.cells[i] for row in body}) for name, i in positions.items()]
