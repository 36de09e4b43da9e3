"""Where the measurements were made, and what they were."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from seqdesign.numerics.arrays import Array, Index, distinct_rows
from seqdesign.observation.measurements import Measurements


@dataclass(frozen=True)
class Series:
    """How one output's locations follow each other along the curve's input."""

    which: Index  # (n,): the series that each is in
    x: Array
    previous: Index  # (n,): the setting before each in its own series; for the first, itself
    gap: Array  # (n,): the distance from that one; infinite for the first

    @cached_property
    def gaps(self) -> tuple[Array, Index, Index]:
        """The distinct gaps, but for rounding; which of them each setting has; and how many have each."""
        _, first, which, counts = np.unique(self.gap.astype(np.float32), True, True, True)
        return self.gap[first], which, counts


@dataclass(frozen=True)
class Field:
    conditions: Array  # (m, d): the distinct rows of the inputs that take one value a run, sorted
    # (G, c): the distinct rows of the curve's inputs, sorted; (1, 0) for a point simulator. A row is NaN in the inputs
    # that its table lacks.
    positions: Array
    outputs: Mapping[str, Measurements]
    _series: dict[tuple[str, int], Series] = field(default_factory=dict, init=False, compare=False)

    def locations(self, output: str) -> Array:
        """Where an output was measured: (n, conditions + curve)."""
        measured = self.outputs[output]
        return np.hstack([self.conditions[measured.condition], self.positions[measured.position]])

    def series(self, output: str, along: int) -> Series:
        """Along one column of the settings. Those that differ in any other are in different series."""
        if (output, along) not in self._series:
            self._series[output, along] = series_of(self.locations(output), along)
        return self._series[output, along]

    def extended(self, output: str, x: Array) -> Field:
        """One output's settings, followed by new ones x (N, conditions + curve), where nothing was measured."""
        conditions, positions = np.split(x, [self.conditions.shape[1]], axis=1)
        measured, blank = self.outputs[output], np.full(len(x), np.nan)
        all_conditions, condition = distinct_rows(np.vstack([self.conditions[measured.condition], conditions]))
        all_positions, position = distinct_rows(np.vstack([self.positions[measured.position], positions]))
        mean, variance = np.append(measured.mean, blank), np.append(measured.variance, blank)
        longer = replace(measured, condition=condition, position=position, mean=mean, variance=variance)
        return Field(all_conditions, all_positions, {output: longer})


def series_of(locations: Array, along: int) -> Series:
    x, which = locations[:, along], distinct_rows(np.delete(locations, along, 1))[1]
    order, previous, gap = np.lexsort((x, which)), np.arange(len(x)), np.full(len(x), np.inf)
    linked = np.diff(which[order]) == 0
    later, earlier = order[1:][linked], order[:-1][linked]
    previous[later], gap[later] = earlier, x[later] - x[earlier]
    return Series(which, x, previous, gap)
