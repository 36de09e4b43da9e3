"""The record of runs: the only state of a campaign that cannot be worked out again."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from seqdesign.errors import InputError
from seqdesign.numerics.arrays import Array
from seqdesign.problem.failures import Failures
from seqdesign.problem.problem import Problem
from seqdesign.problem.runs import Runs
from seqdesign.problem.simulator import arguments_at

Origin = Literal["given", "first", "chosen"]


@dataclass(frozen=True)
class Run:
    """A run that is waiting to be made: ``simulator(**run.arguments)``, then ``campaign.tell(run.id, value)``."""

    id: int
    arguments: dict[str, Any]


@dataclass(frozen=True)
class Entry:
    id: int
    origin: Origin
    point: Array  # (d + p,)
    status: Literal["pending", "ok", "failed"] = "pending"
    values: Array | None = None  # (outputs, G)
    seconds: float = np.nan
    reason: str = ""


class Record:
    """Every run, in the order it was asked for. Those that the user gave come first."""

    def __init__(self, problem: Problem, given: Runs | None = None) -> None:
        self.problem = problem
        pairs = zip(given.points, given.values, strict=True) if given is not None else ()
        self.entries = [Entry(i, "given", point, "ok", values) for i, (point, values) in enumerate(pairs)]

    def having(self, *statuses: str) -> list[Entry]:
        return [entry for entry in self.entries if entry.status in statuses]

    @property
    def own(self) -> list[Entry]:
        """The runs that count against the budget."""
        return [entry for entry in self.entries if entry.origin != "given"]

    def add(self, point: Array, origin: Origin) -> Run:
        self.entries.append(Entry(len(self.entries), origin, point.copy()))
        return self.run(self.entries[-1])

    def run(self, entry: Entry) -> Run:
        return Run(entry.id, arguments_at(self.problem, entry.point))

    def succeed(self, id: int, values: Array, seconds: float) -> None:
        """Telling the same values twice is harmless. A run that failed may be made again and told."""
        entry = self.entry(id)
        if entry.values is None:
            self.entries[id] = replace(entry, status="ok", values=values, seconds=seconds, reason="")
        elif not np.array_equal(entry.values, values):
            raise InputError(f"Run {id} already has a different value, which is kept.")

    def fail(self, id: int, reason: str, seconds: float) -> None:
        entry = self.entry(id)
        if entry.status == "ok":
            raise InputError(f"Run {id} already has a value, which is kept; it cannot also have failed.")
        self.entries[id] = replace(entry, status="failed", seconds=seconds, reason=reason)

    def entry(self, id: int) -> Entry:
        if isinstance(id, bool) or not isinstance(id, numbers.Integral) or not 0 <= id < len(self.entries):
            pending = [entry.id for entry in self.having("pending")]
            shown = "a whole run; pass its .id" if isinstance(id, Run) else f"{id!r}, which ask() did not give out"
            raise InputError(f"The id is {shown}. The pending ids are {pending}.")
        return self.entries[id]

    def points(self, entries: Iterable[Entry]) -> Array:
        return np.array([entry.point for entry in entries]).reshape(-1, len(self.problem.arguments))

    @property
    def failures(self) -> Failures:
        return Failures(self.problem, self.points(self.having("failed")), self.points(self.having("ok")))

    def runs(self, entries: list[Entry]) -> Runs:
        return Runs(self.points(entries), np.array([entry.values for entry in entries]))

    def frame(self, entries: list[Entry] | None = None) -> pd.DataFrame:
        """A row a run. A curve is an array in its cell."""
        problem, rows = self.problem, []
        for entry in self.entries if entries is None else entries:
            values = (
                np.full((len(problem.outputs), len(problem.grid)), np.nan) if entry.values is None else entry.values
            )
            outputs = [curve.copy() if problem.curve else curve[0] for curve in values]
            arguments = arguments_at(problem, entry.point).values()
            rows.append([entry.id, entry.status, entry.seconds, *arguments, *outputs, entry.reason])
        names = [*problem.inputs, *problem.parameters, *problem.outputs]
        return pd.DataFrame(rows, columns=["run_id", "run_status", "run_seconds", *names, "run_reason"])
