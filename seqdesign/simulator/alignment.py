"""Values that say where along the curve they are, brought to the points that a run was asked for.

A value is used only if there is exactly one reading of it. No tolerance depends on the origin of an input.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.errors import InputError, listed
from seqdesign.numerics.arrays import Array, Index, distinct_rows
from seqdesign.simulator.endings import REMEDY, EndedEarly
from seqdesign.simulator.grid import interpolation, point_text
from seqdesign.simulator.image import Image
from seqdesign.tables.dates import as_days, has_zone, is_date, zone_doubt
from seqdesign.tables.labels import find_labels
from seqdesign.tables.table import Table

_TIME = re.compile(r"time|date|year|month|week|day|hour|minute|second|^t(?![a-z])", re.IGNORECASE)


class Damaged(InputError):
    """A value that is where it should be, but cannot be read. That is one run's fault, and not the set-up's."""


@dataclass(frozen=True)
class Wanted:
    """Where one output is asked for."""

    name: str
    axis: Mapping[str, Any]  # input → its N values: numbers, dates or words
    needed: Any = True  # which of them must have a value
    after_end: str | float | None = None
    image: Image | None = None  # their layout, if they are the pixels of an image
    zoned: frozenset[str] = frozenset()  # the inputs whose times were given with a zone

    @property
    def is_by_words(self) -> bool:
        """Whether each of its values has a name."""
        return [values.dtype.kind for values in self.axis.values()] == ["U"]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the positions, as the simulator is given them."""
        return self.image.shape if self.image else np.shape(next(iter(self.axis.values()), 0))

    def shaped(self, values: Any) -> Any:
        """Values (N,) in the shape in which the simulator is given them."""
        return values if self.image is None else self.image.shaped(values)

    def at(self, i: int) -> str:
        return point_text({x: values[i] for x, values in self.axis.items()})


class Aligned(dict[str, Any]):
    """A program's outputs by name, with the warnings that reading them gave. These travel with it from a worker."""

    doubts: tuple[str, ...] = ()

    @classmethod
    def of(cls, values: Mapping[str, Any], doubts: Iterable[str]) -> Aligned:
        aligned = cls(values)
        aligned.doubts = tuple(doubts)
        return aligned


