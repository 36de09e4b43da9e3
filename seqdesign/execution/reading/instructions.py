"""PEST's instruction files, which say how to walk forward through any text to the numbers in it.

As in pyEMU, markers ignore case, and a comma counts as a blank.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from seqdesign.errors import InputError
from seqdesign.execution.reading.numbers import number, was_a_number
from seqdesign.simulator.alignment import Damaged
from seqdesign.tables.text import read_lines

BLANKS = " \t,"
_STEP = re.compile(
    r"(?P<kind>[lt])(?P<a>\d+)|w|!(?P<word>[^!]+)!|(?:\[(?P<fixed>.+)\]|\((?P<near>.+)\))(?P<from>\d+):(?P<to>\d+)"
)


@dataclass(frozen=True)
class Step:
    kind: str  # "l", "t", "w", "marker", or how a number is found: "word", "fixed" or "near"
    text: str = ""  # the marker, or the observation's name
    start: int = 0  # or how many lines
    end: int = 0


@dataclass(frozen=True)
class Instructions:
    title: str
    lines: dict[int, list[Step]]  # by the line that each begins on

    @classmethod
    def read(cls, path: Path) -> Instructions:
        first, *rest = (line.lower() for line in read_lines(path))
        if not (found := re.fullmatch(r"\s*[pj]if\s+([^\w\s\[\]()!:&])\s*", first)):
            raise InputError(f'{path}, line 1, should be "pif" and the markers\' delimiter, as in: pif ~')
        lines: dict[int, list[Step]] = {}
        for i, line in enumerate(rest, 2):
            where, going_on = f"{path}, line {i},", line.lstrip().startswith("&")
            if steps := _steps(line.lstrip().removeprefix("&"), found[1], where):
                if not (lines if going_on else steps[0].kind in ("l", "marker")):
                    raise InputError(f"{where} must begin with a line advance, such as l1, or with a marker.")
                lines.setdefault(max(lines) if going_on else i, []).extend(steps)
        made = cls(path.name, lines)
        check_once(made.names, str(path))
        return made

    @property
    def names(self) -> list[str]:
        steps = (step for steps in self.lines.values() for step in steps)
        return [step.text for step in steps if step.kind in ("word", "fixed", "near") and step.text != "dum"]

    def applied(self, path: Path) -> dict[str, float]:
        """Each observation, by its name in lower case. Columns count bytes, as in the program that wrote them."""
        data = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
        wide = data[:2] in (b"\xff\xfe", b"\xfe\xff")
        walk = _Walk(path.name, read_lines(path) if wide else re.split(r"\r*\n|\r", data.decode("latin-1")))
        for line, steps in self.lines.items():
            walk.follow(steps, f"line {line} of {self.title}")
        return walk.values


def check_once(names: Sequence[str], title: str) -> None:
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise InputError(f'{title} reads "{name}" twice; an observation has one place.')
        seen.add(name)


def _steps(line: str, delimiter: str, where: str) -> list[Step]:
    parts, steps = line.split(delimiter), []
    if len(parts) % 2 == 0 or not all(parts[1::2]):
        raise InputError(f"{where} has a marker that is empty, or is not closed by {delimiter}.")
    for i, part in enumerate(parts):
        for word in [] if i % 2 else re.findall(r"![^!\s]*!|\S+", part):
            if (
                not (found := _STEP.fullmatch(word))
                or found["a"] == "0"
                or not 0 < int(found["from"] or 1) <= int(found["to"] or 1)
            ):
                raise InputError(f'{where} has "{word}", which is not an instruction.')
            kind = next((key for key in ("word", "fixed", "near") if found[key]), None)
            if kind is None:
                steps.append(Step(found["kind"] or "w", "", int(found["a"] or 0)))
            else:
                steps.append(Step(kind, found[kind].strip(), int(found["from"] or 1) - 1, int(found["to"] or 0)))
        steps += [Step("marker", part)] * (i % 2)
    return steps


class _Walk:
    """A cursor in a result file. It rests after the last character that was dealt with."""

    def __init__(self, title: str, lines: list[str]) -> None:
        self._title, self._open = title, bool(lines[-1])
        self._lines = [
            re.sub("[A-Z]+", lambda found: found[0].lower(), line) for line in lines[: None if self._open else -1]
        ]
        self._row, self._column, self._source = -1, 0, ""
        self.values: dict[str, float] = {}

    def follow(self, steps: list[Step], source: str) -> None:
        self._source, leading = source, next((i for i, step in enumerate(steps) if step.kind != "marker"), len(steps))
        if leading:
            self._search([step.text for step in steps[:leading]])
        for step, after in zip(steps[leading:], [*steps[leading + 1 :], None], strict=False):
            if step.kind == "l":
                self._row, self._column = self._row + step.start, 0
                if self._row >= len(self._lines):
                    raise self._lost(f"ends at line {len(self._lines)}, too soon")
            elif step.kind == "t":
                self._column = step.start
            elif step.kind == "w":
                found = re.compile(f"[^{BLANKS}]*[{BLANKS}]+(?=[^{BLANKS}])").match(self._line, self._column)
                self._column = found.end() if found else self._short("a further word")
            elif step.kind == "marker":
                end = _past(self._line, [step.text], self._column)
                self._column = self._short(f'"{step.text}"') if end is None else end
            else:
                self._read(step, after)

    @property
    def _line(self) -> str:
        return self._lines[self._row]

    def _search(self, markers: list[str]) -> None:
        """The next line that has them all, in order."""
        for row in range(self._row + 1, len(self._lines)):
            if (end := _past(self._lines[row], markers, 0)) is not None:
                self._row, self._column = row, end
                return
        raise self._lost(f'has no line with "{" ... ".join(markers)}" after line {self._row + 1}')

    def _read(self, step: Step, after: Step | None) -> None:
        line, start, end = self._line, step.start, step.end
        if step.kind != "fixed":
            start = self._column if step.kind == "word" else max(start, self._column)
            while (
                step.kind == "near"
                and self._column < start < len(line)
                and not set(line[start - 1 : start + 1]) & set(BLANKS)
            ):
                start -= 1
            found = re.compile(f"[{BLANKS}]*([^{BLANKS}]+)").match(line, start)
            if not found or (step.kind == "near" and found.start(1) >= end):
                self._short(f'a value for "{step.text}"')
            assert found is not None
            start, end = found.span(1)
            if (
                after is not None
                and after.kind == "marker"
                and start < (stop := line.find(after.text, start + 1)) < end
            ):
                end = stop
        elif end > len(line) and self._open and self._row == len(self._lines) - 1:
            self._short(f'all the columns of "{step.text}"')
        text, self._column = line[start:end].strip(BLANKS), end
        if step.text == "dum":
            # Two numbers that have run together would shift all that follows them.
            if step.kind == "word" and number(text) is None and re.search(r"\.\d+-\d+\.", text):
                self._short(f"a number in {text!r}")
            return
        if (value := number(text)) is None:
            kind = Damaged if was_a_number(text) or self.values else InputError
            raise kind(f'{self._title}, line {self._row + 1}, has {text!r} where {self._source} reads "{step.text}".')
        self.values[step.text] = value

    def _short(self, what: str) -> int:
        raise self._lost(f"line {self._row + 1}, lacks {what}", ",")

    def _lost(self, how: str, comma: str = "") -> InputError:
        """Once a number has been found, the instructions do fit this kind of file, and it is the run that fell
        short."""
        return (Damaged if self.values else InputError)(f"{self._title}{comma} {how}, for {self._source}.")


def _past(line: str, markers: list[str], column: int) -> int | None:
    for marker in markers:
        forms = marker, marker.encode().decode("latin-1")  # a result may be in UTF-8, or in a code page
        if not (ends := [at + len(form) for form in forms if (at := line.find(form, column)) >= 0]):
            return None
        column = min(ends)
    return column
