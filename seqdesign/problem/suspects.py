"""Cells that can be read, but are probably not what was meant. Each gets a sentence."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.errors import listed
from seqdesign.numerics.arrays import Array
from seqdesign.tables.dates import as_dates, as_days, has_short_years
from seqdesign.tables.labels import label_key
from seqdesign.tables.table import Table

# Runs of nines, as in −9999 and 999.9; the ends of a 16-bit integer; and the huge numbers that formats fill gaps with.
_CODE = re.compile(r"-?9{2,}(\.(9+|25))?|-9\.9+|-(7{3,}|8{3,})|-3276[78]|32767|65535|-?[\d.]+e\+([2-9]\d|\d{3})")
_LIKE_A_DATE = re.compile(r"\d+[-/]\d+[-/]\d+|\d+:\d\d")


def is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:.10g}"))


def codes(table: Table, name: str, values: Array) -> Iterator[str]:
    """Values that look like a code for "none", and lie far from all the others."""
    distinct = np.unique(values[np.isfinite(values)])
    ends = np.unique(np.r_[distinct[:3], distinct[-3:]])
    for code in (one for one in ends if is_code(one)):
        others = np.setdiff1d(distinct, [one for one in ends if is_code(one) and (abs(one) >= abs(code) or one < 0)])
        if len(others) < 2:
            continue
        gap = max(others[0] - code, code - others[-1])
        if gap > 3 * np.ptp(others) or (code < 0 <= others[0] and -code > np.median(others) / 100):
            rows = np.flatnonzero(values == code)
            more = f", and {len(rows) - 1} more" * (len(rows) > 1)
            yield (
                f'{table.title} has {code:g} in column "{name}", {table.place(rows[0])}{more}, where the other values '
                f"run from {others[0]:g} to {others[-1]:g}. It is taken as it stands; if it is a code for no value, "
                "leave those cells empty."
            )


def dates(table: Table, name: str) -> Iterator[str]:
    """Times that may have been put in the wrong century, or on the wrong day."""
    cells, days = table.cells(name), table.numbers(name)
    if has_short_years(cells) and days.max() > as_days(np.datetime64("now")):
        row = int(days.argmax())
        yield (
            f'{table.title} has {cells.iloc[row]!r} in column "{name}", {table.place(row)}. It is taken for '
            f"{as_dates(days[row])}, which is in the future. Write the years with four digits."
        )
    if (year_first := _year_first(cells)) is not None and 10 * np.ptp(year_first) < np.ptp(days):
        yield (
            f'{table.title} has {cells.iloc[0]!r} in column "{name}", which is taken for {as_dates(days[0])}. The '
            "dates would be far closer together if the year came first. Write the years with four digits."
        )
    steps = np.diff(days)
    goes_back_once = np.count_nonzero(steps < 0) == 1 and np.count_nonzero(steps > 0) and days[-1] < days[0]
    if goes_back_once and 0 <= days.min() < days.max() < 1 and steps.min() + 1 <= 2 * steps.max():
        yield (
            f'{table.title} seems to pass midnight in column "{name}", {table.place(int(steps.argmin()) + 1)}, but '
            "times with no date are all taken to be of one day. Add the dates, or count the hours on past 24."
        )


def _year_first(cells: pd.Series) -> Array | None:
    """The days that dates such as 24/01/15 stand for if the year comes first. None if they cannot be read so."""
    if not has_short_years(cells):
        return None
    dates = pd.to_datetime(cells.astype(str).str[:8].str.replace(".", "/"), format="%y/%m/%d", errors="coerce")
    return as_days(dates.to_numpy()) if dates.notna().all() else None


def unread_dates(name: str, labels: tuple[Any, ...]) -> Iterator[str]:
    """Words along a curve that look like dates or times, in a form that is not read."""
    if all(_LIKE_A_DATE.match(str(label)) for label in labels):
        yield (
            f'"{name}" has values such as {labels[0]!r}, which are taken as words. If they are times, write them like '
            f'2024-03-31 12:00+02:00 or 36:00:30. If they are names, list "{name}" in categories.'
        )


def twins(name: str, labels: tuple[Any, ...]) -> Iterator[str]:
    """Categories that differ only in case, spaces or stops. A sign or a decimal point is a real difference."""
    groups: dict[str, list[str]] = {}
    for label in (one for one in labels if isinstance(one, str)):
        key = re.sub(r"[\s_'\"]|(?<=[^\W\d])-(?=\w)|[.,;:!?](?!\d)", "", label_key(label).casefold())
        groups.setdefault(key, []).append(label)
    for group in (one for one in groups.values() if len(one) > 1):
        yield f'{listed(group)} are taken as different categories of "{name}". If they are one, spell them alike.'
