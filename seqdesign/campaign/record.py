"""The record of runs: the only state of a campaign that cannot be worked out again."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from seqdesign.errors import InputError
from seqdesign.execution.fingerprint import Fingerprint, changes
from seqdesign.execution.outcome import Job
from seqdesign.numerics.arrays import Array
from seqdesign.problem.problem import Problem
from seqdesign.simulator.returned import by_name
from seqdesign.simulator.runs import Runs
from seqdesign.simulator.signature import keywords
from seqdesign.surrogate.failures import Failures

Origin = Literal["given", "first", "chosen"]
UNTIMED = 1 / 8  # the cost of a level over the next one's, until runs at it have been timed


@dataclass(frozen=True)
class Run:
    """A run that is waiting to be made: ``simulator(**run.arguments)``, then ``campaign.tell(run.id, value)``."""

    id: int
    arguments: dict[str, Any]


@dataclass(frozen=True)
class Entry:
    id: int
    origin: Origin
    arguments: Mapping[str, Any]  # those that take one value a run
    point: Array | None  # (d + p,); None if today's problem has no place for it, as for a category that it lacks
    status: Literal["pending", "ok", "failed", "withdrawn"] = "pending"
    values: Array | None = None  # (returned, G)
    seconds: float = np.nan
    reason: str = ""
    restarts: int = 0  # how often it was started again because a driver had died or been stopped
    barred: bool = False  # whether today's problem forbids making it
    attempt: int = 0  # how often it was made pending again
    made_by: int = 0  # which of the record's simulators
    former: tuple[Array, ...] = ()  # values that were corrected or withdrawn

    @property
    def waiting(self) -> bool:
        return self.status == "pending" and not self.barred


@dataclass(frozen=True)
class Record:
    """Every run at one moment, in the order it was asked for. A run's id is its place."""

    problem: Problem
    entries: tuple[Entry, ...] = ()
    simulators: tuple[Fingerprint, ...] = ()  # in turn. The first also stands for any before it.
    revision: int = 0  # how many values have been corrected or withdrawn

    def having(self, *statuses: str) -> list[Entry]:
        usable = (entry for entry in self.entries if entry.point is not None)
        return [entry for entry in usable if entry.status in statuses and (entry.waiting or entry.status != "pending")]

    @property
    def own(self) -> list[Entry]:
        """The runs that count against the budget."""
        counted = (entry for entry in self.entries if entry.waiting or entry.status in ("ok", "failed"))
        return [entry for entry in counted if entry.origin != "given"]

    @property
    def waiting(self) -> list[Entry]:
        """Those of them that are still to be made."""
        return [entry for entry in self.own if entry.waiting]

    @property
    def spent(self) -> int:
        return sum(entry.status != "pending" for entry in self.own)

    @property
    def proven(self) -> bool:
        """Whether the simulator has worked in this campaign."""
        return any(entry.status == "ok" for entry in self.own)

    def outdated(self, now: Fingerprint | None = None) -> dict[int, list[str]]:
        """The runs that another simulator made than this one, by default the last; each with what has changed since."""
        differences = [changes(one, now or self.simulators[-1]) for one in self.simulators]
        ended = (entry for entry in self.own if entry.status != "pending" and differences)
        return {entry.id: differences[entry.made_by] for entry in ended if differences[entry.made_by]}

    def job(self, entry: Entry, suspect: bool = False) -> Job:
        return Job(entry.id, self.run(entry).arguments, suspect, entry.attempt)

    def run(self, entry: Entry) -> Run:
        return Run(entry.id, keywords(self.problem, entry.arguments))

    def entry(self, id: int) -> Entry:
        if isinstance(id, bool) or not isinstance(id, numbers.Integral) or not 0 <= id < len(self.entries):
            pending = [entry.id for entry in self.having("pending")]
            shown = "a whole run; pass its .id" if isinstance(id, Run) else f"{id!r}, which ask() did not give out"
            raise InputError(f"The id is {shown}. The pending ids are {pending}.")
        return self.entries[id]

    def points(self, entries: Iterable[Entry]) -> Array:
        points = [entry.point for entry in entries if entry.point is not None]
        return np.array(points).reshape(-1, len(self.problem.arguments))

    @cached_property
    def failures(self) -> Failures:
        """Of the last level."""
        return self.failures_at(-1)

    def failures_at(self, level: int) -> Failures:
        return Failures.at_level(
            self.problem, self.points(self.having("failed")), self.points(self.having("ok")), level
        )

    @cached_property
    def costs(self) -> Array:
        """Of a run at each fidelity, over the last level's. Where none is stated, that is by their median times."""
        if (fidelity := self.problem.fidelity) is None:
            return np.ones(1)
        if fidelity.costs is not None:
            return np.array(fidelity.costs) / fidelity.costs[-1]
        timed, places = [entry for entry in self.having("ok") if entry.seconds > 0], np.arange(fidelity.last + 1)
        times = pd.Series([entry.seconds for entry in timed], dtype=float).groupby(self.points(timed)[:, 0]).median()
        learnt = times.reindex(places).to_numpy() / times.get(fidelity.last, np.nan)
        return np.where(np.isfinite(learnt), np.minimum(learnt, 1.0), UNTIMED ** (fidelity.last - places))

    def cost(self, entries: Iterable[Entry]) -> float:
        """In runs of the last level."""
        if self.problem.fidelity is None:
            return len(list(entries))
        return float(sum(1.0 if one.point is None else self.costs[int(one.point[0])] for one in entries))

    @property
    def paid(self) -> float:
        """The cost of the campaign's own runs that have ended."""
        return self.cost(entry for entry in self.own if entry.status != "pending")

    def runs(self, entries: list[Entry]) -> Runs:
        return Runs(self.points(entries), np.array([entry.values for entry in entries]))

    def frame(self, entries: Iterable[Entry] | None = None) -> pd.DataFrame:
        """A row a run. A curve is an array in its cell."""
        problem, rows = self.problem, []
        blank = np.full((len(problem.returned), len(problem.grid)), np.nan)
        for entry in self.entries if entries is None else entries:
            values = blank if entry.values is None else entry.values
            outputs = by_name(problem, values).values()
            arguments = self.run(entry).arguments.values()
            rows.append([entry.id, entry.status, entry.seconds, *arguments, *outputs, entry.reason])
        names = [*problem.keywords, *problem.returned]
        return pd.DataFrame(rows, columns=["run_id", "run_status", "run_seconds", *names, "run_reason"])
