"""The syntax of PEST's instruction files: from a file to its steps."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path

from seqdesign.errors import InputError
from seqdesign.execution.reading.pest_text import byte_lines, text_lines

_HEADER = re.compile(r"\s*[pj]if\s+([^\w\s\[\]()!:&])\s*", re.IGNORECASE)
_STEP = re.compile(
    r"(?P<kind>[lt])(?P<a>\d+)|w|!(?P<word>[^!]+)!|(?:\[(?P<fixed>.+)\]|\((?P<near>.+)\))(?P<from>\d+):(?P<to>\d+)"
)
READS = ("word", "fixed", "near")


@dataclass(frozen=True)
class Step:
    """One instruction. Journals hold a digest of its ``repr``, so that must not change.

    Attributes:
        kind: ``"l"``, ``"t"``, ``"w"`` or ``"marker"``; or one of `READS`, for the three ways to find a number.
        text: The marker or the observation's name, in lower case.
        start: A number of lines, or a column.
        end: The last column of an observation.
        spellings: The marker as it is written, and then its bytes in each likely encoding, as Latin-1 characters.
    """

    kind: str
    text: str = ""
    start: int = 0
    end: int = 0
    spellings: tuple[str, ...] = field(default=(), repr=False)


def read_steps(path: Path) -> dict[int, list[Step]]:
    """The steps of each line of instructions, by the number of the line that it begins on."""
    texts = text_lines(path)
    top = next((i for i, text in enumerate(texts) if text.strip()), 0)
    if not (header := _HEADER.fullmatch(texts[top])):
        raise InputError(f'{path}, line {top + 1}, should be "pif" and the markers\' delimiter, as in: pif ~')
    data = path.read_bytes()
    raw_lines = byte_lines(data) if b"\0" not in data else []
    lines: dict[int, list[Step]] = {}
    for i, text in enumerate(texts[top + 1 :], top + 2):
        where, continues = f"{path}, line {i},", text.lstrip().startswith("&")
        raw_markers = raw_lines[i - 1].split(header[1])[1::2] if i <= len(raw_lines) else []
        if steps := _steps(text.lstrip().removeprefix("&"), header[1], raw_markers, where):
            if not (lines if continues else steps[0].kind in ("l", "marker")):
                raise InputError(f"{where} must begin with a line advance, such as l1, or with a marker.")
            lines.setdefault(next(reversed(lines)) if continues else i, []).extend(steps)
    return lines


def _steps(line: str, delimiter: str, raw_markers: list[str], where: str) -> list[Step]:
    """`raw_markers` are the line's markers in the file's own encoding, which is probably the result's too."""
    mark, steps, raw = re.escape(delimiter), list[Step](), iter(raw_markers)
    for word in re.findall(rf"{mark}[^{mark}]*{mark}?|![^!\s{mark}]*!|[^\s{mark}]+", line):
        if word.startswith(delimiter):
            if len(word) < 3 or not word.endswith(delimiter):
                raise InputError(f"{where} has a marker that is empty, or is not closed by {delimiter}.")
            marker = word[1:-1]
            spellings = dict.fromkeys([marker, marker.encode().decode("latin-1"), next(raw, "") or marker])
            steps.append(Step("marker", marker.lower(), spellings=tuple(spellings)))
        elif word.startswith("#"):  # the rest is a comment
            break
        elif (step := _step(word.lower())) is None:
            raise InputError(f'{where} has "{word}", which is not an instruction.')
        else:
            steps.append(step)
    return steps


def _step(word: str) -> Step | None:
    if not (found := _STEP.fullmatch(word)):
        return None
    if (kind := next((key for key in READS if found[key]), None)) is None:
        return Step(found["kind"] or "w", "", int(found["a"] or 0)) if int(found["a"] or 1) else None
    first, last = int(found["from"] or 1), int(found["to"] or 0)
    return Step(kind, found[kind].strip(), first - 1, last) if kind == "word" or 0 < first <= last else None
