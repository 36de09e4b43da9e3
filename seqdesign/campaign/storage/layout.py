"""Where the journal keeps each of a problem's values.

The journal's first line fixes its outputs and its grid for good. A problem may use any part of them, in any order. Its
runs are then stored on the journal's grid, with null for the rest.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from seqdesign.campaign.storage.journal import Event
from seqdesign.errors import listed
from seqdesign.execution.filling import plain
from seqdesign.numerics.arrays import Array, Index, distinct_rows, find_rows
from seqdesign.observation.noise.model import short
from seqdesign.simulator.design_space import DesignSpace
from seqdesign.simulator.grid import Grid
from seqdesign.simulator.image import Image
from seqdesign.simulator.interface import Experiment, Interface
from seqdesign.tables.dates import as_days
from seqdesign.tables.labels import label_key

Axis = tuple[str, ...]

ELSEWHERE = "Use another directory."


class OtherProblem(Exception):
    """The journal's runs would mean something else in this problem. The message says how, and what to do."""


def stored_arguments(space: DesignSpace) -> list[str]:
    return [*space.arguments, *space.parameters.fixed]


def header_fields(interface: Interface) -> dict[str, Any]:
    """What a new journal's first line says of the problem."""
    curve = {name: plain(values) for name, values in interface.grid.given.items()}
    fields = {"arguments": stored_arguments(interface.space), "outputs": list(interface.outputs), "curve": curve}
    return fields | ({"axes": {name: list(axis) for name, axis in interface.axes.items()}} if curve else {})


