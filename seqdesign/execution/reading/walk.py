"""One pass through a result file, following PEST's instructions under the rules of one dialect."""

from __future__ import annotations

import bisect
import itertools
import re
import string
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, NoReturn

from seqdesign.errors import InputError
from seqdesign.execution.reading.numbers import number, was_a_number
from seqdesign.execution.reading.steps import READS, Step
from seqdesign.simulator.alignment import Damaged

SEPARATORS = " \t,"  # what ends a number, in every dialect
_WORD = re.compile(f"[{SEPARATORS}]*([^{SEPARATORS}]+)")
_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


@dataclass(frozen=True)
class Dialect:
    """The points on which the programs that read instruction files differ.

    Attributes:
        case: Whether a marker matches only its exact case, its exact case before any other, or any case.
        blanks: The characters that ``w`` looks for.
        repeats: Whether a line such as ``l1 ~text~`` is followed again if the marker is not where it leads.
        cuts_words: Whether a marker inside a word always ends the observation before it. Otherwise it does so only if
            the whole word cannot be read.
    """

    case: Literal["exact", "exact first", "any"]
    blanks: str
    repeats: bool = False
    cuts_words: bool = True


class Span(NamedTuple):
    start: int
    end: int


class ResultText:
    """A result file, as lines and as one text in which to search."""

    def __init__(self, title: str, lines: list[str]) -> None:
        self.title = title
        self.ends_mid_line = bool(lines[-1])
        self.lines = lines if self.ends_mid_line else lines[:-1]
        self.exact = "\n".join(self.lines)
        self.folded = self.exact.translate(_LOWER)
        self.starts = [0, *itertools.accumulate(len(line) + 1 for line in self.lines)]

    def row_at(self, offset: int) -> int:
        return bisect.bisect_right(self.starts, offset) - 1

    def find(self, marker: Step, exact: bool, start: int, stop: int | None = None) -> Span | None:
        """The marker's first match between two offsets, or None."""
        text, forms = self.exact, marker.spellings
        if not exact:
            folded = (form.translate(_LOWER) for form in forms)
            text, forms = self.folded, tuple({*folded, marker.text, marker.text.encode().decode("latin-1")})
        spans = [Span(at, at + len(form)) for form in forms if (at := text.find(form, start, stop)) >= 0]
        return min(spans, default=None)


