"""A PEST control file, in its classic form or with keywords and external tables."""

from __future__ import annotations

import contextlib
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from seqdesign.cli.pest_tables import Columns, Row, classic_row, external_line, external_rows, words
from seqdesign.errors import InputError
from seqdesign.execution.reading.pest_text import text_lines

# The sections that describe the model and the measurements. Each may also be "external".
CARRIED = (
    "parameter data",
    "observation data",
    "observation groups",
    "model command line",
    "model input/output",
    "model input",
    "model output",
)
# The sections that steer PEST's own search.
SEARCH = (
    "control data keyword",
    "control data",
    "automatic user intervention",
    "singular value decomposition",
    "lsqr",
    "sensitivity reuse",
    "svd assist",
    "parameter groups",
    "derivatives command line",
    "predictive analysis",
    "regularisation",
    "regularization",
    "pareto",
)
PRIOR = "prior information"

_TOKEN = re.compile(r"""(?:"[^"]*"|'[^']*'|\S)+""")


@dataclass
class Control:
    """A control file, without its comments.

    Attributes:
        sections: Each section's lines, with their numbers.
        options: PEST++'s options, from lines that begin with ``++`` or from keywords. Their names are in lower case.
    """

    path: Path
    sections: dict[str, list[tuple[int, str]]] = field(default_factory=dict)
    options: dict[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> Control:
        lines = [(i, line) for i, text in enumerate(text_lines(path), 1) if (line := _uncommented(text))]
        if not lines or not lines[0][1].lower().startswith("pcf"):
            raise InputError(f'{path} is not a PEST control file, whose first line is "pcf".')
        control, own = cls(path), list[tuple[int, str]]()
        for i, line in lines[1:]:
            if line.startswith("++"):
                options = re.findall(r"(\w+)\s*\(([^)]*)\)", line)
                control.options |= {key.lower(): value.strip("'\" ") for key, value in options}
            elif line.startswith("*"):
                own = control.sections.setdefault(_section(line), [])
            else:
                own.append((i, line))
        for key, *values in map(words, control.lines("control data keyword")):
            control.options[key.lower()] = " ".join(values)
        return control

    @property
    def mode(self) -> str:
        """PESTMODE, such as ``estimation`` or ``regularisation``."""
        classic = " ".join(self.lines("control data")[:1]).split()[1:2]
        return (classic[0] if classic else self.options.get("pestmode", "estimation")).lower()

    @property
    def external_files(self) -> list[Path]:
        """The tables that it names."""
        sections = (name for name in self.sections if name.endswith(" external"))
        return [self.file(words(line)[0]) for name in sections for line in self.lines(name)]

    def lines(self, section: str) -> list[str]:
        return [line for _, line in self.sections.get(section, ())]

    def is_on(self, option: str) -> bool:
        return self.options.get(option, "").lower() in ("true", "t", "1")

    def rows(self, section: str, columns: Columns) -> list[Row]:
        """The section's own lines, and the rows of the external tables that it names."""
        found = [classic_row(line, f"{self.path}, line {i},", columns) for i, line in self.sections.get(section, ())]
        for i, line in self.sections.get(f"{section} external", ()):
            where = f"{self.path}, line {i},"
            name, separator, missing = external_line(line, where)
            found += external_rows(self.existing(name, where), separator, missing, columns)
        return found

    def file(self, name: str) -> Path:
        """The path that a name in the control file means. It may have been written on Windows, in any case."""
        path = self.path.parent
        for part in Path(name.replace("\\", "/")).parts:
            if not os.path.exists(path / part):
                with contextlib.suppress(OSError, ValueError):
                    (part,) = (one for one in os.listdir(path) if one.casefold() == part.casefold())
            path /= part
        return path

    def existing(self, name: str, where: str) -> Path:
        if not (path := self.file(name)).is_file():
            raise InputError(f"{where} names {name}, and there is no such file (looked for {path.absolute()}).")
        return path


def _uncommented(line: str) -> str:
    """A comment begins with a word that begins with #, outside quotes."""
    comment = next((token for token in _TOKEN.finditer(line) if token[0].startswith("#")), None)
    return (line[: comment.start()] if comment else line).strip()


def _section(header: str) -> str:
    """The usual name of the section that a line such as ``* Model Input / Output`` begins."""
    letters = re.sub("[^a-z]", "", header.lower())
    for name in *CARRIED, *SEARCH, PRIOR:
        if letters.startswith(own := re.sub("[^a-z]", "", name)):
            return name + " external" * letters.removeprefix(own).startswith("external")
    return " ".join(header.strip("*").split())
