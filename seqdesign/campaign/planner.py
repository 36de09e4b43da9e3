"""Which runs come next: the first design until there is an emulator, and the criterion from then on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from seqdesign import limits
from seqdesign.campaign.calibrating import Calibrating
from seqdesign.campaign.first_design import FirstDesign
from seqdesign.campaign.record import Planned, Purpose, Record
from seqdesign.campaign.standing import Origin
from seqdesign.campaign.state import CampaignState
from seqdesign.campaign.task import Task
from seqdesign.design.criteria import Strategy
from seqdesign.design.levels import Levels
from seqdesign.design.state import DesignState
from seqdesign.errors import InputError
from seqdesign.numerics.arrays import Array, find_rows
from seqdesign.numerics.streams import stream
from seqdesign.simulator.design_space import DesignSpace

Plan = list[Planned]


@dataclass(frozen=True)
class Planner:
    strategy: Strategy
    task: Task
    as_written: Callable[[Array], Array] = np.asarray  # points as the simulator will get them

    @cached_property
    def first(self) -> FirstDesign:
        return FirstDesign(self.strategy, self.task, self.as_written)

    def wants_a_guess(self, record: Record) -> bool:
        """Whether any of the user's guesses has yet to be asked for."""
        return len(self.first.at_the_guesses(record, record.points(record.having("ok", "failed", "pending")))) > 0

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
        size = int(self.first.missing(record).sum()) or self.whole_sets(wanted)
        return max(0, min(size, left - left % self.first.unit))

    def whole_sets(self, runs: int) -> int:
        """That many runs, rounded up to a multiple of the first design's `unit`."""
        return -(-runs // self.first.unit) * self.first.unit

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
            if len(points := self.first.at_the_guesses(record, made)):
                origin = "first"
            elif self.strategy.criterion is not None and self.first.missing(record).sum() > len(plan):
                points, origin = self.first.rest(record, planned, made, step), "first"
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

    def _chosen(self, record: Record, state: CampaignState, plan: Plan, made: Array) -> tuple[Array, Purpose | None]:
        """The runs that the search for other fits wants, if any; and otherwise the criterion's."""
        design, inference = self._design_state(record, state, _points_of(plan, record.space), made), state.inference
        known, early = design.knowledge, self.strategy.searches_early
        if known is not None and isinstance(inference, Calibrating) and (early or inference.sample.settled):
            search = inference.search
            if len(design.pending) or known.sample is not search.sample:
                search = search.for_design(known.sample, record.explored(plan))
            points, kind = search.step(design)
            if len(points := points[design.space.feasible(points, made)] if len(points) else points):
                return points, Purpose(kind, design.space.parameters.digest)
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
