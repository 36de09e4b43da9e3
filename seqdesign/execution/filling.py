"""A run's arguments written into a program's command line or its input files."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from seqdesign.errors import InputError

# {name}, or {name:format}. Any other braces are the program's own, and are left as they are.
PLACE = re.compile(r"\{([^{}:\n]+)(?::([^{}\s]+))?\}")


def places(texts: Iterable[str]) -> set[str]:
    return {found[1] for text in texts for found in PLACE.finditer(text)}


def plain(value: Any) -> Any:
    """As JSON holds it: an array as a list, and dates in ISO form."""
    values = np.asarray(value)
    return (values.astype(str) if values.dtype.kind == "M" else values).tolist()


def filled(text: str, arguments: Mapping[str, Any]) -> str:
    """A number has every digit, unless it is given a format. A curve's values are separated by spaces."""

    def value(found: re.Match[str]) -> str:
        if found[1] not in arguments:
            return found[0]
        values = np.ravel(arguments[found[1]] if found[2] else plain(arguments[found[1]])).tolist()
        try:
            return " ".join(format(one, found[2]) if found[2] else str(one) for one in values)
        except ValueError as error:
            raise InputError(f"{found[0]} has a format that does not suit {values[0]!r}: {error}.") from None

    return PLACE.sub(value, text)
