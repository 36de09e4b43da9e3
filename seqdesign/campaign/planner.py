"""Which run comes next: the first design until there is an emulator, and the criterion from then on."""

from __future__ import annotations

import numpy as np

from seqdesign.campaign.record import Origin, Record
from seqdesign.campaign.stage import Stage
from seqdesign.design.criteria import Strategy
from seqdesign.design.state import DesignState
from seqdesign.errors import InputError
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import stream


class Planner:
    """Hands out points one at a time, from sets that may have been chosen together."""

    def __init__(self, strategy: Strategy, record: Record, seed: int) -> None:
        self.strategy, self._record, self._seed = strategy, record, seed
        self.first_size = strategy.first_size(record.problem)
        # Runs come in multiples of this.
        self.unit = len(record.problem.field.conditions) if strategy.whole_grids else 1
        self._waiting: list[tuple[Array, Origin]] = []

    @property
    def started(self) -> bool:
        """Whether enough runs have succeeded to fit an emulator to."""
        return len(self._record.having("ok")) >= self.first_size

    @property
    def missing(self) -> int:
        """How many more runs the first design needs, if every pending one succeeds."""
        short = self.first_size - len(self._record.having("ok", "pending"))
        return max(0, -(-short // self.unit) * self.unit)

    def lay_out(self, n: int) -> None:
        """Plan the next n runs as one space-filling set, as far as they are not planned yet."""
        record = self._record
        if (n := n - len(self._waiting)) > 0:
            taken = np.vstack([record.points(record.entries), *(point for point, _ in self._waiting)])
            points = self.strategy.first(record.problem, n, taken, stream(self._seed, "first", len(taken)))
            self._waiting += [(point, "first") for point in points]

    def next(self, stage: Stage | None, wanted: int) -> tuple[Array, Origin]:
        """The next point, of the `wanted` that are being asked for."""
        if not self._waiting:
            if self.strategy.criterion is None:
                self.lay_out(wanted)
            elif stage is None or stage.field.flat:
                self.lay_out(self.missing or wanted)
            else:
                self._waiting += [(point, "chosen") for point in self._choose(stage)]
        return self._waiting.pop(0)

    def _choose(self, stage: Stage) -> Array:
        record = self._record
        made, failures = record.points(record.entries), record.failures
        rng = stream(self._seed, "choose", len(made))
        state = DesignState(
            # A failed run counts as pending for ever, so that it is not tried again next door.
            field=stage.field.expecting(record.points(record.having("pending", "failed"))),
            particles=stage.reachable(failures, rng),
            made=made,
            chosen=record.points(entry for entry in record.entries if entry.origin == "chosen"),
            rng=rng,
            failures=failures,
            doubtful=stage.doubtful(len(made), failures),
        )
        known = {point.tobytes() for point in made}
        points = self.strategy.choose(state)
        fresh = {point.tobytes(): point for point in points if point.tobytes() not in known}
        if not fresh:
            raise InputError(
                f"The criterion {self.strategy.name} chose {points.tolist()}, which has been run already; "
                "a deterministic simulator would only repeat itself."
            )
        return np.array(list(fresh.values()))
