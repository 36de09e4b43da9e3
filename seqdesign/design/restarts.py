"""Independent descents, which test whether a poor fit is the best that there is.

A wrong frequency or a misplaced peak makes a local minimum. More runs in it teach nothing of the right one, and an
emulator that knows it leads every descent back there. So each new descent starts from another run, on an emulator
without the runs of the earlier descents. The poor fit is accepted once enough descents have ended at it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from seqdesign.design import descent
from seqdesign.design.explored import DESCENT, GAP, OWN, Explored
from seqdesign.design.first import on_conditions
from seqdesign.design.hypercube import spread_rows
from seqdesign.design.policy import runs_at
from seqdesign.design.state import DesignState
from seqdesign.design.steering import steered
from seqdesign.emulator.focus import CLOSE
from seqdesign.numerics.arrays import Array, Index, Mask, find_rows
from seqdesign.numerics.tensors import tensor
from seqdesign.observation.distribution import ErrorDistribution
from seqdesign.surrogate.emulated import Emulated
from seqdesign.surrogate.misfits import Misfits

AGREEING = 3  # descents that must end at a poor fit, the campaign's own among them
# A share of the sum of squares. A descent that gains less has stalled, and two fits that differ by less are the same.
SLIGHT = 0.15


@dataclass(frozen=True)
class Descents:
    """The campaign's own descent, and those that the search has added."""

    surrogate: Emulated
    misfits: Misfits
    explored: Explored

    @property
    def count(self) -> int:
        return 1 + len(self.explored.descents)

    @cached_property
    def agreeing(self) -> int:
        """How many have reached the best fit."""
        added = self.explored.descents
        own = set(self.explored.purposes).difference(added)
        return self._reached_the_best(*own) + sum(map(self._reached_the_best, added))

    @property
    def agree(self) -> bool:
        return self.count >= AGREEING and self.agreeing >= AGREEING

    @property
    def on_a_plateau(self) -> bool:
        """Whether the best fit is nearly flat: its sum of squares about its own mean is below that of its residuals."""
        return bool(self._variation < self.misfits.expected.min())

    @property
    def due(self) -> bool:
        """Whether the next run should be the search's, although the campaign's own descent has not ended.

        Its own must have stalled for twice as long as the others may. It still gets half of the runs, since it alone
        learns from them all. If a run gives one value of many, a stall says more of the emulator than of the fit.
        """
        explored = self.explored
        stalled = explored.trials(self.misfits, OWN).stalled(2 * self._patience, SLIGHT)
        return stalled and self.surrogate.by_single_conditions and explored.searched < explored.made_for(OWN).sum()

    def step(self, state: DesignState) -> tuple[Array, str]:
        """The next runs of the latest descent, or the first of a new one; and their purpose."""
        purposes = self.explored.descents
        if purposes and not self._has_ended(purposes[-1]) and len(points := self._step(purposes, state)):
            return points, purposes[-1]
        purposes = [*purposes, f"{DESCENT} {self.count}"]
        if len(points := self._step(purposes, state)):
            return points, purposes[-1]
        # There are too few runs to start from.
        space, no_guesses = state.space, state.draws[:0]
        points = on_conditions(space, len(self.surrogate.emulators), state.made, state.rng)
        return steered(points, space, no_guesses, state.failures, state.made, state.rng), GAP

    @property
    def _patience(self) -> int:
        """How many steps may pass without a gain. It is twice as many if the conditions share an emulator."""
        return max(len(self.surrogate.space.parameters.names), 4) * (1 if self.surrogate.by_single_conditions else 2)

    def _rows(self, *purposes: str) -> Index:
        """The rows of the misfits at the θ that were run for these purposes."""
        rows = find_rows(self.explored.places(*purposes), self.misfits.theta)
        return rows[rows >= 0]

    def _has_ended(self, purpose: str) -> bool:
        """Whether it has stalled, or has come to a fit that another descent had reached."""
        agrees = self.agreeing > 1 and self._reached_the_best(purpose)
        return agrees or self.explored.trials(self.misfits, purpose).stalled(self._patience, SLIGHT)

    def _reached_the_best(self, *purposes: str) -> bool:
        """Whether the descent's least sum of squares comes with about the same values as the least of all.

        The difference must be slight beside the misfit. But all curves that are nearly flat look alike. So unless the
        two lie close together, it must also be slight beside the variation of those values.
        """
        if not len(rows := self._rows(*purposes)):
            return False
        misfits, best = self.misfits, self.misfits.expected.argmin()
        own = rows[misfits.expected[rows].argmin()]
        difference = sum(
            self._squares_between(name, values[best], values[own]) for name, values in misfits.values.items()
        )
        gaps = np.ptp(self.surrogate.space.parameters.scale.to_unit(misfits.theta[[best, own]]), axis=0)
        return bool(
            difference <= SLIGHT * min(misfits.expected[best], np.inf if gaps.max() < CLOSE else self._variation)
        )

    @cached_property
    def _variation(self) -> float:
        """The sum of squares of the best fit's values about each output's mean. Infinite if an output has one value."""
        best = {name: values[self.misfits.expected.argmin()] for name, values in self.misfits.values.items()}
        return sum(
            self._squares_between(name, values, np.full_like(values, values.mean())) if len(values) > 1 else np.inf
            for name, values in best.items()
        )

    def _squares_between(self, output: str, one: Array, other: Array) -> float:
        """The squared distance between two sets of an output's values, in units of the noise."""
        first, second = self._errors[output].compare(tensor(np.vstack([one, other]))).white
        return float((first - second).square().sum())

    @cached_property
    def _errors(self) -> Mapping[str, ErrorDistribution]:
        return self.surrogate.errors(self.surrogate.typical[None], compact=False)

    def _step(self, purposes: list[str], state: DesignState) -> Array:
        """The next runs of the last of these descents. There are none if it promises no gain."""
        surrogate, space = self.surrogate, state.space
        theta = space.theta(surrogate.runs.points)
        own = find_rows(theta, self.explored.places(purposes[-1])) >= 0
        known = own | self._starting_runs(purposes)
        runs = surrogate.runs[known]
        if len(runs) < (len(space.parameters.names) + 2) * len(surrogate.emulators):
            return state.made[:0]
        kernel, typical = surrogate.everything.kernel, surrogate.typical
        alone = Emulated.fit(surrogate.interface, surrogate.observations, runs, state.rng, kernel, typical)
        avoided = np.vstack([state.pending, state.failures.regional])
        state = replace(state, surrogate=alone.condition_on_pending(avoided))
        # A step may land exactly on another descent's run, as at a corner of the bounds. No run is made twice.
        step = descent.step(state, Misfits.of_the_runs(alone), 1.0, taken=theta[~known])
        return state.made[:0] if step is None else runs_at(step, state)

    def _starting_runs(self, purposes: list[str]) -> Mask:
        """Runs that lie far apart and owe nothing to any descent, less the best one for each earlier descent."""
        points, space = self.surrogate.runs.points, self.surrogate.space
        squares = self.misfits.expected[find_rows(space.theta(points), self.misfits.theta)]
        free = find_rows(space.theta(points), self.explored.places(*purposes)) < 0
        free &= ~self.surrogate.runs.aimed
        # A run that is all but at the best fit would prove nothing. A gross misfit may dwarf all differences.
        excess = squares - squares.min()
        free &= excess > 2 * SLIGHT * min(squares.min(), np.median(excess[free]) if free.any() else 0.0)
        kept = np.zeros(len(points), bool)
        for group in (one.group for one in self.surrogate.emulators):
            rows = np.flatnonzero(group.holds(points) & free)
            size = (2 if group.single_condition else 4) * len(group.columns) + 2
            rows = rows[spread_rows(group.unit(points[rows]).numpy(), size + len(purposes))]
            kept[rows[squares[rows].argsort()[len(purposes) :]]] = True
        return kept
