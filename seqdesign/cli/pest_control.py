"""A PEST control file, in its classic form or with keywords and external tables."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from seqdesign.errors import InputError
from seqdesign.execution.command import split
from seqdesign.execution.reading.numbers import number
from seqdesign.tables.text import read_lines

COLUMNS = {
    "parameter data": (
        "parnme",
        "partrans",
        "parchglim",
        "parval1",
        "parlbnd",
        "parubnd",
        "pargp",
        "scale",
        "offset",
        "dercom",
    ),
    "observation data": ("obsnme", "obsval", "weight", "obgnme"),
}


@dataclass(frozen=True)
class Row:
    where: str
    cells: dict[str, str]

    def text(self, key: str, default: str | None = None) -> str:
        if (found := self.cells.get(key) or default) is None:
            raise InputError(f"{self.where} lacks its {key.upper()}.")
        return found

    def number(self, key: str, default: str | None = None) -> float:
        if (found := number(self.text(key, default))) is None or found - found != 0:
            raise InputError(f"{self.where} has {self.cells[key]!r} for {key.upper()}, which is not a number.")
        return found


@dataclass
class Control:
    path: Path
    sections: dict[str, list[tuple[int, str]]] = field(default_factory=dict)  # each one's lines, with their numbers
    options: list[str] = field(default_factory=list)  # PEST++'s

    @classmethod
    def read(cls, path: Path) -> Control:
        lines = [
            (i, line) for i, text in enumerate(read_lines(path), 1) if (line := re.sub(r"(^|\s)#.*", "", text).strip())
        ]
        if not lines or not lines[0][1].lower().startswith("pcf"):
            raise InputError(f'{path} is not a PEST control file, whose first line is "pcf".')
        control, own = cls(path), list[tuple[int, str]]()
        for i, line in lines[1:]:
            if line.startswith("++"):
                control.options += re.findall(r"(\w+)\s*\(", line)
            elif line.startswith("*"):
                own = control.sections.setdefault(" ".join(line[1:].lower().split()), [])
            else:
                own.append((i, line))
        return control

    def rows(self, section: str, columns: tuple[str, ...] | None = None) -> list[Row]:
        """Its own lines, and those of the tables that it names."""
        found = []
        for i, line in self.sections.get(section, ()):
            try:
                cells = split(line.replace("'", '"'), posix=False)
            except ValueError:
                raise InputError(f"{self.path}, line {i}, opens a quote that it does not close.") from None
            found.append(Row(f"{self.path}, line {i},", dict(zip(columns or COLUMNS[section], cells, strict=False))))
        for i, line in self.sections.get(f"{section} external", ()):
            name, *options = split(line, posix=False)
            separator = dict(one.partition("=")[::2] for one in options).get("sep", ",")
            try:
                table = pd.read_csv(
                    self.file(name), sep=r"\s+" if separator == "w" else separator, dtype=str, keep_default_na=False
                )
            except (OSError, ValueError) as error:
                raise InputError(f"{self.path}, line {i}, names {name}, which cannot be read: {error}") from None
            for line_number, cells in enumerate(table.to_numpy().tolist(), 2):
                named = {key.strip().lower(): cell.strip() for key, cell in zip(table.columns, cells, strict=True)}
                found.append(Row(f"{name}, line {line_number},", named))
        return found

    def file(self, name: str) -> Path:
        return self.path.parent / name.replace("\\", "/")