class Walk:
    """Follows all the instructions at once. Its cursor rests after the last character that was dealt with.

    Attributes:
        values: Each observation that was read → its value.
        places: Each of those → the line of the result that holds it.
        error: Why the walk stopped short, or None.
        met_damage: Whether it stopped at what is left of a number, such as overflow stars.
        repeated: The first line of instructions that had to be followed again, or an empty string.
    """

    def __init__(self, result: ResultText, lines: Mapping[int, list[Step]], title: str, dialect: Dialect) -> None:
        self.values: dict[str, float] = {}
        self.places: dict[str, int] = {}
        self.error: InputError | None = None
        self.met_damage, self.repeated = False, ""
        self._result, self._dialect = result, dialect
        self._past_blanks = re.compile(f"[^{dialect.blanks}]*[{dialect.blanks}]+(?=[^{dialect.blanks}])")
        self._row, self._column = -1, 0
        self._absent: set[Step] = set()  # the markers that the rest of the file lacks in their exact case
        try:
            for line, steps in lines.items():
                self._source = f"line {line} of {title}"
                while not self._follow(steps):
                    self.repeated = self.repeated or self._source
        except InputError as error:
            self.error = error

    @property
    def _line(self) -> str:
        return self._result.lines[self._row]

    def _follow(self, steps: list[Step]) -> bool:
        """Follow one line of instructions. Return False if it must be followed again, from where it has led."""
        leading = list(itertools.takewhile(lambda step: step.kind == "marker", steps))
        if leading:
            self._search(leading)
        may_repeat = self._dialect.repeats
        for step, after in itertools.pairwise([*steps[len(leading) :], None]):
            assert step is not None
            if step.kind in READS:
                self._read(step, after)
                may_repeat = False
            elif step.kind != "marker":
                self._move(step)
            elif found := self._on_line(step, self._column):
                self._column = found.end
            elif may_repeat:
                return False
            else:
                self._lacks(f'"{step.spellings[0]}"')
        return True

    def _move(self, step: Step) -> None:
        if step.kind == "l":
            self._row, self._column = self._row + step.start, 0
            if self._row >= len(self._result.lines):
                self._fail(f" ends at line {len(self._result.lines)}, too soon")
        elif step.kind == "t":
            self._column = step.start
        elif found := self._past_blanks.match(self._line, self._column):
            self._column = found.end()
        else:
            self._lacks("a further word")

    def _search(self, markers: list[Step]) -> None:
        """Go to the next line that has all the markers, in order."""
        start, case = self._result.starts[self._row + 1], self._dialect.case
        exact = [case == "exact" or (case == "exact first" and self._occurs(marker, start)) for marker in markers]
        end = self._end_of_all(markers, exact, start)
        if end is None and case == "exact first":
            end = self._end_of_all(markers, [False] * len(markers), start)
        if end is None:
            wanted = " ... ".join(marker.spellings[0] for marker in markers)
            self._fail(f' has no line with "{wanted}" after line {self._row + 1}')
        self._row = self._result.row_at(end)
        self._column = end - self._result.starts[self._row]

    def _occurs(self, marker: Step, start: int) -> bool:
        if marker not in self._absent and not self._result.find(marker, True, start):
            self._absent.add(marker)
        return marker not in self._absent

    def _end_of_all(self, markers: Sequence[Step], exact: Sequence[bool], start: int) -> int | None:
        """The offset after the last marker, in the first line from `start` on that has them all."""
        result = self._result
        while found := result.find(markers[0], exact[0], start):
            start = result.starts[result.row_at(found.start) + 1]
            for marker, is_exact in zip(markers[1:], exact[1:], strict=True):
                found = found and result.find(marker, is_exact, found.end, start)
            if found:
                return found.end
        return None

    def _on_line(self, marker: Step, column: int) -> Span | None:
        """The columns of the marker's next match on this line, or None."""
        start, stop = self._result.starts[self._row : self._row + 2]
        for exact in {"exact": [True], "exact first": [True, False], "any": [False]}[self._dialect.case]:
            if found := self._result.find(marker, exact, start + column, stop):
                return Span(found.start - start, found.end - start)
        return None

    def _read(self, step: Step, after: Step | None) -> None:
        start, end = self._columns(step) if step.kind == "fixed" else self._word(step, after)
        text, self._column = self._line[start:end].strip(SEPARATORS), end
        value = number(text)
        if step.text == "dum":
            # Two numbers that have run together would shift all that follows them.
            if step.kind == "word" and value is None and re.search(r"\.\d+-\d+\.", text):
                self.met_damage = True
                self._lacks(f"a number in {text!r}")
        elif value is None:
            self.met_damage = was_a_number(text)
            kind = Damaged if self.met_damage or self.values else InputError
            place = f"{self._result.title}, line {self._row + 1}"
            raise kind(f'{place}, has {text.lower()!r} where {self._source} reads "{step.text}".')
        else:
            self.values[step.text], self.places[step.text] = value, self._row + 1

    def _columns(self, step: Step) -> tuple[int, int]:
        cut_short = self._result.ends_mid_line and self._row == len(self._result.lines) - 1
        if cut_short and step.end > len(self._line):
            self._lacks(f'all the columns of "{step.text}"')
        return step.start, step.end

    def _word(self, step: Step, after: Step | None) -> tuple[int, int]:
        """The span of the next word, or of the word that touches the step's columns."""
        line, start = self._line, self._column
        if step.kind == "near":
            start = max(step.start, self._column)
            while self._column < start < len(line) and not set(line[start - 1 : start + 1]) & set(SEPARATORS):
                start -= 1
        found = _WORD.match(line, start)
        if not found or (step.kind == "near" and found.start(1) >= step.end):
            self._lacks(f'a value for "{step.text}"')
        start, end = found.span(1)
        if after is None or after.kind != "marker":
            return start, end
        if not self._dialect.cuts_words and (step.text == "dum" or number(found[1]) is not None):
            return start, end
        marker = self._on_line(after, start + 1)
        return start, min(end, marker.start) if marker else end

    def _lacks(self, what: str) -> NoReturn:
        self._fail(f", line {self._row + 1}, lacks {what}")

    def _fail(self, how: str) -> NoReturn:
        # Once a number has been read, the instructions do fit this kind of file. So it is the run that fell short.
        kind = Damaged if self.values else InputError
        raise kind(f"{self._result.title}{how}, for {self._source}.")
