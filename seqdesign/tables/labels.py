"""Labels, such as the names of wells or categories, and when two spellings are one label."""

from __future__ import annotations

import functools
import math
import numbers
import unicodedata
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.numerics.arrays import Index


def label_key(label: Any) -> Any:
    """The same for all the Unicode forms of a label, and whatever invisible characters it holds."""
    if not isinstance(label, str) or label.isascii():
        return label
    return "".join(c for c in unicodedata.normalize("NFKC", label) if unicodedata.category(c) != "Cf").strip()


def header_key(name: Any) -> str:
    """The same for all the headers that differ only in case, spaces or underscores."""
    return "".join(unicodedata.normalize("NFKC", str(name)).casefold().replace("_", " ").split())


def label_text(cell: Any) -> str | None:
    """A label as text, or None for an empty cell. A whole number has no decimals, since files give 7 as 7.0."""
    if np.ndim(cell) == 0 and pd.isna(cell):
        return None
    whole = isinstance(cell, float | np.floating) and float(cell).is_integer()
    return str(int(cell) if whole else cell).strip() or None


def are_row_numbers(labels: Iterable[Any], first: int) -> bool:
    """Whether the labels only number the rows in order, starting at `first`."""
    return all(label_text(label) == str(number) for number, label in enumerate(labels, first))


def find_labels(cells: Iterable[Any], labels: Iterable[Any]) -> Index:
    """The place of each cell among the labels, or −1 if it is none of them.

    A label that has been through a file may have changed its type. So the number 7.0 finds "007" and the text "7.0"
    finds 7, if no other label is the same number. Two texts must be spelt alike.
    """
    labels = list(labels)
    by_text = {label_key(label_text(label)): place for place, label in enumerate(labels)}
    by_number: dict[float | None, list[int]] = {}
    for place, label in enumerate(labels):
        by_number.setdefault(as_number(label), []).append(place)

    @functools.lru_cache(maxsize=None, typed=True)
    def find(cell: Any) -> int:
        text, number = label_key(label_text(cell)), as_number(cell)
        same_number = [] if number is None else by_number.get(number, [])
        if isinstance(cell, str):
            same_number = [place for place in same_number if not isinstance(labels[place], str)]
        if text is None or len(same_number) > 1:
            return -1
        return by_text.get(text, same_number[0] if same_number else -1)

    return np.array([find(cell) if isinstance(cell, Hashable) else -1 for cell in cells], np.intp)


def as_number(cell: Any) -> float | None:
    """The number that a cell holds or spells, or None."""
    try:
        number = float(cell) if isinstance(cell, str | numbers.Real | np.bool_) else math.nan
    except ValueError:
        return None
    return None if math.isnan(number) else number
