"""From a file to a data frame."""

from __future__ import annotations

import contextlib
import os
import re
import unicodedata
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.errors import InputError, InputWarning
from seqdesign.tables.bulk import HEAD, take_plain_rows
from seqdesign.tables.columns import Column, convert
from seqdesign.tables.dates import as_dates, as_days, has_zone, is_date, read_dates
from seqdesign.tables.header import split_header
from seqdesign.tables.images import is_image
from seqdesign.tables.labels import header_key
from seqdesign.tables.rows import Row, split_rows
from seqdesign.tables.separator import take_separator
from seqdesign.tables.text import decoded_lines, read_bytes
from seqdesign.tables.workbook import SIGNATURES, sheet_rows
from seqdesign.tables.writing import unguarded


@dataclass(frozen=True)
class TableFile:
    """A path with the options of `read_table`. It is read once it is known which of its columns hold names."""

    path: Path
    options: Mapping[str, Any] = field(default_factory=dict)

    def __fspath__(self) -> str:
        return str(self.path)

    def read(self, text: Collection[str] = ()) -> pd.DataFrame:
        return read_table(self.path, **self.options, text=text)


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    dayfirst: bool | None = None,
    text: Collection[str] = (),
) -> pd.DataFrame:
    """The table in a CSV, TSV or whitespace-separated file or a workbook, indexed by each row's 1-based ``line``.

    A column whose cells are all numbers or missing is float64. Any other is text, in which missing cells are NaN and
    numbers are spelled as ``float`` reads them. `decimal` (``"."`` or ``","``) and `encoding` are detected unless
    given. `sheet` is a name, or a number from one; it is needed if several sheets hold tables. Dates are text; with
    `dayfirst`, which says how 01/02/2024 is meant, they are spelled year first. The columns that are named in `text`
    are kept exactly as they are written, so that ``007`` stays a name. A file that is ambiguous or malformed raises
    `InputError`.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table takes the path of a file; it was given a {type(path).__name__}.")
    path = Path(path).expanduser()
    if decimal not in (None, ".", ","):
        raise InputError(f'{path}: decimal must be "." or ",", not {decimal!r}.')
    if not (dayfirst is None or isinstance(dayfirst, bool)):
        raise InputError(f"{path}: dayfirst must be true or false, not {dayfirst!r}.")
    if is_image(path):
        raise InputError(f"{path} holds an image, and here a table is needed. Save a row for each pixel, as CSV.")
    data, doubts = read_bytes(path), list[str]()
    verbatim = {header_key(name) for name in ([text] if isinstance(text, str) else text)}
    if data.startswith(SIGNATURES):
        frame = _parsed(path, sheet_rows(path, data, sheet, doubts), ";", decimal, verbatim)[1]
    elif sheet is not None:
        raise InputError(f"{path} is a text file, which has no sheets; leave sheet out.")
    else:
        frame = _from_text(path, *take_separator(decoded_lines(path, data, encoding, doubts)), decimal, verbatim)
    if dayfirst is not None:
        _year_first(path, frame, dayfirst, verbatim)
    frame.attrs |= {"file": path.name} | ({"doubts": tuple(doubts)} if doubts else {})
    for doubt in doubts:
        warnings.warn(doubt, InputWarning, stacklevel=2)
    return frame


def table_of_lines(path: Path, lines: list[str], text: Collection[str] = ()) -> pd.DataFrame:
    return _from_text(path, *take_separator(lines), None, {header_key(name) for name in text})


def _year_first(path: Path, frame: pd.DataFrame, dayfirst: bool, verbatim: Collection[str]) -> None:
    for name, cells in frame.items():
        if header_key(name) not in verbatim and cells.notna().any() and all(map(is_date, cells.dropna())):
            place = partial(_place, path, name, frame.index)
            dates, zone = as_dates(as_days(read_dates(cells.tolist(), place, dayfirst))), "Z" * has_zone(cells)
            if zone and dates.dtype == "datetime64[D]":
                dates = dates.astype("datetime64[s]")
            frame[name] = cells.where(cells.isna(), np.char.add(dates.astype(str), zone))


def _place(path: Path, name: object, lines: pd.Index, row: int) -> str:
    return f'{path}, column "{name}", line {lines[row]}'


def _from_text(
    path: Path, separator: str, lines: list[str], decimal: str | None, verbatim: Collection[str] = ()
) -> pd.DataFrame:
    plain = None
    if len(lines) > 2 * HEAD:
        with contextlib.suppress(InputError):  # what the head leaves open, the whole file may settle
            rows = split_rows(path, lines[:HEAD], separator)
            columns, head = _parsed(path, rows, separator, decimal, verbatim)
            if len(columns) == split_header(path, rows)[0].width:
                plain = take_plain_rows(lines, columns, head, separator, decimal)
    frame = _parsed(path, split_rows(path, lines, separator), separator, decimal, verbatim)[1]
    if plain is None:
        return frame
    for name in plain:
        if frame[name].dtype.kind != plain[name].dtype.kind == "f":  # a typo has made the column text
            plain[name] = plain[name].map(repr, na_action="ignore")
    return pd.concat([frame, plain]).sort_index()


def _parsed(
    path: Path, rows: list[Row], separator: str, decimal: str | None, verbatim: Collection[str]
) -> tuple[list[Column], pd.DataFrame]:
    header, body = split_header(path, rows)
    columns = _columns(path, header, body)
    written = {one.name: one.written for one in columns if header_key(one.name) in verbatim}
    values = convert(path, [one for one in columns if one.name not in written], separator, decimal)
    frame = pd.DataFrame(values | written, columns=[one.name for one in columns])
    frame.index = pd.Index([row.line for row in body], name="line")
    return columns, frame


def _columns(path: Path, header: Row, body: list[Row]) -> list[Column]:
    """The columns that have a name or a value."""
    names = [unicodedata.normalize("NFC", unguarded(cell)) for cell in header.cells[: header.width]]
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
    return [Column(name, {row.line: unguarded(row.cells[i]) for row in body}) for name, i in positions.items()]
