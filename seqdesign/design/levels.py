"""Which fidelity a run is made at."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from seqdesign.gp.levels import Levelled
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor
from seqdesign.surrogate.emulated import FieldEmulator
from seqdesign.surrogate.failures import Failures

# Choosing a run takes time too, and the emulator slows as runs pile up. So none counts as cheaper than this.
CHEAPEST = 1 / 32
PAIRED = 1  # runs of the first design at each level above the lowest. More are better spent near the best fit


@dataclass(frozen=True)
class Levels:
    costs: Array  # (L,), over the last level's
    failures: Sequence[Failures]  # where each fails
    sparing: bool = False  # whether the last is kept for when no other works

    def variants(self, points: Array) -> Array:
        """Each point (N, d + p) at every level: (N · L, d + p)."""
        every = points.repeat(len(self.costs), 0)
        every[:, 0] = np.tile(np.arange(len(self.costs)), len(points))
        return every

    def twin(self, field: FieldEmulator, made: Array) -> Array | None:
        """The latest run at the level below its own, if that is much cheaper and much alike.

        A coarse run helps most by its difference from a coarse run where the finer level is known. No criterion that
        looks one run ahead would make either.
        """
        point = made[-1].copy()
        point[0] = below = int(point[0]) - 1
        if below < 0 or self.costs[below] > self.costs[below + 1] / 3 or (made == point).all(1).any():
            return None
        kernels = [response.process.kernel for response in field.emulator.responses.values()]
        alike = any(isinstance(one, Levelled) and one.autoregression.log_odds[-1, below] < 0 for one in kernels)
        return point if alike and not self.failures[below].at_points(point[None])[0] else None

    def per_cost(self, gain: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        """A level is worth nothing where it fails."""

        def score(X: Tensor) -> Tensor:
            points = X[:, 0].numpy()
            level, works = points[:, 0].astype(np.intp), np.ones(len(points))
            for i, failures in enumerate(self.failures[:-1]):
                if len(failures.regional) and (level == i).any():
                    works[level == i] = ~failures.at_points(points[level == i])
            works[level == len(self.costs) - 1] = 1e-12 if self.sparing else 1
            return gain(X) * tensor(works / np.maximum(self.costs, CHEAPEST)[level])

        return score


def lacking(counts: Sequence[int], usable: Sequence[bool], size: int) -> list[int]:
    """The levels of the runs that a first design still needs, given how many each has. The last level's come first."""
    last, lowest = len(counts) - 1, min([*np.flatnonzero(usable).tolist(), len(counts) - 1])
    if sum(counts) >= size and counts[last] >= PAIRED:
        return []
    above = [
        level
        for level in range(last, lowest, -1)
        if usable[level] or level == last
        for _ in range(PAIRED - counts[level])
    ]
    return above + [lowest] * max(
        size - sum(counts[lowest : lowest + 1]) - max(0, counts[last] - PAIRED) * (lowest < last), 0
    )
