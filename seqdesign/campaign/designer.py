"""Which runs come next: the first design until there is an emulator, and the criterion from then on."""

from __future__ import annotations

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

    @property
    def first_size(self) -> int:
        return self.strategy.first_size(self.problem)

    @property
    def unit(self) -> int:
        """Runs come in multiples of this."""
        return len(self.problem.field.conditions) if self.strategy.whole_grids else 1

    def started(self, record: Record) -> bool:
        """Whether enough runs have succeeded to fit an emulator to."""
        return len(record.having("ok")) >= self.first_size

    def missing(self, record: Record) -> int:
        """How many more runs the first design needs, if every pending one succeeds."""
        short = self.first_size - len(record.having("ok", "pending"))
        return max(0, -(-short // self.unit) * self.unit)

    def batch_size(self, record: Record, wanted: int, left: int) -> int:
        """What the first design lacks, or else `wanted` in whole sets; but no more than `left` has room for."""
        size = self.missing(record) or -(-wanted // self.unit) * self.unit
        return max(0, min(size, left - left % self.unit))

    def lengthened(self, plan: Plan, n: int, record: Record, state: CalibrationState | EmulationState | None) -> Plan:
        """`plan`, which holds points that are not yet asked for, with at least n. Some come only in sets."""
        while len(plan) < n:
            planned = np.array([point for point, _ in plan]).reshape(-1, len(self.problem.arguments))
            made = np.vstack([record.points(record.entries), planned])
            if self.strategy.criterion is None or state is None or state.field.flat:
                missing = 0 if self.strategy.criterion is None else max(0, self.missing(record) - len(plan))
                rng = stream(self.seed, "first", len(made))
                plan = [
                    *plan,
                    *((p, "first") for p in self.strategy.first(self.problem, missing or n - len(plan), made, rng)),
                ]
            else:
                plan = [*plan, *((point, "chosen") for point in self._chosen(record, state, planned, made))]
        return plan

    def _chosen(self, record: Record, state: CalibrationState | EmulationState, planned: Array, made: Array) -> Array:
        failures, rng = record.failures, stream(self.seed, "choose", len(made))
        # A run that failed where the simulator fails counts as pending for ever, so that it is not tried next door.
        pending = np.vstack([record.points(record.having("pending")), planned])
        field = state.field.expecting(np.vstack([pending, failures.regional]))
        chosen = np.vstack([record.points(entry for entry in record.entries if entry.origin == "chosen"), planned])
        aim = state.aim(field, failures, len(pending) > 0, self.problem.theta(made[-1]), rng)
        points = self.strategy.choose(DesignState(field, aim, made, chosen, pending, rng, failures))
        if self.problem.stochastic:
            return points
        known = {point.tobytes() for point in made}
        fresh = {point.tobytes(): point for point in points if point.tobytes() not in known}
        if not fresh:
            raise InputError(
                f"The criterion {self.strategy.name} chose {points.tolist()}, which has been run already; "
                "a deterministic simulator would only repeat itself."
            )
        return np.array(list(fresh.values()))
