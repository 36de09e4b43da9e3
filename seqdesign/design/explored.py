"""What the runs so far have explored, under today's prior."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from seqdesign.numerics.arrays import Array, Mask, find_rows
from seqdesign.surrogate.misfits import Misfits

# Why the search made a run. The journal keeps these words. A descent's number follows its word, as in "descent 2".
GAP, MIRROR, MINIMUM, DESCENT = "gap", "mirror", "minimum", "descent"


@dataclass(frozen=True)
class Explored:
    """The θ of every run that has ended or is pending, in order, with its purpose.

    The purpose is empty unless the search made the run. It is also empty if the prior has changed since, because a
    search under another prior says too little about this one.
    """

    theta: Array  # (N, p)
    purposes: tuple[str, ...]

    def made_for(self, *purposes: str) -> Mask:
        return np.array([one in purposes for one in self.purposes], bool)

    def places(self, *purposes: str) -> Array:
        """The distinct θ that were run for these purposes, in order."""
        theta = self.theta[self.made_for(*purposes)]
        return theta[np.sort(np.unique(theta, axis=0, return_index=True)[1])]

    def squares(self, misfits: Misfits, *purposes: str) -> Array:
        """The expected sum of squares at each of those places. It is infinite where no run has succeeded."""
        return np.append(misfits.expected, np.inf)[find_rows(self.places(*purposes), misfits.theta)]

    @property
    def descents(self) -> list[str]:
        """The purpose of each independent descent, in order."""
        return [one for one in dict.fromkeys(self.purposes) if one.startswith(DESCENT)]
