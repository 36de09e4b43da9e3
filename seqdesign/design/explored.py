"""What the runs so far have explored, under today's prior."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from seqdesign.numerics.arrays import Array, Index, Mask, find_rows
from seqdesign.surrogate.misfits import Misfits

# Why the search made a run. The journal keeps these words. A descent's number follows its word, as in "descent 2".
BORDER, GAP, MIRROR, MINIMUM, DESCENT = "border", "gap", "mirror", "minimum", "descent"
# The criterion's own runs; and all the rest, such as the first design.
OWN, OTHER = "own", "other"


class Trials(NamedTuple):
    """The values of θ that were run for one purpose, in order."""

    squares: Array  # the expected sum of squares; infinite where no run has succeeded
    worth: Array  # how much of a run each counts for
    ended: Mask

    def fruitless(self, least: float, match: float) -> float:
        """How many have found nothing. Pending ones count, so that a batch is not filled with more than are needed.

        One has found something if its excess over the `least` sum of squares is under `match`, or under half of every
        excess before it.
        """
        excess = self.squares - least
        earlier = np.minimum.accumulate(np.append(np.inf, excess))[:-1]
        found = (excess < match) | ((excess < earlier / 2) & np.isfinite(earlier))
        return float(self.worth[~found].sum())

    def stalled(self, patience: int, gain: float) -> bool:
        """Whether the last `patience` that have ended took less than the share `gain` off the least sum before them."""
        squares, worth = self.squares[self.ended], self.worth[self.ended]
        recent = int(np.searchsorted(np.cumsum(worth[::-1]), patience - 1e-9)) + 1
        return recent < len(squares) and not squares[-recent:].min() < (1 - gain) * squares[:-recent].min()


@dataclass(frozen=True)
class Explored:
    """The θ of every run that has ended or is pending, in order, with its purpose.

    A run of the search counts as `OTHER` if the prior has changed since. A search under another prior says too little
    about this one.
    """

    theta: Array  # (N, p)
    purposes: tuple[str, ...]
    # Runs that are under way together cannot learn from each other. So the k-th of them counts for 1 / √k of a run.
    worth: Array
    ended: Mask

    def made_for(self, *purposes: str) -> Mask:
        return np.array([one in purposes for one in self.purposes], bool)

    def places(self, *purposes: str) -> Array:
        """The distinct θ that were run for these purposes, in order."""
        return self.theta[self._firsts(*purposes)]

    def trials(self, misfits: Misfits, purpose: str) -> Trials:
        """What was found at each of those places."""
        rows = self._firsts(purpose)
        squares = np.append(misfits.expected, np.inf)[find_rows(self.theta[rows], misfits.theta)]
        worth = np.ones(len(rows)) if purpose == MIRROR else self.worth[rows]  # each tests a symmetry of its own
        return Trials(squares, worth, self.ended[rows])

    def since(self, theta: Array) -> Explored:
        """The runs from the first that was at any of these θ."""
        first = int((find_rows(self.theta, theta) >= 0).argmax())
        return Explored(self.theta[first:], self.purposes[first:], self.worth[first:], self.ended[first:])

    def _firsts(self, *purposes: str) -> Index:
        rows = np.flatnonzero(self.made_for(*purposes))
        return rows[np.sort(np.unique(self.theta[rows], axis=0, return_index=True)[1])]

    @property
    def searched(self) -> int:
        """How many runs the search has made."""
        return int((~self.made_for(OWN, OTHER)).sum())

    @property
    def descents(self) -> list[str]:
        """The purpose of each independent descent, in order."""
        return [one for one in dict.fromkeys(self.purposes) if one.startswith(DESCENT)]
