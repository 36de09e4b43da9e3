"""From a sheet of a workbook to rows of cells."""

from __future__ import annotations

import io
import math
import re
import zipfile
from collections.abc import Collection
from decimal import Decimal
from pathlib import Path
from typing import Any

from python_calamine import CalamineWorkbook

from seqdesign.errors import InputError, counted, listed, suggestion
from seqdesign.tables.cells import is_missing
from seqdesign.tables.error_cells import column_number, error_cells
from seqdesign.tables.rows import Row

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
MOST_CELLS = 20_000_000  # in the rectangle that holds a sheet's cells, all of which is unpacked


def sheet_rows(path: Path, data: bytes, sheet: str | int | None, doubts: list[str]) -> list[Row]:
    """The rows that are not empty, of the sheet with that name or number; by default, of the only one with a table.

    A cell whose formula gave no value is empty, and a sentence about it is added to `doubts`.
    """
    try:
        _check_extent(path, data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = book.sheet_names if sheet is None else [_named(path, book.sheet_names, sheet)]
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
        rows = {name: _rows(values) for name, values in sheets.items()}
        if (name := _with_the_table(path, rows)) is None:
            return []
        errors = error_cells(data, name)
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in the library is no Exception
        raise InputError(
            f"{path} is not a workbook that can be read ({error}). Save it again, without a password, or as CSV."
        ) from None
    if faulty := [cell for cell in errors if not is_missing(cell.error)]:  # #N/A is how a sheet says "no value"
        more = f", and {counted(len(faulty) - 1, 'more such cell')}" * (len(faulty) > 1)
        doubts.append(
            f"{path.name} has {faulty[0].error} in the cell {faulty[0].address}{more}. Such a cell is taken as empty. "
            "Mend or clear it, and save the workbook again."
        )
    return _rows(sheets[name], {cell[:2] for cell in errors}) if errors else rows[name]


def _with_the_table(path: Path, sheets: dict[str, list[Row]]) -> str | None:
    """The name of the only sheet that holds a table, or None if all are empty."""
    filled = [name for name, rows in sheets.items() if rows]
    tables = [name for name in filled if sum(bool(row.numbers) for row in sheets[name]) > 1] or filled
    if len(tables) > 1:
        raise InputError(f'{path} has tables on the sheets {listed(tables)}. Set sheet to one, as in "{tables[0]}".')
    return tables[0] if tables else None


def _named(path: Path, names: list[str], sheet: str | int) -> str:
    wanted = str(sheet).strip().casefold()
    found = [name for name in names if name.strip().casefold() == wanted]
    found += [name for number, name in enumerate(names, 1) if str(number) == wanted]
    if not found:
        raise InputError(f"{path} has no sheet {sheet!r}; it has {listed(names)}.{suggestion(sheet, names)}")
    return found[0]


def _check_extent(path: Path, data: bytes) -> None:
    if not data.startswith(SIGNATURES[0]):
        return
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for member in archive.infolist():
            with archive.open(member) as part:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', part.read(4096))
            columns = column_number(corner[1].decode()) if corner else 0
            if member.file_size > 50 * MOST_CELLS or (corner and columns * int(corner[2]) > MOST_CELLS):
                raise InputError(
                    f"{path} has a sheet that spans over {MOST_CELLS:,} cells. Copy the table to a new workbook, or "
                    "save it as CSV."
                )


def _rows(values: list[list[Any]], errors: Collection[tuple[int, int]] = ()) -> list[Row]:
    """The cells at the (row, column) of `errors` are made empty, since some programs save an error as a zero."""
    rows = []
    for line, row in enumerate(values, 1):
        cells = ["" if (line - 1, column) in errors else _text(value) for column, value in enumerate(row)]
        if any(cells):
            comment = cells[0].startswith("# ")
            rows.append(Row(line, [cells[0][2:], *cells[1:]] if comment else cells, comment))
    return rows


def _text(value: Any) -> str:
    """A number is spelled without a decimal mark, so that it says nothing of how text such as 1,234 is meant."""
    if not isinstance(value, float) or not math.isfinite(value):
        return " ".join(str(value).split())
    if value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    sign, digits, exponent = Decimal(repr(value)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
