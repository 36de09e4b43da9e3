"""PEST's instruction files, which say how to walk forward through any text to the numbers in it.

PEST++ and pyEMU follow them differently. PEST++'s reading comes first, and a looser one serves where it finds nothing.
If the two give different numbers, there is a warning.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from seqdesign.errors import InputError, InputWarning
from seqdesign.execution.reading.pest_text import byte_lines
from seqdesign.execution.reading.steps import READS, Step, read_steps
from seqdesign.execution.reading.walk import Dialect, ResultText, Walk
from seqdesign.tables.text import read_lines

PESTPP = Dialect("exact", " \t", repeats=True, cuts_words=False)
FALLBACKS = Dialect("exact first", " \t"), Dialect("exact first", " \t,")
LOOSEST = Dialect("any", " \t,")

_LOOSELY = "if markers ignore case and may end a word, and w stops at commas"
_REMEDY = (
    "Make the instructions say one thing: give each marker enough text, in the result's own case, and pass a comma "
    "with a marker."
)


@dataclass(frozen=True)
class Instructions:
    """One instruction file. `lines` holds its steps, by the number of the line that they begin on."""

    title: str
    lines: dict[int, list[Step]]

    @classmethod
    def read(cls, path: Path) -> Instructions:
        made = cls(path.name, read_steps(path))
        check_once(made.names, str(path))
        return made

    @property
    def names(self) -> list[str]:
        steps = (step for steps in self.lines.values() for step in steps)
        return [step.text for step in steps if step.kind in READS and step.text != "dum"]

    def applied(self, path: Path, doubts: list[str] | None = None) -> dict[str, float]:
        """Each observation in a result file, by its name in lower case.

        A warning is added to `doubts` if those are given, and is otherwise issued at once.
        """
        data = path.read_bytes()
        is_wide = data[:2] in (b"\xff\xfe", b"\xfe\xff")
        result = ResultText(path.name, read_lines(path) if is_wide else byte_lines(data))
        chosen, loose = self._preferred(result), Walk(result, self.lines, self.title, LOOSEST)
        if chosen.error is not None:
            if loose.error is None:
                raise type(chosen.error)(f"{chosen.error} The instructions would fit {_LOOSELY}. {_REMEDY}")
            raise chosen.error
        if doubt := self._doubt(chosen, loose, path.name):
            if doubts is None:
                warnings.warn(doubt, InputWarning, stacklevel=2)
            else:
                doubts.append(doubt)
        return chosen.values

    def _preferred(self, result: ResultText) -> Walk:
        """The first walk that reaches the end. If there is none, the one whose error says most."""
        walks = []
        for dialect in PESTPP, *FALLBACKS:
            walk = Walk(result, self.lines, self.title, dialect)
            # A damaged number must fail the run. Another dialect might read its neighbour.
            if walk.error is None or walk.met_damage:
                return walk
            if not walk.repeated:
                walks.append(walk)
        return max(reversed(walks), key=lambda walk: len(walk.values))

    def _doubt(self, chosen: Walk, loose: Walk, result: str) -> str:
        """A warning, or an empty string. It quotes no values, so that every run gives the same one."""
        for name, value in chosen.values.items() if loose.error is None else ():
            other = loose.values[name]
            if value != other and not (math.isnan(value) and math.isnan(other)):
                return (
                    f'{self.title} can read "{name}" from {result} in two ways. The number that is used is in line '
                    f"{chosen.places[name]}, where PEST++'s rules lead. Another would be read {_LOOSELY}. {_REMEDY} "
                    "If earlier runs hold the other number, withdraw them."
                )
        if chosen.repeated:
            return (
                f"In {result}, a marker is not on the line that {chosen.repeated} leads to. Those instructions are "
                "repeated until it is found, as in PEST++. To search for a marker, begin the line with it."
            )
        return ""


def check_once(names: Sequence[str], title: str) -> None:
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise InputError(f'{title} reads "{name}" twice; an observation has one place.')
        seen.add(name)
