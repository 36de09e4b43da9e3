"""Which runs come next: the first design until there is an emulator, and the criterion from then on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from seqdesign.campaign.calibration_state import CalibrationState
from seqdesign.campaign.emulation_state import EmulationState
from seqdesign.campaign.record import Origin, Record
from seqdesign.design.criteria import Strategy
from seqdesign.design.state import DesignState
from seqdesign.errors import InputError
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import stream
from seqdesign.problem.problem import Problem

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
        return self._counted(record, "ok") >= self.first_size

    def missing(self, record: Record) -> int:
        """How many more runs the first design needs, if every pending one succeeds."""
        short = self.first_size - self._counted(record, "ok", "pending")
        return max(0, -(-short // self.unit) * self.unit)

    def batch_size(self, record: Record, wanted: int, left: int) -> int:
        """What the first design lacks, or else `wanted` in whole sets; but no more than `left` has room for."""
        size = self.missing(record) or -(-wanted // self.unit) * self.unit
        return max(0, min(size, left - left % self.unit))

    def lengthened(self, plan: Plan, n: int, record: Record, state: CalibrationState | EmulationState | None) -> Plan:
        """`plan`, which holds points that are not yet asked for, with at least n, if so many are left to be run.

        Some come only in sets.
        """
        origin: Origin
        while len(plan) < n:
            planned = np.array([point for point, _ in plan]).reshape(-1, len(self.problem.arguments))
            made = np.vstack([record.points(record.having("ok", "failed", "pending")), planned])
            if self.strategy.criterion is None or state is None or state.field.flat:
                missing = 0 if self.strategy.criterion is None else max(0, self.missing(record) - len(plan))
                rng = stream(self.seed, "first", len(record.entries) + len(plan))
                points, origin = self.strategy.first(self.problem, missing or n - len(plan), made, rng), "first"
            else:
                points, origin = self._chosen(record, state, planned, made), "chosen"
            if not len(points := self._fresh(points, made)):
                break
            plan = [*plan, *((point, origin) for point in points)]
        return plan

    def _counted(self, record: Record, *statuses: str) -> int:
        """Runs toward the first design. Those from when a parameter was fixed say nothing of it, and make up half at
        most."""
        entries = record.having(*statuses)
        if not self.first_size <= 2 * len(entries) or self.problem.prior.whole.all():
            return len(entries)
        theta = np.unique(self.problem.theta(record.points(entries)), axis=0)[:, ~self.problem.prior.whole]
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
        if not (prior.whole.any() or prior.dependent or (self.as_written(points) != points).any()):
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

    def _chosen(self, record: Record, state: CalibrationState | EmulationState, planned: Array, made: Array) -> Array:
        failures, rng = record.failures, stream(self.seed, "choose", len(record.entries) + len(planned))
        # A run that failed where the simulator fails counts as pending for ever, so that it is not tried next door.
        pending = np.vstack([record.points(record.having("pending")), planned])
        field = state.field.expecting(np.vstack([pending, failures.regional]))
        chosen = np.vstack([record.points(entry for entry in record.entries if entry.origin == "chosen"), planned])
        aim = state.aim(field, failures, len(pending) > 0, self.problem.theta(made[-1]), rng)
        return self.strategy.choose(DesignState(field, aim, made, chosen, pending, rng, failures))
