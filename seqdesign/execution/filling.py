"""A run's arguments written into a program's command line or its input files."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from seqdesign.errors import InputError, listed, suggestion
from seqdesign.execution.reading.pest_text import decoded, without_end_mark

# {name}, or {name:format}. Any other braces are the program's own, and are left as they are.
PLACE = re.compile(r"\{([^{}\n]+)\}")
_FORMAT = re.compile(r"(?P<fill>.?[<>=^])?[-+ ]?z?#?0?(?P<width>\d+)?[,_]?(?:\.(?P<digits>\d+))?(?P<type>[a-zA-Z%])?")
# The first line of a PEST template, as bytes. In UTF-8, a delimiter such as § or a no-break space is several bytes.
_BLANK = r"(?:[ \t]|\xc2?\xa0)"
_PEST = re.compile(
    rf"(?:\xef\xbb\xbf)?\s*[pj]tf{_BLANK}+([\xc2-\xf4][\x80-\xbf]+|[^\w\s]){_BLANK}*(?:\r*\n|\r|\Z)", re.IGNORECASE
)
# UTF-32 comes first, since its little-endian byte-order mark begins with UTF-16's.
_WIDE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")


@dataclass(frozen=True)
class Place:
    name: str
    format: str = ""
    width: int = 0  # of a PEST field

    def text(self, value: Any) -> str:
        """A number has every digit, unless it is given a format. A curve's values are separated by spaces."""
        return " ".join(map(self._one, np.ravel(value if self.format else plain(value)).tolist()))

    def seen(self, value: float) -> float:
        """The number that a program reads back."""
        with contextlib.suppress(ValueError):
            return type(value)(float(self.text(value)))
        return value

    def _one(self, value: Any) -> str:
        if self.width:
            return self._within(value, self.width).rjust(self.width)
        try:
            text = format(value, self.format) if self.format else str(value)
        except ValueError as error:
            raise InputError(
                f"{{{self.name}:{self.format}}} has a format that does not suit {value!r}: {error}."
            ) from None
        spec = _FORMAT.fullmatch(self.format)
        width, digits = (int(spec[key] or 0) if spec else 0 for key in ("width", "digits"))
        # A width that could never hold its own decimals is only a minimum.
        room = digits + (6 if spec and spec["type"] in ("e", "E") else 2)
        if len(text) <= width or width < room:
            return text
        return self._within(value, width).rjust(width)

    def _within(self, value: Any, width: int) -> str:
        text = fitted(value, width) if isinstance(value, float) else str(value)
        if text is None or len(text) > width:
            raise InputError(
                f'"{self.name}" is {value}, which does not fit the width of its field, {width}; widen that.'
            )
        return text


