"""The first design of a campaign: the runs at the user's guesses, and what else must succeed before any is chosen."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from seqdesign.campaign.record import Record
from seqdesign.campaign.task import Task
from seqdesign.design.criteria import Strategy
from seqdesign.design.levels import first_design_lacks
from seqdesign.design.steering import steered
from seqdesign.numerics.arrays import Array, Index, find_rows
from seqdesign.numerics.streams import stream
from seqdesign.parameters.guesses import completed
from seqdesign.simulator.design_space import DesignSpace
from seqdesign.surrogate.failures import FEWEST
from seqdesign.surrogate.groups import by_experiment


@dataclass(frozen=True)
class FirstDesign:
    strategy: Strategy
    task: Task
    as_written: Callable[[Array], Array]  # points as the simulator will get them

    @property
    def unit(self) -> int:
        """Runs come in multiples of this."""
        return len(self.task.problem._interface.space.conditions) if self.strategy.whole_grids else 1

    def size(self, record: Record) -> int:
        """How many runs the first design takes, not counting one for each finer level."""
        return sum(self._size(stratum, record) for stratum in self._strata(record)[0])

    def least_runs(self, record: Record) -> int:
        """How many runs must have ended for a result. Unless experiments are stated, one shared emulator will do."""
        space, size = record.space, self.size(record)
        return size if space.experiment_inputs else min(size, self._size(space, record))

    def done(self, record: Record) -> bool:
        """Whether every run of the first design has succeeded."""
        return not any(lacks.any() for _, lacks in self._lacking(record, "ok"))

    def missing(self, record: Record) -> Index:
        """How many more runs (L,) the first design needs at each level, if every pending run succeeds."""
        missing = np.sum([lacks for _, lacks in self._lacking(record, "ok", "pending")], 0)
        return -(-missing // self.unit) * self.unit

    def is_steered(self, record: Record) -> bool:
        """Whether failures now steer it, so that what is left of it must be planned afresh after each batch."""
        by_level, guessed = record.failures_by_level, len(self.task.window.guesses)
        steering = any(len(failures.failed if guessed else failures.regional) for failures in by_level)
        return steering and self.strategy.criterion is not None

    def at_the_guesses(self, record: Record, made: Array) -> Array:
        """The runs at guesses that have not been tried: one in each experiment, at each level that may be used."""
        space, guesses = record.space, self._guesses(record)
        guesses = guesses[find_rows(guesses, space.theta(made)) < 0]
        if not len(guesses):
            return made[:0]
        conditions = np.vstack([stratum.conditions[: self.unit] for stratum in self._strata(record)[0]])
        points = replace(space, conditions=conditions).at_every_condition(guesses)
        lowest = 0 if self.strategy.levelled else space.last_level
        return np.vstack([space.with_level(points, level) for level in range(space.last_level, lowest - 1, -1)])

    def rest(self, record: Record, planned: Array, made: Array, step: int) -> Array:
        """What it still needs. Strata and levels share their values of θ, so that they can be compared directly."""
        designs = []
        for stratum, lacks in self._lacking(record, "ok", "pending", planned=planned):
            if lacks.any():
                rng, failures = stream(self.task.seed, "first", step), record.failures_by_level[lacks.argmax()]
                guesses = self._guesses(record)[: None if stratum.measured else 0]
                points = self.strategy.first(stratum, lacks.max(), made, rng)
                points = steered(points, stratum, guesses, failures, made, rng)
                levels = [stratum.with_level(points[: None if n == lacks.max() else n], i) for i, n in enumerate(lacks)]
                designs.append(np.vstack(levels[::-1]))
        order = np.concatenate([np.arange(len(design)) for design in designs]).argsort(kind="stable")
        return np.vstack(designs)[order]

    def _size(self, space: DesignSpace, record: Record) -> int:
        """How many runs of a stratum must succeed.

        A design for one curve that lies about a guess needs only enough of them to see a slope. So does one that has
        been tried in full, and has mostly failed.
        """
        size = int(min(self.strategy.first_size(space, bool(record.interface.grid.names)), space.size))
        if not space.measured or len(space.conditions) > 1 or not record.interface.grid.names:
            return size
        for_a_slope = len(space.parameters.names) + 2
        if guesses := len(self._guesses(record)):
            return min(size, for_a_slope * guesses)
        failed = sum(entry.origin == "first" for entry in record.having("failed"))
        return min(size, for_a_slope) if failed >= size else size

    def _guesses(self, record: Record) -> Array:
        """The user's guesses (k, p), but for those at which every run has failed."""
        space, window = record.space, self.task.window
        if not len(window.guesses):
            return window.guesses
        theta = space.theta(self.as_written(space.at_every_condition(completed(window.guesses, window.prior))))
        failed, other = (space.theta(record.points(record.having(*one))) for one in (["failed"], ["ok", "pending"]))
        theta = theta[:: len(space.conditions)]
        return theta[(find_rows(theta, failed) < 0) | (find_rows(theta, other) >= 0)]

    def _strata(self, record: Record) -> tuple[list[DesignSpace], Callable[[Array], Index]]:
        """The experiments, which each get a first design of their own; and the function from points to them."""
        space = by_experiment(record.interface, record.succeeded)
        index = space.experiment_of(space.conditions)
        return [space.restricted(np.flatnonzero(index == i)) for i in np.unique(index)], space.experiment_of

    def _lacking(self, record: Record, *statuses: str, planned: Array | None = None) -> list[tuple[DesignSpace, Index]]:
        """Each stratum, with the runs (L,) that its first design needs beyond those of these statuses."""
        space, (strata, stratum_of) = record.space, self._strata(record)

        def by_level(points: Array) -> Index:
            return np.bincount(space.level_of(points), minlength=space.last_level + 1)

        failed, ok = (by_level(record.points(record.having(status))) for status in ("failed", "ok"))
        usable = (failed < FEWEST + ok) & self.strategy.levelled
        points = np.vstack([record.points(record.having(*statuses)), *([] if planned is None else [planned])])
        points = points[space.at_last_level(points) | self.strategy.levelled]
        index = stratum_of(points)
        return [
            (one, first_design_lacks(by_level(points[index == i]), usable, self._size(one, record)))
            for i, one in enumerate(strata)
        ]