@dataclass(frozen=True)
class Alignment:
    """What the user allows. `remedies` says whether it can be set, as a program's can."""

    rows: str | None = None  # "first" or "last", of several at one point
    interpolate: bool = False
    remedies: bool = False
    damaged: Mapping[Any, str] = field(default_factory=dict)  # a row's label → what is wrong with its NaN
    dayfirst: bool | None = None  # how a date such as 01/02/2024 is meant
    doubts: list[str] = field(default_factory=list)  # the warnings so far, which the caller passes on

    def of(self, table: Table, wanted: Wanted) -> Array:
        """The output's column at its N points; NaN where it is not needed and not there."""
        coded = {name: _coded(table, name, asked, self.dayfirst) for name, asked in wanted.axis.items()}
        doubts = [doubt for name in coded if (doubt := _zone_doubt(table, wanted, name, *coded[name]))]
        self.doubts.extend(doubts)
        try:
            return self._values(table, wanted, *(np.column_stack(part) for part in zip(*coded.values(), strict=True)))
        except InputError as error:
            raise type(error)(" ".join([str(error), *doubts])) from None

    def _values(self, table: Table, wanted: Wanted, asked: Array, positions: Array) -> Array:
        kept = np.flatnonzero(~np.isnan(positions).any(1))
        line = positions.shape[1] == 1 and next(iter(wanted.axis.values())).dtype.kind != "U"
        if line and self.rows:
            kept = kept[_one_pass(positions[kept, 0], self.rows)]
        if not len(kept):
            raise InputError(f"{table.title} has no row at {wanted.at(0)}.")
        table, positions = table.rows(kept), positions[kept]
        values, needed = table.numbers(wanted.name, gaps=True), np.broadcast_to(wanted.needed, len(asked))
        turns = _turns(positions[:, 0]) if line else 0
        positions = np.column_stack(
            [_snapped(*pair, self.interpolate) for pair in zip(positions.T, asked.T, strict=True)]
        )
        nodes, which = distinct_rows(positions)
        chosen = np.empty(len(nodes), np.intp)
        order = np.arange(len(which))[:: 1 if self.rows == "last" else -1]
        chosen[which[order]] = order
        differs = np.flatnonzero(
            ~np.isclose(values, values[chosen[which]], 1e-9, 0, equal_nan=True) & (self.rows is None)
        )

        weights, lost = interpolation(nodes, asked)
        weights, used = weights.tocsr(), np.zeros(len(nodes), bool)
        between = np.diff(weights.indptr) > 1
        if not self.interpolate:
            lost = np.union1d(lost, np.flatnonzero(between))
        used[weights[np.setdiff1d(np.flatnonzero(needed), lost)].indices] = True
        beyond = asked[:, 0] > nodes[-1, 0] if line else np.zeros(len(asked), bool)
        used[-1] |= wanted.after_end == "hold" and beyond.any()
        # A table that goes over its range more than once holds several things, whether or not they meet at these
        # points.
        repeats = 0 < turns <= len(which) / 3
        for row in differs[used[which[differs]] | repeats][:1]:
            first, second = sorted((row, chosen[which[row]]))
            raise InputError(
                f'{table.title} has two values of "{wanted.name}" at one {listed(wanted.axis)}: {values[first]:.8g} in '
                f"{table.place(first)}, and {values[second]:.8g} in {table.place(second)}.{self._which_rows}"
            )
        if repeats and self.interpolate and (between & needed).any() and np.bincount(which).min() == 1:
            raise InputError(f"{table.title} goes over {listed(wanted.axis)} more than once.{self._which_rows}")
        for label in table.frame.index[chosen[used & np.isnan(values[chosen])]] if self.damaged else ():
            if label in self.damaged:
                raise Damaged(self.damaged[label])

        found = weights @ values[chosen]
        found[lost] = np.nan
        if wanted.after_end is not None:
            found[beyond] = values[chosen[-1]] if wanted.after_end == "hold" else wanted.after_end
            lost = lost[~beyond[lost]]
        for i in lost[needed[lost]][:1]:
            if beyond[lost[needed[lost]]].all():
                raise EndedEarly(f"{table.title} ends at {table.place(chosen[-1])}, before {wanted.at(i)}. {REMEDY}")
            finer = " If its own grid is fine, give interpolate=True." * bool(self.remedies and between[i])
            near = _nearest(table, wanted, positions, asked[i])
            raise InputError(f"{table.title} has no row at {wanted.at(i)}.{near}{finer}")
        return found

    def check_unplaced(self, columns: Mapping[Any, Any], wanted: Wanted, known: Collection[str]) -> None:
        """Warn if a result that is read in row order seems to hold other positions, under another name.

        `columns` are the result's, as flat arrays. Those whose names are `known` to the problem are not suspected.
        """
        spare = {name: column for name, column in columns.items() if name not in known}
        lacking = listed(name for name in wanted.axis if name not in columns)
        for name, positions in wanted.axis.items():
            asked, first = wanted.shaped(positions).ravel(), next(iter(columns), None)
            candidates = {name: columns[name]} if name in columns else spare
            alike = [x for x, one in candidates.items() if x == name or _looks_like(one, asked, x == first)]
            if not self.remedies:  # a function often returns all its states, and some of those rise as times do
                alike = [x for x in alike if x == name or _may_be_the_input(x, candidates[x], asked)]
            if not alike or any(_is_as_asked(one, asked) for one in candidates.values()):
                continue
            which = f'first, "{first}",' if alike[0] == first else f'column "{alike[0]}"'
            text = f'The result has no column {lacking}, and its {which} differs from the "{name}" that was asked for.'
            remedy = f'If that is the same input, call it "{name}" in both; otherwise leave it out.'
            remedy = f"Return {listed(wanted.axis)} together." if name in columns else remedy
            if self.interpolate:
                raise InputError(f"{text} There is nothing to interpolate by. {remedy}")
            self.doubts.append(f"{text} The rows are taken in their order. {remedy}")
            return

    @property
    def _which_rows(self) -> str:
        if not self.remedies:
            return " Return only the rows that are meant."
        return ' Say which are meant: rows="last", rows="first", or by a column, as in rows={"well": "B"}.'


def _coded(table: Table, name: str, asked: Any, dayfirst: bool | None) -> tuple[Array, Array]:
    """What was asked for and the table's column, as numbers. A word that was not asked for is NaN."""
    cells = table.cells(name)
    if asked.dtype.kind == "M":
        return as_days(asked), table.days(name, dayfirst, near=asked)
    if asked.dtype.kind != "U":
        return asked.astype(float), table.numbers(name, gaps=True)
    words, codes = np.unique(asked, return_inverse=True)
    found = find_labels(cells, words.tolist())
    return codes.astype(float), np.where(found < 0, np.nan, found)


def _nearest(table: Table, wanted: Wanted, positions: Array, point: Array) -> str:
    """A sentence on the row that is nearest to a point, if the positions are numbers. It may have lost digits."""
    if any(values.dtype.kind in "UM" for values in wanted.axis.values()):
        return ""
    span = np.ptp(positions, axis=0)
    row = int(np.abs((positions - point) / np.where(span > 0, span, 1)).sum(1).argmin())
    return f" The nearest is at {point_text({name: table.numbers(name)[row] for name in wanted.axis})}."


