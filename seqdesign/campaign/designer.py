"""Which runs come next: the first design until there is an emulator, and the criterion from then on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from seqdesign import limits
from seqdesign.campaign.history import History
from seqdesign.campaign.record import Origin, Record
from seqdesign.campaign.stopping import UNCHECKED
from seqdesign.design import levels
from seqdesign.design.criteria import Strategy
from seqdesign.design.levels import Levels
from seqdesign.design.state import DesignState
from seqdesign.errors import InputError
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import stream
from seqdesign.problem.problem import Problem
from seqdesign.surrogate.failures import FEWEST

Plan = list[tuple[Array, Origin]]


@dataclass(frozen=True)
class Designer:
    problem: Problem
    strategy: Strategy
    seed: int
    as_written: Callable[[Array], Array] = np.asarray  # points as the simulator will get them

    @property
    def first_size(self) -> int:
        return int(min(self.strategy.first_size(self.problem), self.problem.possible))

    @property
    def unit(self) -> int:
        """Runs come in multiples of this."""
        return len(self.problem.field.conditions) if self.strategy.whole_grids else 1

    def started(self, record: Record) -> bool:
        """Whether enough runs have succeeded to fit an emulator to."""
        return not self._lacking(record, "ok")

    def missing(self, record: Record) -> int:
        """How many more runs the first design needs, if every pending one succeeds."""
        return -(-len(self._lacking(record, "ok", "pending")) // self.unit) * self.unit

    def first_cost(self, record: Record) -> float:
        """What they will cost."""
        return (
            float(record.costs[self._lacking(record, "ok", "pending")].sum())
            if self._levelled
            else self.missing(record)
        )

    def room(self, record: Record, budget: float) -> int:
        """The most runs that what is left of the budget could pay for."""
        left = (budget - record.cost(record.own)) / (record.costs.min() if self._levelled else 1)
        return min(int(left + 1e-9), limits.RUNS.most - len(record.entries))

    def affordable(self, record: Record, plan: Plan, budget: float) -> Plan:
        """As much of the plan as the budget pays for. Cheap runs cannot stand in for a costly one that is needed."""
        if self.problem.fidelity is None:
            return plan
        costs = np.cumsum([record.costs[int(point[0])] for point, _ in plan])
        return plan[: int((record.cost(record.own) + costs <= budget + 1e-9).sum())]

    def batch_size(self, record: Record, wanted: int, left: int) -> int:
        """What the first design lacks, or else `wanted` in whole sets; but no more than `left` has room for."""
        size = self.missing(record) or -(-wanted // self.unit) * self.unit
        return max(0, min(size, left - left % self.unit))

    def lengthened(self, plan: Plan, n: int, record: Record, history: History | None) -> Plan:
        """`plan`, which holds points that are not yet asked for, with at least n, if so many are left to be run.

        Some come only in sets.
        """
        origin: Origin
        while len(plan) < n:
            planned = np.array([point for point, _ in plan]).reshape(-1, len(self.problem.arguments))
            made = np.vstack([record.points(record.having("ok", "failed", "pending")), planned])
            if self.strategy.criterion is None or history is None or history.state.field.flat:
                missing = 0 if self.strategy.criterion is None else max(0, self.missing(record) - len(plan))
                rng = stream(self.seed, "first", len(record.entries) + len(plan))
                points, origin = self.strategy.first(self.problem, missing or n - len(plan), made, rng), "first"
                if self._levelled:
                    points = self._first_at_levels(record, points, len(plan), missing)
            else:
                points, origin = self._chosen(record, history, planned, made), "chosen"
            if not len(points := self._fresh(points, made)):
                break
            plan = [*plan, *((point, origin) for point in points)]
        return plan

    @property
    def _levelled(self) -> bool:
        return self.problem.fidelity is not None and self.strategy.levelled

    def _lacking(self, record: Record, *statuses: str) -> list[int]:
        """The level of each run that the first design needs beyond those."""
        if (fidelity := self.problem.fidelity) is None:
            return [0] * (self.first_size - self._counted(record, *statuses))
        counts, failed, ok = (
            np.bincount(
                record.points(record.having(*which))[:, 0].astype(np.intp), minlength=fidelity.last + 1
            ).tolist()
            for which in (statuses, ["failed"], ["ok"])
        )
        if not self._levelled:
            return [fidelity.last] * (self.first_size - counts[-1])
        return levels.lacking(
            counts, [bad < FEWEST + good for bad, good in zip(failed, ok, strict=True)], self.first_size
        )

    def _first_at_levels(self, record: Record, points: Array, planned: int, missing: int) -> Array:
        """The levels share their points, so that their differences are seen directly."""
        if not missing:  # every run has given the same values
            return points
        wanted = np.array(self._lacking(record, "ok", "pending")[planned:])
        if (size := int(np.bincount(wanted).max())) < len(points):
            rng = stream(self.seed, "levels", len(record.entries))
            points = self.strategy.first(
                self.problem, size, record.points(record.having("ok", "failed", "pending")), rng
            )
        central = np.argsort(np.abs(self.problem.prior.cdf(self.problem.theta(points)) - 0.5).max(1), kind="stable")
        points = points[central[[int((wanted[:i] == level).sum()) for i, level in enumerate(wanted)]]]
        points[:, 0] = wanted
        return points

    def _counted(self, record: Record, *statuses: str) -> int:
        """Runs toward the first design. Those from when a parameter was fixed say nothing of it, and make up half at
        most."""
        entries = record.having(*statuses)
        if not self.first_size <= 2 * len(entries) or self.problem.prior.is_integer.all():
            return len(entries)
        theta = np.unique(self.problem.theta(record.points(entries)), axis=0)[:, ~self.problem.prior.is_integer]
        alike = max(np.unique(column, return_counts=True)[1].max() for column in theta.T)
        return len(entries) - int(max(0, alike - max(1, self.first_size // 2)))

    def _fresh(self, points: Array, made: Array) -> Array:
        """Those that may be run, and have not been. Rounding and constraints may leave none; the nearest others then
        do."""
        problem, prior = self.problem, self.problem.prior
        known = set() if problem.stochastic else {point.tobytes() for point in made}

        def kept(exact: Array) -> Array:
            points = self.as_written(exact)
            points = points[
                prior.allows(problem.theta(points)) & (prior.contains(problem.theta(points)) | (points == exact).all(1))
            ]
            if problem.stochastic:
                return points
            fresh = {point.tobytes(): point for point in points if point.tobytes() not in known}
            return np.array(list(fresh.values())).reshape(-1, points.shape[1])

        if len(fresh := kept(points)):
            return fresh
        if not (prior.is_integer.any() or prior.dependent or (self.as_written(points) != points).any()):
            raise InputError(
                f"The criterion {self.strategy.name} chose {points.tolist()}, which has been run already; "
                "a deterministic simulator would only repeat itself."
            )
        rng = stream(self.seed, "other", len(made))
        u = prior.scale.to_unit(problem.theta(points[:1]))
        near = prior.scale.from_unit(u + rng.normal(size=(200, u.shape[1])) * np.geomspace(1e-6, 1, 200)[:, None])
        near = np.hstack(
            [points[:1, : len(problem.conditions)].repeat(200, 0), prior.rounded(np.clip(near, *prior.inner))]
        )
        return kept(np.vstack([near, *([] if prior.every is None else [problem.at_every_condition(prior.every)])]))[:1]

    def _chosen(self, record: Record, history: History, planned: Array, made: Array) -> Array:
        state = history.state
        failures, rng = record.failures, stream(self.seed, "choose", len(record.entries) + len(planned))
        # A run that failed where the simulator fails counts as pending for ever, so that it is not tried next door.
        pending = np.vstack([record.points(record.having("pending")), planned])
        field = state.field.condition_on_pending(np.vstack([pending, failures.regional]))
        chosen = np.vstack([record.points(entry for entry in record.entries if entry.origin == "chosen"), planned])
        checking = history.verdict.obstacle == UNCHECKED and not self.problem.at_last_level(pending).any()
        aim = state.aim(field, failures, len(pending) > 0, None if checking else self.problem.theta(made[-1]), rng)
        among = None
        if self._levelled and not checking:
            among = Levels(record.costs, [*map(record.failures_at, range(len(record.costs)))], aim.confirming)
        return self.strategy.choose(DesignState(field, aim, made, chosen, pending, rng, failures, among))
