"""Dates and times as people write them. Day and month are told apart by the whole column, never by a guess."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.errors import InputError

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = (
    r"(?P<H>\d+):(?P<M>\d\d)(?::(?P<S>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?"
)
_NAMED = rf"(?P<name>{'|'.join(MONTHS)})[a-z]*\.?"
_DAYS = (
    r"(?P<y>\d{4})(?:[-/.]|年) ?(?P<m>\d\d?)(?:[-/.]|月) ?(?P<d>\d\d?)日?",
    r"(?P<y>\d{4})-(?P<m>\d\d)",
    r"(?P<a>\d\d?)[-/.] ?(?P<b>\d\d?)[-/.] ?(?P<y>\d{4})",
    r"(?P<a>\d\d?)[/.](?P<b>\d\d?)[/.](?P<y>\d\d)",
    rf"(?:[a-z]+,? )?(?P<d>\d\d?)(?:st|nd|rd|th|\.)?[- ]?{_NAMED},?[- ]?(?P<y>\d{{4}}|\d\d)",
    rf"(?:[a-z]+,? )?{_NAMED} (?P<d>\d\d?)(?:st|nd|rd|th)?,? (?P<y>\d{{4}})",
)
_ELAPSED = rf"(?:(?P<days>-?\d+) days?,? \+?)?{_CLOCK}"  # as Python and pandas print a length of time
_FORMS = [re.compile(form, re.I) for form in (*(rf"{day}(?:(?:T|,? +){_CLOCK})?" for day in _DAYS), _ELAPSED)]
_DAY = np.timedelta64(1, "D")


def is_date(cell: Any) -> bool:
    return _parts(cell) is not None


def has_zone(cells: Iterable[Any]) -> bool:
    """Whether a column of dates has time zones. `read_dates` refuses a column in which only some have."""
    return "zone" in next(filter(None, map(_parts, cells)), {})


def has_short_years(cells: Iterable[Any]) -> bool:
    """Whether a column of dates gives its years in two digits."""
    return len(next(filter(None, map(_parts, cells)), {}).get("y", "")) == 2


def zone_doubt(sources: Mapping[bool, str]) -> str:
    """The warning that times with a zone are compared with times without one.

    `sources` has the title of the first kind under True, and that of the second under False.
    """
    with_zone, without_zone = (sources[key].replace("The ", "the ", 1) for key in (True, False))
    return (
        f"The times of {with_zone} have a time zone, and those of {without_zone} have none. The latter are taken to be "
        "in UTC. Give both a zone; or give neither one, if they are on the same clock."
    )


def read_dates(
    cells: Sequence[Any], place: Callable[[int], str], dayfirst: bool | None = None, near: Any = None
) -> Any:
    """The cells as datetime64, in UTC if they have zones, with NaT where one is missing.

    A time with no date counts from the start of 1970. `place` names a row in an error. Years of two digits go in the
    century that brings them nearest to the dates `near`, if those are given.
    """
    parts = {row: _parts(cell) for row, cell in enumerate(cells) if not pd.isna(cell)}
    for row in (row for row, found in parts.items() if found is None):
        raise InputError(f"{place(row)}, has {cells[row]!r}, which is not a date; write it like 2024-03-31 12:00.")
    known = {row: found for row, found in parts.items() if found is not None}
    for key, what in ("zone", "time zone"), ("y", "date"):
        if 0 < len(lacking := [row for row, found in known.items() if key not in found]) < len(known):
            raise InputError(f"{place(lacking[0])}, has {cells[lacking[0]]!r} with no {what}, where others have one.")
    numbered = {row: (int(found["a"]), int(found["b"])) for row, found in known.items() if "a" in found}
    if dayfirst is None and (telling := [a > 12 for a, b in numbered.values() if max(a, b) > 12]):
        dayfirst = telling[0]
    for row in (row for row, (a, b) in numbered.items() if dayfirst is None and a != b):
        raise InputError(
            f"{place(row)}, has {cells[row]!r}, and nothing in the column says whether the day or the month comes "
            "first. Write the dates like 2024-03-31, or set dayfirst to true or false: for a table where it is read, "
            "and for a program in its Command or [simulator]."
        )
    short = {row: int(found["y"]) for row, found in known.items() if len(found.get("y", "")) == 2}
    if (years := _full_years(set(short.values()), near)) is None:
        row = min(short)
        raise InputError(
            f"{place(row)}, has {cells[row]!r}, and nothing in the column says which century each date is in. "
            "Write the years with four digits."
        )
    known |= {row: known[row] | {"y": str(years[year])} for row, year in short.items()}
    dates = np.full(len(cells), np.datetime64("NaT"), "datetime64[us]")
    for row, found in known.items():
        try:
            dates[row] = _moment(found, bool(dayfirst))
        except (ValueError, OverflowError) as error:
            order = f" with the {'day' if dayfirst else 'month'} first" * (row in numbered)
            raise InputError(f"{place(row)}, has {cells[row]!r}, which is not a date{order}: {error}.") from None
    return dates


def as_days(dates: Any) -> Any:
    """Since 1970, which is also how Matplotlib counts them."""
    return (dates.astype("datetime64[us]") - np.datetime64(0, "us")) / _DAY


def as_dates(days: Any) -> Any:
    """The way back, in the coarsest unit that holds them all. A float of days is good to ten microseconds."""
    days = np.asarray(days, float)
    dates = (np.round(np.nan_to_num(days) * 8.64e9).astype(np.int64) * 10).astype("datetime64[us]")
    unit = next(unit for unit in ("D", "s", "ms", "us") if (dates.astype(f"datetime64[{unit}]") == dates).all())
    return np.where(np.isnan(days), np.datetime64("NaT"), dates.astype(f"datetime64[{unit}]"))


def _parts(cell: Any) -> dict[str, str] | None:
    if isinstance(cell, pd.Period):
        cell = cell.start_time
    if isinstance(cell, np.timedelta64):
        cell = pd.Timedelta(cell)
    if isinstance(cell, dt.date | dt.time | dt.timedelta | np.datetime64):
        cell = str(cell)
    text = " ".join(cell.split()) if isinstance(cell, str) else ""
    found = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    return None if found is None else {key: part for key, part in found.groupdict().items() if part}


def _full_years(short: set[int], near: Any) -> dict[int, int] | None:
    """Each year of two digits → its year in full. None if the column has two readings that are equally good.

    They run from 1969 to 2068, as in POSIX, unless that puts some in the future or there are dates to be `near`. Then
    the years are read as one series, which begins after their longest gap.
    """
    posix = {year: year + (2000 if year < 69 else 1900) for year in sorted(short)}
    if not short or (near is None and max(posix.values()) <= dt.date.today().year):
        return posix
    ordered = np.array(list(posix))
    gaps = np.diff(ordered, append=ordered[0] + 100)
    if np.count_nonzero(gaps == gaps.max()) > 1:
        return None
    last = posix[int(ordered[gaps.argmax()])]
    years = {year: last - (last - year) % 100 for year in posix}
    if near is None:
        return years
    shift = 100 * round((1970 + np.mean(as_days(near)) / 365.25 - np.mean(list(years.values()))) / 100)
    return {year: full + shift for year, full in years.items()}


def _moment(found: dict[str, str], dayfirst: bool) -> np.datetime64:
    year, month, day = int(found.get("y", 1970)), int(found.get("m", 1)), int(found.get("d", 1))
    if "a" in found:
        month, day = (int(found[key]) for key in ("ba" if dayfirst else "ab"))
    if "name" in found:
        month = MONTHS.index(found["name"].lower()) + 1
    hours, minutes, seconds = (float(found.get(key, "0").replace(",", ".")) for key in "HMS")
    if minutes > 59 or seconds >= 61 or (hours > 24 and "y" in found):
        raise ValueError("there is no such time of day")
    if "half" in found:
        hours = hours % 12 + 12 * (found["half"].lower() == "pm")
    if (zone := found.get("zone", "z").replace(":", ""))[0] in "+-":
        minutes -= int(f"{zone[0]}1") * (60 * int(zone[1:3]) + int(zone[3:] or 0))
    elapsed = dt.timedelta(int(found.get("days", 0)), hours=hours, minutes=minutes, seconds=seconds)
    return np.datetime64(dt.datetime(year, month, day) + elapsed)