def _zone_doubt(table: Table, wanted: Wanted, name: str, asked: Array, positions: Array) -> str:
    """A warning if only one side's times have a zone. Times that a run was given and handed back need none."""
    zoned = name in wanted.zoned
    if wanted.axis[name].dtype.kind != "M" or has_zone(table.cells(name)) == zoned:
        return ""
    if np.isin(positions[~np.isnan(positions)], asked).all():
        return ""
    return zone_doubt({zoned: "the field", not zoned: "the simulator's result"})


def _looks_like(column: Any, asked: Any, first: bool) -> bool:
    """Whether a column could be an input under another name. The `first` of a table need only increase."""
    if len(column) < 2:
        return False
    if column.dtype.kind in "Mm" or is_date(column[0]):
        return True
    if asked.dtype.kind == "U":
        return bool((find_labels(column, np.unique(asked).tolist()) >= 0).all())
    if asked.dtype.kind == "M" or column.dtype.kind not in "fiu" or not np.isfinite(column).all():
        return False
    steps = np.diff(column.astype(float))
    even = len(steps) > 1 and steps[0] != 0 and np.abs(steps - steps[0]).max() < 1e-4 * abs(steps[0])
    return bool(even or (first and (steps > 0).all()) or _is_as_asked(np.sort(column), np.sort(asked)))


def _may_be_the_input(header: Any, column: Any, asked: Any) -> bool:
    """Whether a column of numbers is named like a time, or covers much the same range as the input."""
    if column.dtype.kind not in "fiu" or asked.dtype.kind not in "fiu" or _TIME.search(str(header)):
        return True
    shared = min(column.max(), np.nanmax(asked)) - max(column.min(), np.nanmin(asked))
    return bool(shared > max(np.ptp(column), np.nanmax(asked) - np.nanmin(asked)) / 2)


def _is_as_asked(column: Any, asked: Any) -> bool:
    """Whether a column holds the positions that were asked for, in their order."""
    if len(column) != len(asked):
        return False
    if np.array_equal(column, asked):
        return True
    try:
        ours, theirs = _coded(Table(pd.DataFrame({"x": column}), ""), "x", asked, None)
    except InputError:
        return False
    return bool(np.isfinite(theirs).all() and np.array_equal(_snapped(theirs, ours, False), ours))


def _turns(x: Array) -> int:
    steps = np.sign(np.diff(x))
    return int(np.count_nonzero(np.diff(steps[steps != 0])))


def _one_pass(x: Array, which: str) -> Index:
    """The rows of the first or the last pass, if they start again; otherwise all."""
    steps = np.sign(np.diff(x))
    passes = np.split(np.arange(len(x)), np.flatnonzero(steps * np.sign(steps.sum() or 1) < 0) + 1)
    whole = (min(map(len, passes[:-1]), default=0) > 1 and len(np.unique(x)) < len(x)) or 3 * len(passes) <= len(x)
    return passes[-1 if which == "last" else 0] if whole else np.arange(len(x))


def _snapped(x: Array, asked: Array, interpolating: bool) -> Array:
    """The table's positions, with those that stand for an asked one moved on to it."""
    points, own = np.unique(asked), np.unique(x)
    above = np.clip(np.searchsorted(own, points), 0, len(own) - 1)
    below = np.maximum(above - 1, 0)
    nearest = np.where(np.abs(own[above] - points) < np.abs(own[below] - points), above, below)
    span, off = max(np.ptp(points), np.ptp(own)), np.abs(own[nearest] - points)
    rounding = 1e-12 * span + 4 * np.spacing(np.abs(points))
    close = off <= np.minimum(1e-5 * span, 1e-3 * _spacing(points)) + rounding
    if not close.all():
        printed = _printed_as(own, nearest, points) & (
            off < 0.05 * np.minimum(_spacing(points), _spacing(own)[nearest])
        )
        close |= printed & ((points < own[0]) | (points > own[-1]) | (not interpolating))
    # Two passes may reach one point by different roundings, so all within that of the nearest row go with it.
    first, last = own.searchsorted(own[nearest] - rounding), own.searchsorted(own[nearest] + rounding, "right")
    moved = own.copy()
    for i in np.flatnonzero(close):
        moved[first[i] : last[i]] = points[i]
    return moved[np.searchsorted(own, x)]


def _spacing(points: Array) -> Array:
    gaps = np.r_[np.inf, np.diff(points), np.inf]
    return np.minimum(gaps[1:], gaps[:-1])


def _printed_as(own: Array, nearest: Index, points: Array) -> Any:
    """Whether each row is its point with decimals lost in printing, as 1990.0833 becomes 1990.08."""
    for digits in range(6, 10):
        if all(float(f"{x:.{digits}g}") == x for x in own.tolist()):
            shown = np.array([float(f"{x:.{digits}g}") for x in points.tolist()])
            return (shown == own[nearest]) & (own % 1 != 0).any()
    return points.astype(np.float32) == own[nearest]
