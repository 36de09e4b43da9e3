"""Which runs come next: the first design until there is an emulator, and the criterion from then on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from seqdesign import limits
from seqdesign.campaign.record import Origin, Record
from seqdesign.campaign.state import CampaignState
from seqdesign.campaign.task import Task
from seqdesign.design.criteria import Strategy
from seqdesign.design.levels import Levels, first_design_lacks
from seqdesign.design.state import DesignState
from seqdesign.errors import InputError
from seqdesign.numerics.arrays import Array, Index, find_rows
from seqdesign.numerics.streams import stream
from seqdesign.simulator.design_space import DesignSpace
from seqdesign.simulator.interface import Interface
from seqdesign.surrogate.failures import FEWEST
from seqdesign.surrogate.groups import by_experiment

Plan = list[tuple[Array, Origin]]


@dataclass(frozen=True)
class Planner:
    interface: Interface
    strategy: Strategy
    task: Task
    as_written: Callable[[Array], Array] = np.asarray  # points as the simulator will get them

    @property
    def unit(self) -> int:
        """Runs come in multiples of this."""
        return len(self.interface.space.conditions) if self.strategy.whole_grids else 1

    def first_size(self, record: Record) -> int:
        """How many runs the first design takes, not counting one for each finer level."""
        return sum(self._size(stratum) for stratum in self._strata(record)[0])

    def least_runs(self, record: Record) -> int:
        """How many runs must have ended for a result. Unless experiments are stated, one shared emulator will do."""
        space, size = self.interface.space, self.first_size(record)
        return size if space.experiment_inputs else min(size, self._size(space))

    def started(self, record: Record) -> bool:
        """Whether every run of the first design has succeeded."""
        return not any(lacks.any() for _, lacks in self._lacking(record, "ok"))

    def missing(self, record: Record) -> Index:
        """How many more runs (L,) the first design needs at each level, if every pending run succeeds."""
        missing = np.sum([lacks for _, lacks in self._lacking(record, "ok", "pending")], 0)
        return -(-missing // self.unit) * self.unit

    def room(self, record: Record, budget: float) -> int:
        """The most runs that what is left of the budget could pay for."""
        left = (budget - record.cost(record.own)) / (record.costs.min() if self.strategy.levelled else 1)
        return min(int(left + 1e-9), limits.RUNS.most - len(record.entries))

    def affordable(self, record: Record, plan: Plan, budget: float) -> Plan:
        """As much of the plan as the budget pays for. Cheap runs cannot stand in for a costly one that is needed."""
        costs = np.cumsum(record.costs[record.space.level_of(_points_of(plan, record.space))])
        return plan[: int((record.cost(record.own) + costs <= budget + 1e-9).sum())]

    def batch_size(self, record: Record, wanted: int, left: int) -> int:
        """What the first design lacks, or else `wanted` in whole sets; but no more than `left` has room for."""
        size = int(self.missing(record).sum()) or -(-wanted // self.unit) * self.unit
        return max(0, min(size, left - left % self.unit))

    def extend(self, plan: Plan, n: int, record: Record, state: CampaignState | None) -> Plan:
        """The plan of points that are not yet asked for, extended to at least n, if so many are left to be run."""
        space = record.space
        origin: Origin
        while len(plan) < n:
            planned = _points_of(plan, space)
            made = np.vstack([record.points(record.having("ok", "failed", "pending")), planned])
            step = len(record.entries) + len(plan)
            if self.strategy.criterion is not None and self.missing(record).sum() > len(plan):
                points, origin = self._first_design(record, planned, made, step), "first"
            elif self.strategy.criterion is None or state is None or state.inference.surrogate.flat:
                points, origin = (
                    self.strategy.first(space, n - len(plan), made, stream(self.task.seed, "first", step)),
                    "first",
                )
            else:
                points, origin = self.strategy.choose(self._design_state(record, state, planned, made)), "chosen"
            if not len(points := self._feasible(points, made)):
                break
            plan = [*plan, *((point, origin) for point in points)]
        return plan

    def _size(self, space: DesignSpace) -> int:
        return int(min(self.strategy.first_size(space, bool(self.interface.grid.names)), space.size))

    def _strata(self, record: Record) -> tuple[list[DesignSpace], Callable[[Array], Index]]:
        """The experiments, which each get a first design of their own; and the function from points to them."""
        space = by_experiment(self.interface, record.succeeded)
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
            (one, first_design_lacks(by_level(points[index == i]), usable, self._size(one)))
            for i, one in enumerate(strata)
        ]

    def _first_design(self, record: Record, planned: Array, made: Array, step: int) -> Array:
        """What it still needs. Strata and levels share their values of θ, so that they can be compared directly."""
        designs = []
        for stratum, lacks in self._lacking(record, "ok", "pending", planned=planned):
            if lacks.any():
                points = self.strategy.first(stratum, lacks.max(), made, stream(self.task.seed, "first", step))
                levels = [stratum.with_level(points[: None if n == lacks.max() else n], i) for i, n in enumerate(lacks)]
                designs.append(np.vstack(levels[::-1]))
        order = np.concatenate([np.arange(len(design)) for design in designs]).argsort(kind="stable")
        return np.vstack(designs)[order]

    def _design_state(self, record: Record, state: CampaignState, planned: Array, made: Array) -> DesignState:
        failures, rng = record.failures, stream(self.task.seed, "choose", len(record.entries) + len(planned))
        pending = np.vstack([record.points(record.having("pending")), planned])
        # A run that failed where the simulator fails counts as pending for ever, so that it is not tried next door.
        surrogate = state.inference.surrogate.condition_on_pending(np.vstack([pending, failures.regional]))
        chosen = np.vstack([record.points(entry for entry in record.entries if entry.origin == "chosen"), planned])
        particles, knowledge = state.inference.for_design(surrogate, failures, pending, rng)
        levels = Levels(record.costs, record.failures_by_level)
        if not self.strategy.levelled or (knowledge and knowledge.checking):
            levels = levels.only_the_last()
        return DesignState(self.task.problem, surrogate, particles, made, chosen, pending, rng, levels, knowledge)

    def _feasible(self, points: Array, made: Array) -> Array:
        """Those of the points that may be run, as the simulator will get them.

        Rounding and constraints may leave none. The nearest point that may be run then takes their place.
        """
        space, parameters = self.interface.space, self.interface.space.parameters

        def kept(exact: Array) -> Array:
            points = self.as_written(exact)
            points = points[space.feasible(points, made)]
            return points if space.stochastic else points[np.unique(find_rows(points, points))]

        if len(fresh := kept(points)):
            return fresh
        if not (parameters.is_integer.any() or parameters.dependent or (self.as_written(points) != points).any()):
            raise InputError(
                f"The criterion {self.strategy.name} chose {points.tolist()}, which has been run already; "
                "a deterministic simulator would only repeat itself."
            )
        near, rng = points[:1].repeat(200, 0), stream(self.task.seed, "other", len(made))
        steps = rng.normal(size=space.theta(near).shape) * np.geomspace(1e-6, 1, 200)[:, None]
        space.theta(near)[:] = parameters.interior_at(parameters.scale.to_unit(space.theta(near)) + steps)
        others = [] if parameters.all_values is None else [space.at_every_condition(parameters.all_values)]
        return kept(np.vstack([near, *others]))[:1]


def _points_of(plan: Plan, space: DesignSpace) -> Array:
    return np.array([point for point, _ in plan]).reshape(-1, len(space.arguments))