class Layout:
    """Converts between a run's values (returned, G) and the lists in the journal.

    Raises:
        OtherProblem: If the journal's runs do not cover the problem.
    """

    def __init__(self, header: Event, interface: Interface) -> None:
        _check_names(header, interface)
        self.interface, self._header = interface, header
        self._words = dict(interface.grid.words)  # with the labels that only the journal has added at the end
        self._stored = {axis: self._stored_rows(axis) for axis in interface.grid.axes}
        self._index = np.zeros(len(interface.grid), np.intp)  # of each row of the grid, in its axis's lists
        for axis in interface.grid.axes:
            self._index[interface.grid.along(axis)] = self._find(axis)

    @property
    def lost_outputs(self) -> list[str]:
        """The journal's outputs that the problem no longer has."""
        return [name for name in self._header["outputs"] if name not in self.interface.outputs]

    @property
    def lost_inputs(self) -> list[str]:
        """The inputs of the curve that went with those outputs."""
        return [name for name in self._header["curve"] if name not in self.interface.grid.names]

    @property
    def space_with_all_words(self) -> DesignSpace:
        """The problem's space, in which the curve also has the labels that only the journal has."""
        return replace(self.interface.space, categories={**self.interface.space.categories, **self._words})

    def read(self, stored: Mapping[str, Any], experiment: Experiment) -> Array:
        """A run's values (returned, G). They are NaN where the run has none, or its experiment is no longer run."""
        interface, values = self.interface, np.full(experiment.along.shape, np.nan)
        for (name, output), row, own in zip(interface.returned.items(), values, experiment.along, strict=True):
            if name in (*stored, *interface.outputs) and output in experiment.outputs:
                found = np.array(stored[name], float)
                if not np.isnan(found).all():
                    row[own] = found.reshape(len(self._stored[interface.axis(name)]))[self._index[own]]
        return values

    def written(self, values: Array) -> dict[str, Any]:
        """The way back: each name → a number or a list, with None for each value that is missing."""
        interface, stored = self.interface, {name: self._blank(name) for name in self._header["outputs"]}
        for name, row, own in zip(interface.returned, values, interface.all_experiments.along, strict=True):
            whole = np.full(len(self._stored[interface.axis(name)]), np.nan)
            whole[self._index[own]] = row[own]
            numbers = [one if math.isfinite(one) else None for one in whole.tolist()]
            stored[name] = numbers if interface.axis(name) else numbers[0]
        return stored

    def given(self, experiment: Experiment) -> dict[str, Any] | None:
        """Which of the journal's positions a run of this experiment is given. None if it gets them all, in order."""
        found, is_whole = {}, True
        for axis in filter(None, self.interface.grid.axes):
            index = self._index[self.interface.grid.along(axis) & experiment.given]
            if image := experiment.images.get(axis):
                index = np.where(image.positions < 0, -1, index[image.positions])
            is_whole &= np.array_equal(index, np.arange(len(self._stored[axis])))
            found[min(axis)] = {"shape": list(index.shape), "ranges": _ranges(index.ravel().tolist())}
        return None if is_whole and not self.lost_inputs else found

    def as_asked(self, experiment: Experiment, given: Mapping[str, Any] | None) -> tuple[Experiment, Layout]:
        """The experiment on the positions that a run was `given` when it was asked for, and the layout of its values.

        Of those positions, it needs the ones that today's experiment needs.
        """
        interface, grid = self.interface, self.interface.grid
        blocks, images, pairs, size = [], {}, [], 0
        for axis in grid.axes:
            index = np.arange(len(self._stored[axis]))
            if axis and given is not None:
                index = _expanded(given.get(min(axis), {"shape": [0], "ranges": []}))
            if index.ndim > 1 or (index < 0).any() or len(np.unique(index)) < len(index):
                pixels, index = index, np.unique(index[index >= 0])
                images[axis] = Image(np.where(pixels < 0, -1, index.searchsorted(pixels)), ("",) * pixels.ndim)
            block = np.full((len(index), len(grid.names)), np.nan)
            block[:, np.isin(grid.names, axis)] = self._stored[axis][index]
            today = np.flatnonzero(grid.along(axis))
            _, ours, theirs = np.intersect1d(self._index[today], index, return_indices=True)
            blocks.append(block)
            pairs.append((today[ours], size + theirs))
            size += len(index)
        rows, columns = map(np.concatenate, zip(*pairs, strict=True))
        moved = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(grid), size))
        weights = moved if grid.weights is None else grid.weights @ moved
        then = replace(
            interface,
            grid=replace(grid, rows=np.vstack(blocks), weights=weights, words=self._words),
            space=self.space_with_all_words,
            given=np.ones((len(interface.given), size), bool),
            images=(),
        )
        return replace(experiment, interface=then, given=then.given[0], images=images), Layout(self._header, then)

    def _blank(self, output: str) -> Any:
        """Nulls in the shape of an output. An early journal does not say which inputs each output runs along."""
        curve = self._header["curve"]
        axis = self._header["axes"][output] if "axes" in self._header else list(curve)
        return [None] * len(curve[axis[0]]) if axis else None

    def _stored_rows(self, axis: Axis) -> Array:
        """The journal's positions (n, len(axis)) along an axis, coded as the problem's grid codes them."""
        columns = [self._coded(name) for name in axis]
        if len({len(one) for one in columns}) > 1:
            raise OtherProblem(f"its inputs {listed(axis)} are not paired, and the problem's are. {ELSEWHERE}")
        rows = np.column_stack(columns) if axis else np.empty((1, 0))
        if self.lost_inputs and len(distinct_rows(rows)[0]) < len(rows):
            raise _other_names("curve's inputs", self._header["curve"], self.interface.grid.names)
        return rows

    def _coded(self, name: str) -> Array:
        grid, stored = self.interface.grid, self._header["curve"][name]
        if name in grid.words:
            labels = {_label(one): one for one in (*grid.words[name], *stored)}
            known = [*map(_label, grid.words[name])]
            added = sorted(labels.keys() - set(known))
            self._words[name] = (*grid.words[name], *(labels[key] for key in added))
            codes = {key: code for code, key in enumerate([*known, *added])}
            exact = {one: code for code, one in enumerate(self._words[name])}
            return np.array([exact.get(one, codes[_label(one)]) for one in stored], float)
        if name in grid.dated:
            values = as_days(np.array([one if isinstance(one, str) else "NaT" for one in map(_date, stored)], "M8[us]"))
            tolerance = 2e-10  # of a day: dates are kept to ten microseconds
        else:
            values = np.array([_number(one) for one in stored], float)
            tolerance = 1e-12 * np.nanmax(np.abs(values), initial=0)
        # A word that has been deleted may leave only numbers. Its place is then held by a number outside the grid.
        own = grid.rows[:, grid.names.index(name)]
        outside = 2 * np.nanmax(np.abs([*values, *own])) + 1 + np.arange(len(values))
        return _snapped(np.where(np.isnan(values), outside, values), own[~np.isnan(own)], tolerance)

    def _find(self, axis: Axis) -> Index:
        """The index in the journal's lists of each of the problem's positions along an axis."""
        grid, stored = self.interface.grid, self._stored[axis]
        rows = grid.rows[grid.along(axis)]
        own = rows[:, np.isin(grid.names, axis)]
        index = np.arange(len(own)) if np.array_equal(own, stored) else find_rows(own, stored)
        if (index < 0).any():
            raise self._not_covered(axis, rows, int(np.argmax(index < 0)))
        return index

    def _not_covered(self, axis: Axis, rows: Array, place: int) -> OtherProblem:
        grid, curve = self.interface.grid, self._header["curve"]
        old = curve[axis[0]]
        if len(axis) == 1 and len(old) == len(rows) and _keeps_its_order(grid, axis[0], self._stored[axis], place):
            new = plain(grid.given[axis[0]])[place]
            found = f"has {_shown(old[place])} at place {place + 1}, and the problem's has {_shown(new)}"
        else:
            extent = f" from {short(min(old))} to {short(max(old))}" if len(axis) == 1 else ""
            found = f"has {len(old)} points{extent}, and the problem's {grid.described(rows[place])} is not among them"
        return OtherProblem(
            f"its grid of {listed(axis)} {found}. {ELSEWHERE} To keep its runs, state its grid of {listed(curve)} in "
            "curve=, if that covers the measurements. Otherwise pass them to the new campaign, as runs=."
        )


