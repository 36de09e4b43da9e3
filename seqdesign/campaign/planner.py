"""Which runs come next: the first design until there is an emulator, and the criterion from then on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from seqdesign import limits
from seqdesign.campaign.calibrating import Calibrating
from seqdesign.campaign.record import Origin, Planned, Purpose, Record
from seqdesign.campaign.state import CampaignState
from seqdesign.campaign.task import Task
from seqdesign.design.criteria import Strategy
from seqdesign.design.levels import Levels, first_design_lacks
from seqdesign.design.state import DesignState
from seqdesign.design.steering import steered
from seqdesign.errors import InputError
from seqdesign.numerics.arrays import Array, Index, find_rows
from seqdesign.numerics.streams import stream
from seqdesign.parameters.guesses import completed
from seqdesign.simulator.design_space import DesignSpace
from seqdesign.surrogate.failures import FEWEST
from seqdesign.surrogate.groups import by_experiment

Plan = list[Planned]


@dataclass(frozen=True)
class Planner:
    strategy: Strategy
    task: Task
    as_written: Callable[[Array], Array] = np.asarray  # points as the simulator will get them

    @property
    def unit(self) -> int:
        """Runs come in multiples of this."""
        return len(self.task.problem._interface.space.conditions) if self.strategy.whole_grids else 1

    def first_size(self, record: Record) -> int:
        """How many runs the first design takes, not counting one for each finer level."""
        return sum(self._size(stratum, record) for stratum in self._strata(record)[0])

    def least_runs(self, record: Record) -> int:
        """How many runs must have ended for a result. Unless experiments are stated, one shared emulator will do."""
        space, size = record.space, self.first_size(record)
        return size if space.experiment_inputs else min(size, self._size(space, record))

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
        size = int(self.missing(record).sum()) or self.whole_sets(wanted)
        return max(0, min(size, left - left % self.unit))

    def whole_sets(self, runs: int) -> int:
        """That many runs, rounded up to a multiple of the `unit`."""
        return -(-runs // self.unit) * self.unit

    def still_good(self, plan: Plan, record: Record) -> Plan:
        """The plan, less the rest of a first design that failures now steer. That is planned afresh at each step."""
        by_level, guessed = record.failures_by_level, len(self.task.window.guesses)
        steering = any(len(failures.failed if guessed else failures.regional) for failures in by_level)
        return [run for run in plan if run.origin != "first"] if steering and self.strategy.criterion else plan

    def extend(self, plan: Plan, n: int, record: Record, state: CampaignState | None) -> Plan:
        """The plan of points that are not yet asked for, extended to at least n, if so many are left to be run."""
        record = (state.task if state else self.task).view(record)
        space = record.space
        origin: Origin
        while len(plan) < n:
            purpose = None
            planned = _points_of(plan, space)
            made = np.vstack([record.points(record.having("ok", "failed", "pending")), planned])
            step = len(record.entries) + len(plan)
            if len(points := self._at_the_guesses(record, made)):
                origin = "first"
            elif self.strategy.criterion is not None and self.missing(record).sum() > len(plan):
                points, origin = self._first_design(record, planned, made, step), "first"
            elif self.strategy.criterion is None or state is None or state.inference.surrogate.flat:
                points, origin = (
                    self.strategy.first(space, n - len(plan), made, stream(self.task.seed, "first", step)),
                    "first",
                )
            else:
                (points, purpose), origin = self._chosen(record, state, plan, made), "chosen"
            if not len(points := self._feasible(points, space, made)):
                break
            plan = [*plan, *(Planned(point, origin, purpose) for point in points)]
        return plan

    def _size(self, space: DesignSpace, record: Record) -> int:
        """How many runs of a stratum must succeed.

        A design for one curve that lies about a guess needs only enough of them to see a slope. So does one that has
        been tried in full, and has mostly failed.
        """
        size = int(min(self.strategy.first_size(space, bool(record.interface.grid.names)), space.size))
        if not space.measured or len(space.conditions) > 1 or not record.interface.grid.names:
            return size
        slope, guesses = len(space.parameters.names) + 2, len(self._guesses(record))
        failed = sum(entry.origin == "first" for entry in record.having("failed"))
        return min(size, slope * guesses if guesses else slope if failed >= size else size)

    def _guesses(self, record: Record) -> Array:
        """The user's guesses (k, p), but for those at which every run has failed."""
        space, window = record.space, self.task.window
        if not len(window.guesses):
            return window.guesses
        theta = space.theta(self.as_written(space.at_every_condition(completed(window.guesses, window.prior))))
        failed, other = (space.theta(record.points(record.having(*one))) for one in (["failed"], ["ok", "pending"]))
        theta = theta[:: len(space.conditions)]
        return theta[(find_rows(theta, failed) < 0) | (find_rows(theta, other) >= 0)]

    def _at_the_guesses(self, record: Record, made: Array) -> Array:
        """The runs at guesses that have not been tried: one in each experiment, at each level that may be used."""
        space, guesses = record.space, self._guesses(record)
        guesses = guesses[find_rows(guesses, space.theta(made)) < 0]
        if not len(guesses):
            return made[:0]
        conditions = np.vstack([stratum.conditions[: self.unit] for stratum in self._strata(record)[0]])
        points = replace(space, conditions=conditions).at_every_condition(guesses)
        lowest = 0 if self.strategy.levelled else space.last_level
        return np.vstack([space.with_level(points, level) for level in range(space.last_level, lowest - 1, -1)])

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

    def _first_design(self, record: Record, planned: Array, made: Array, step: int) -> Array:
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

    def _chosen(self, record: Record, state: CampaignState, plan: Plan, made: Array) -> tuple[Array, Purpose | None]:
        """The runs that the search for other fits wants, if any; and otherwise the criterion's."""
        design, inference = self._design_state(record, state, _points_of(plan, record.space), made), state.inference
        known, early = design.knowledge, self.strategy.searches_early
        if known is not None and isinstance(inference, Calibrating) and (early or inference.sample.settled):
            search, prior = inference.search, design.space.parameters
            if len(design.pending) or known.sample is not search.sample:
                search = replace(search, sample=known.sample, explored=record.explored(prior, plan))
            points, kind = search.step(design)
            if len(points := points[design.space.feasible(points, made)] if len(points) else points):
                return points, Purpose(kind, prior.digest)
        return self.strategy.choose(design), None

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
        return DesignState(state.task.problem, surrogate, particles, made, chosen, pending, rng, levels, knowledge)

    def _feasible(self, points: Array, space: DesignSpace, made: Array) -> Array:
        """Those of the points that may be run, as the simulator will get them.

        Rounding and constraints may leave none. The nearest point that may be run then takes their place.
        """
        parameters = space.parameters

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
    return np.array([run.point for run in plan]).reshape(-1, len(space.arguments))
