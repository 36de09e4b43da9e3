"""The rows of a PEST control file's tables, whether they stand in the file itself or in external files."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from seqdesign.errors import InputError, listed
from seqdesign.execution.reading.numbers import number
from seqdesign.execution.reading.pest_text import text_lines
from seqdesign.tables.cells import is_missing
from seqdesign.tables.rows import WHITESPACE, split_rows

# The columns of each table, in the order of a classic line, with the other header that PEST++ accepts for each.
Columns = Mapping[str, str | None]
PARAMETERS: Columns = {
    "parnme": "name",
    "partrans": "transform",
    "parchglim": "change_limit",
    "parval1": "value",
    "parlbnd": "lower_bound",
    "parubnd": "upper_bound",
    "pargp": "group",
    "scale": None,
    "offset": None,
    "dercom": None,
}
OBSERVATIONS: Columns = {"obsnme": "name", "obsval": "value", "weight": None, "obgnme": "group"}
FILE_PAIRS: Columns = {"pest_file": None, "model_file": None}

# A quote groups words only if it encloses them whole, so that a name may hold an apostrophe.
_WORD = re.compile(r"""(?:"([^"]*)"|'([^']*)')(?!\S)|(\S+)""")
_OPTION = re.compile(r"""\s*(\w+)(?:\s*=\s*|\s+)("[^"]*"|'[^']*'|\S+)""")
_SEPARATORS = {"w": WHITESPACE, "\\t": "\t", "tab": "\t"}


@dataclass(frozen=True)
class Row:
    """One row's cells, by PEST's names for the columns. A missing value is an empty string."""

    where: str
    cells: dict[str, str]

    def text(self, key: str, default: str | None = None) -> str:
        if (found := self.cells.get(key) or default) is None:
            raise InputError(f"{self.where} lacks its {key.upper()}. Give it a value.")
        return found

    def number(self, key: str, default: str | None = None) -> float:
        text = self.text(key) if default is None or self.has(key) else default
        if (found := number(text)) is None or not math.isfinite(found):
            raise InputError(f"{self.where} has {text!r} for {key.upper()}; give a number such as 1234.5 or 1.2e3.")
        return found

    def has(self, key: str) -> bool:
        """Whether a column that is optional has a value here."""
        return not is_missing(self.cells.get(key, ""))

    def optional_number(self, key: str) -> float | None:
        """None unless the cell holds a finite number."""
        found = number(self.cells.get(key, ""))
        return found if found is not None and math.isfinite(found) else None


def words(line: str) -> list[str]:
    """The words of a control file's line, without their quotes."""
    return ["".join(groups) for groups in _WORD.findall(line)]


def classic_row(line: str, where: str, columns: Columns) -> Row:
    """A line of a table in the control file. PEST also takes commas between values, but PEST++ has them in names."""
    cells = words(line)
    if len(cells) == 1 or any(cell.endswith(",") for cell in cells[1:]):
        cells = words(line.replace(",", " "))
    return Row(where, dict(zip(columns, cells, strict=False)))


def external_line(line: str, where: str) -> tuple[str, str, str | None]:
    """From a line such as ``heads.dat sep w``: the table's file, its separator, and its mark for a missing value."""
    first = _WORD.match(line)
    assert first is not None
    name, rest = words(first[0])[0], line[first.end() :]
    options = {key.lower().removesuffix("s"): words(value)[0] for key, value in _OPTION.findall(rest)}
    separator = options.pop("sep", ",")
    separator, missing = _SEPARATORS.get(separator.lower(), separator), options.pop("missing_value", None)
    if options or _OPTION.sub("", rest).strip() or len(separator) != 1 or separator == '"':
        raise InputError(
            f'{where} has "{rest.strip()}" after {name}. Give only "sep" with one character or w, and "missing_values" '
            "with a word. Put a file's name in quotes if it has a space."
        )
    return name, separator, missing


def external_rows(path: Path, separator: str, missing: str | None, columns: Columns) -> list[Row]:
    """An external table's rows. If the stated separator gives no table, as after a spreadsheet, others are tried."""
    lines = ["" if line.lstrip().startswith("#") else line.replace("\xa0", " ") for line in text_lines(path)]
    errors = []
    for candidate in dict.fromkeys([separator, ",", ";", "\t", WHITESPACE]):
        try:
            if (rows := _rows(path, lines, candidate, missing, columns)) is not None:
                return rows
        except InputError as error:
            errors.append(error)
    needed = listed(name for name in next(iter(columns.items())) if name).replace(" and ", " or ")
    raise errors[0] if errors else InputError(f"{path} has no header with a column {needed}. Name its columns.")


def _rows(path: Path, lines: list[str], separator: str, missing: str | None, columns: Columns) -> list[Row] | None:
    """None if this separator gives no header."""
    key, rows = next(iter(columns)), iter(split_rows(path, lines, separator))
    for header in rows:
        names = _names(header.cells[: header.width], columns)
        if key in names and len(set(names) & set(columns)) > 1:
            break
    else:
        return None
    found = []
    for row in rows:
        where = f"{path}, line {row.line},"
        # Between blanks, nothing shows which cell has been left out.
        if row.width > len(names) or (separator == WHITESPACE and row.width < len(names)):
            raise InputError(
                f"{where} has {row.width} values, and its header has {len(names)}. Put a value that holds the "
                "separator in quotes. Between blanks, write a word such as nan for a missing value."
            )
        cells: dict[str, str] = {}
        for name, cell in zip(names, row.cells, strict=False):
            cells.setdefault(name, "" if name != key and _is_marked(cell, missing) else cell)
        found.append(Row(where, cells))
    return found


def _names(headers: list[str], columns: Columns) -> list[str]:
    """The headers as PEST++ spells them. An alias is replaced by PEST's own name, unless that is there too."""
    headers = [re.sub(r"[ -]+", "_", header.lower()) for header in headers]
    formal = {alias: name for name, alias in columns.items() if name not in headers}
    return [formal.get(header, header) for header in headers]


def _is_marked(cell: str, missing: str | None) -> bool:
    if missing is None:
        return False
    return cell.lower() == missing.lower() or (number(cell) is not None and number(cell) == number(missing))
