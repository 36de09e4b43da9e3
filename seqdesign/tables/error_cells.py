"""The cells of a workbook whose formulas gave no value. The library that reads the values shows them as empty."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

import xlrd

UNCALCULATED = "a formula with no saved value"


class ErrorCell(NamedTuple):
    row: int  # from zero
    column: int
    error: str

    @property
    def address(self) -> str:
        return xlrd.cellname(self.row, self.column)


def error_cells(data: bytes, sheet: str) -> list[ErrorCell]:
    """Those of one sheet of an xls, xlsx or ods file."""
    if data.startswith(xlrd.compdoc.SIGNATURE):
        return list(_of_xls(data, sheet))
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "content.xml" in archive.namelist():
            return list(_of_ods(archive.read("content.xml"), sheet))
        return list(_of_xlsx(archive, sheet)) if "xl/workbook.xml" in archive.namelist() else []


def column_number(letters: str) -> int:
    """1 for A, and 27 for AA."""
    return sum((ord(letter) - 64) * 26**power for power, letter in enumerate(reversed(letters)))


def _of_xls(data: bytes, sheet: str) -> Iterator[ErrorCell]:
    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), on_demand=True, ragged_rows=True)
    for row, cells in enumerate(book.sheet_by_name(sheet).get_rows()):
        for column, cell in enumerate(cells):
            if cell.ctype == xlrd.XL_CELL_ERROR:
                yield ErrorCell(row, column, xlrd.error_text_from_code.get(cell.value, "an error"))


def _of_xlsx(archive: zipfile.ZipFile, sheet: str) -> Iterator[ErrorCell]:
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    link = next(_attribute(one, "id") for one in sheets if one.get("name") == sheet)
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(one.get("Target", "") for one in links if one.get("Id") == link)
    content = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    if not re.search(rb"""t=["']e["']|[<:]f[ >]""", content):  # most sheets of measurements need no parsing
        return
    row = -1
    for element in _elements(content, "row"):
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element.iterfind("{*}c"):
            column = column_number(cell.get("r", "").rstrip("0123456789")) - 1 if cell.get("r") else column + 1
            value = cell.findtext("{*}v")
            if cell.get("t") == "e":
                yield ErrorCell(row, column, value or "an error")
            elif cell.find("{*}f") is not None and not value and cell.get("t", "n") == "n":
                yield ErrorCell(row, column, UNCALCULATED)
        element.clear()


def _of_ods(content: bytes, sheet: str) -> Iterator[ErrorCell]:
    if b'value-type="error"' not in content:
        return
    table = next(one for one in _elements(content, "table") if _attribute(one, "name") == sheet)
    row = 0
    for element in table.iterfind(".//{*}table-row"):
        rows, column = int(_attribute(element, "number-rows-repeated") or 1), 0
        for cell in element:
            columns = int(_attribute(cell, "number-columns-repeated") or 1)
            if any(key.endswith("}value-type") and value == "error" for key, value in cell.items()):
                error = cell.findtext("{*}p") or "an error"
                yield from (ErrorCell(row + i, column + j, error) for i in range(rows) for j in range(columns))
            column += columns
        row += rows


def _elements(content: bytes, name: str) -> Iterator[ElementTree.Element]:
    """The elements of this name, in any namespace, each as soon as it has been parsed."""
    return (one for _, one in ElementTree.iterparse(io.BytesIO(content)) if one.tag.rpartition("}")[2] == name)


def _attribute(element: ElementTree.Element, name: str) -> str | None:
    """The attribute of this name, in any namespace."""
    return next((value for key, value in element.items() if key.rpartition("}")[2] == name), None)