@dataclass(frozen=True)
class Template:
    """Text with places for values.

    Attributes:
        text: If it is `encoded`, a file's bytes, with one Latin-1 character for each. So a template keeps its encoding
            and its line ends, whatever they are.
        title: The file's name, for messages.
        wide: The file's encoding, if that is UTF-16 or UTF-32. `text` then holds its bytes in UTF-8.
    """

    text: str
    encoded: bool = False
    title: str = ""
    wide: str | None = None

    @classmethod
    def read(cls, path: Path) -> Template:
        data = path.read_bytes()
        for encoding in _WIDE:
            if data.startswith(tuple(start.encode(encoding) for start in ("\ufeff", "ptf", "PTF", "jtf", "JTF"))):
                with contextlib.suppress(UnicodeError):
                    return cls(data.decode(encoding).encode().decode("latin-1"), True, path.name, encoding)
        return cls(data.decode("latin-1"), True, path.name)

    @property
    def source(self) -> str:
        """The file's own bytes, as Latin-1 characters."""
        return self._bytes(self.text, self.wide).decode("latin-1")

    @cached_property
    def pest(self) -> bool:
        return self.encoded and bool(_PEST.match(self.text))

    def braced(self) -> set[str]:
        """What stands in braces, whether or not it is a name."""
        return {self._decoded(found[1]).partition(":")[0] for found in PLACE.finditer(self.text)}

    def parts(self, names: Collection[str]) -> list[str | Place]:
        return list(self._fields(names) if self.pest else self._braces(names))

    def filled(self, arguments: Mapping[str, Any]) -> str:
        pieces = (
            (one, False) if isinstance(one, str) else (one.text(arguments[one.name]), True)
            for one in self.parts(arguments)
        )
        return "".join(text.encode().decode("latin-1") if own and self.encoded else text for text, own in pieces)

    def written(self, arguments: Mapping[str, Any]) -> bytes:
        """The input file. PEST never writes UTF-16, so a PEST template that was saved so is written in UTF-8."""
        return self._bytes(self.filled(arguments), None if self.pest else self.wide)

    @staticmethod
    def _bytes(text: str, wide: str | None) -> bytes:
        data = text.encode("latin-1")
        return data if wide is None else data.decode().encode(wide)

    def _decoded(self, text: str) -> str:
        return decoded(text) if self.encoded else text

    def _braces(self, names: Collection[str]) -> Iterator[str | Place]:
        for i, piece in enumerate(PLACE.split(self.text)):
            inside = self._decoded(piece) if i % 2 else ""
            # A name may hold colons itself, so the longest that is known counts.
            cuts = [len(inside), *(at for at in reversed(range(len(inside))) if inside[at] == ":")]
            cut = next((at for at in cuts if inside[:at] in names and not re.search(r"\s", inside[at + 2 :])), None)
            if (
                i % 2
                and cut is not None
                and inside[cut:] != ":"
                and not re.match(r": (?!\d*\.?\d*[defgEG]$)", inside[cut:])
            ):
                yield Place(inside[:cut], inside[cut + 1 :])
            else:
                yield f"{{{piece}}}" if i % 2 else piece

    def _fields(self, names: Collection[str]) -> Iterator[str | Place]:
        header = _PEST.match(self.text)
        assert header is not None
        folded, delimiter = {name.casefold(): name for name in names}, self._decoded(header[1])
        # An editor may have left Ctrl-Z at the end, or ended the lines with CR alone. A model expects neither.
        body = without_end_mark(self.text[header.end() :])
        body = re.sub(r"\r+\n", "\r\n", body) if "\n" in body else body.replace("\r", "\n")
        first = len(header[0].splitlines()) + 1
        for number, line in enumerate(re.split(r"(?<=\n)", body), first):
            pieces = line.split(header[1])
            if len(pieces) % 2 == 0:
                raise InputError(f"{self.title}, line {number}, has a field that is not closed by {delimiter}.")
            for i, piece in enumerate(pieces):
                name = self._decoded(piece).strip() if i % 2 else ""
                if i % 2 and name not in names and name.casefold() not in folded:
                    raise InputError(
                        f'{self.title}, line {number}, has a field for "{name}", which is not among {listed(names)}. '
                        f"To hold it at a value, make it a fixed parameter.{suggestion(name, names)}"
                    )
                yield (
                    Place(name if name in names else folded[name.casefold()], width=len(piece) + 2) if i % 2 else piece
                )


def as_written(places: Collection[Place], value: float) -> float:
    """The nearest number that all these places show alike: a parameter that recurs has its narrowest field's."""
    for _ in range(4):
        shown = [place.seen(value) for place in places]
        if (coarsest := max(shown, key=lambda one: abs(one - value), default=value)) == value:
            break
        value = coarsest
    return value


def fitted(value: float, width: int) -> str | None:
    """With as many figures as fit. It keeps a point, without which Fortran would put one where its format says."""
    for figures in range(17, 0, -1):
        rounded = float(f"{value:.{figures - 1}e}")
        fixed = np.format_float_positional(rounded, trim="0")
        short = np.format_float_scientific(rounded, trim="0", exp_digits=1).replace("e+", "e")
        lean = [re.sub(r"(?<=\d)\.0(?=e|$)", ".", one) for one in (fixed, short)]
        for form in fixed, short, *lean, re.sub(r"^(-?)0\.(?=\d)", r"\1.", fixed):
            if len(form) <= width:
                return form
    return None


def plain(value: Any) -> Any:
    """As JSON holds it: an array as a list, and dates in ISO form."""
    values = np.asarray(value)
    return (values.astype(str) if values.dtype.kind == "M" else values).tolist()
