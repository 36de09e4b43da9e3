"""Which fidelity level a run is made at. A problem without a fidelity has one level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from seqdesign.numerics.arrays import Array, Index, Mask
from seqdesign.surrogate.failures import Failures


@dataclass(frozen=True)
class Levels:
    costs: Array  # (L,), over the last level's
    failures: Sequence[Failures]  # where each fails
    lowest: int = 0  # the levels below this one are not to be used

    def only_the_last(self) -> Levels:
        return replace(self, lowest=len(self.costs) - 1)

    def for_any_theta(self) -> Levels:
        """The same levels, but a run may be made at a θ where the simulator is presumed to fail."""
        return replace(self, failures=[one.of_inputs_alone() for one in self.failures])

    def variants(self, points: Array) -> Array:
        """Each point (N, d + p) at every level that may be used."""
        levels = np.arange(self.lowest, len(self.costs))
        return self.failures[0].space.with_level(points.repeat(len(levels), 0), np.tile(levels, len(points)))

    def worth(self, points: Array) -> Array:
        """The factor (N,) on each point's gain: one over its cost, or zero for a coarse level that fails there."""
        level, works = self.failures[0].space.level_of(points), np.ones(len(points))
        for i, failures in enumerate(self.failures[:-1]):
            works[level == i] = ~failures.at_points(points[level == i])
        return works / self.costs[level]


def first_design_lacks(counts: Index, usable: Mask, size: int) -> Index:
    """How many more runs (L,) the first design needs at each level, given how many each has.

    It has `size` runs at the lowest level that is usable, and one run at each level above that.
    """
    wanted = np.append(usable[:-1], True).astype(np.intp)
    lowest = wanted.argmax()
    # Runs that were given at the last level stand in for coarse ones.
    wanted[lowest] = size - max(0, counts[-1] - 1) * (lowest < len(counts) - 1)
    return (wanted - counts).clip(0) * (counts.sum() < size or counts[-1] == 0)