def _check_names(header: Event, interface: Interface) -> None:
    """The arguments must be the same, but for a new fidelity. Outputs may have gone, with the inputs only they had."""
    space, grid = interface.space, interface.grid
    added = {space.fidelity.name} if space.fidelity else set()
    if {*stored_arguments(space), *added} != {*header["arguments"], *added}:
        raise _other_names("arguments", header["arguments"], stored_arguments(space))
    if not set(interface.outputs) <= set(header["outputs"]):
        raise _other_names("outputs", header["outputs"], interface.outputs)
    has_lost_an_output = len(interface.outputs) < len(header["outputs"])
    if not (set(grid.names) == set(header["curve"]) or (has_lost_an_output and set(grid.names) < set(header["curve"]))):
        raise _other_names("curve's inputs", header["curve"], grid.names)
    for name, axis in interface.axes.items():
        stored = header["axes"][name] if "axes" in header else axis  # an early journal does not say
        if set(stored) != set(axis):
            raise _other_names(f'inputs of "{name}"', stored, axis)


def _other_names(what: str, stored: Sequence[str], now: Sequence[str]) -> OtherProblem:
    return OtherProblem(f"its {what} are {listed(stored)}, and the problem's are {listed(now)}. {ELSEWHERE}")


def _keeps_its_order(grid: Grid, name: str, stored: Array, place: int) -> bool:
    """Whether the problem's positions before this place are the journal's."""
    own = grid.rows[:, grid.names.index(name)]
    return np.array_equal(own[~np.isnan(own)][:place], stored[:place, 0])


def _snapped(values: Array, points: Array, tolerance: float) -> Array:
    """Each value that is within the tolerance of one of the points, replaced by that point."""
    points = np.unique(points)
    if not len(points):
        return values
    nearest = points[np.searchsorted((points[1:] + points[:-1]) / 2, values)]
    is_exact = np.isin(nearest, values)  # then its close neighbours are other positions
    return np.where((np.abs(values - nearest) <= tolerance) & ~is_exact, nearest, values)


def _label(label: Any) -> str:
    return label_key(label) if isinstance(label, str) else f"{label:.15g}" if isinstance(label, float) else str(label)


def _number(stored: Any) -> float:
    try:
        return float(stored)
    except ValueError:
        return math.nan


def _date(stored: Any) -> str | None:
    try:
        return str(np.datetime64(stored)) if isinstance(stored, str) else None
    except ValueError:
        return None


def _shown(position: Any) -> str:
    return f"{position:.12g}" if isinstance(position, float) else str(position)


def _ranges(indices: list[int]) -> list[list[int]]:
    """The indices as evenly spaced stretches, each ``[start, count, step]``."""
    ranges: list[list[int]] = []
    for index in indices:
        start, count, step = ranges[-1] if ranges else (0, 0, 0)
        if count == 1 or (count and index == start + count * step):
            ranges[-1] = [start, count + 1, index - start if count == 1 else step]
        else:
            ranges.append([index, 1, 1])
    return ranges


def _expanded(stored: Mapping[str, Any]) -> Index:
    """The way back from `_ranges`, in the stored shape."""
    indices = [start + i * step for start, count, step in stored["ranges"] for i in range(count)]
    return np.array(indices, np.intp).reshape(stored["shape"])
