"""The record of runs: the only state of a campaign that cannot be worked out again."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seqdesign.campaign.standing import Origin, Standing, outdated_runs
from seqdesign.design.explored import OTHER, OWN, Explored
from seqdesign.errors import InputError
from seqdesign.execution.fingerprint import Fingerprint
from seqdesign.execution.outcome import Job
from seqdesign.numerics.arrays import Array
from seqdesign.parameters.space import ParameterSpace
from seqdesign.simulator.design_space import DesignSpace
from seqdesign.simulator.interface import Experiment, Interface
from seqdesign.simulator.returned import wanted_of
from seqdesign.simulator.runs import Role, Runs
from seqdesign.surrogate.failures import Failures

UNTIMED = 1 / 8  # the cost of a level over the next one's, until runs at it have been timed


@dataclass(frozen=True)
class Run:
    """A run that is waiting to be made: ``simulator(**run.arguments)``, then ``campaign.tell(run.id, value)``."""

    id: int
    arguments: dict[str, Any]


class Purpose(NamedTuple):
    """Why the search for other fits made a run."""

    kind: str
    prior: str  # the digest of the prior that was being searched


class Planned(NamedTuple):
    """A run that has been chosen, and is yet to be asked for."""

    point: Array
    origin: Origin
    purpose: Purpose | None = None


@dataclass(frozen=True)
class Entry(Standing):
    """A run, with its place in today's problem."""

    arguments: Mapping[str, Any]  # those that take one value a run
    point: Array | None  # (d + p,); None if today's problem has no place for it, as for a category that it lacks
    level: int  # the index of its fidelity level, which it keeps even without a point
    barred: bool = False  # whether today's problem forbids making it
    given: Mapping[str, Any] | None = None  # the positions that it was asked for with; see `Layout.given`
    purpose: Purpose | None = None
    alongside: int = 0  # how many runs with the same purpose were pending when it was asked for

    @property
    def waiting(self) -> bool:
        return self.status == "pending" and not self.barred


@dataclass(frozen=True)
class Checkpoint:
    """A moment at which the campaign's state was updated, and runs were chosen by it."""

    step: int  # the length of the record's log then
    key: str | None = None  # what the state depended on besides the runs; None if the journal does not say


@dataclass(frozen=True)
class Record:
    """Every run at one moment, in the order it was asked for. A run's id is its place."""

    interface: Interface
    entries: tuple[Entry, ...] = ()
    simulators: tuple[Fingerprint, ...] = ()  # in turn. The first also stands for any before it.
    log: tuple[Entry, ...] = ()  # each entry as it was after each change of its outcome, in order
    checkpoints: tuple[Checkpoint, ...] = ()
    stamp: str = ""  # the journal's `Ledger.stamp` at that moment

    @property
    def space(self) -> DesignSpace:
        return self.interface.space

    @property
    def step(self) -> int:
        return len(self.log)

    @property
    def revision(self) -> int:
        """How many values have been corrected or withdrawn."""
        return sum(entry.revisions for entry in self.entries)

    def at(self, step: int) -> Record:
        """The runs that had an outcome at an earlier step, with any later corrections. An id is no longer a place."""
        entries = {entry.id: entry for entry in self.log[:step]}
        for entry in self.log[step:]:
            if entry.id in entries and entry.revisions > entries[entry.id].revisions:
                entries[entry.id] = entry
        return Record(self.interface, tuple(entries[id] for id in sorted(entries)), log=self.log[:step])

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
        return outdated_runs(self.entries, self.simulators, now)

    @property
    def incomplete(self) -> list[Entry]:
        """The runs that are set aside because they lack a value that today's problem needs."""
        return [entry for entry in self.entries if entry.is_incomplete]

    def job(self, entry: Entry, suspect: bool = False, experiment: Experiment | None = None) -> Job:
        """The run as a worker gets it. It is on today's positions, unless another `experiment` is given."""
        experiment = experiment or self.experiment(entry)
        wanted = [*wanted_of(experiment).values()]
        return Job(entry.id, experiment.arguments(entry.arguments), suspect, entry.attempt, wanted=wanted)

    def run(self, entry: Entry) -> Run:
        return Run(entry.id, self.experiment(entry).arguments(entry.arguments))

    def experiment(self, entry: Entry) -> Experiment:
        return self.interface.experiment_at(entry.point)

    def entry(self, id: int) -> Entry:
        if isinstance(id, bool) or not isinstance(id, numbers.Integral) or not 0 <= id < len(self.entries):
            pending = [entry.id for entry in self.having("pending")]
            shown = "a whole run; pass its .id" if isinstance(id, Run) else f"{id!r}, which ask() did not give out"
            raise InputError(f"The id is {shown}. The pending ids are {pending}.")
        return self.entries[id]

    def points(self, entries: Iterable[Entry]) -> Array:
        points = [entry.point for entry in entries if entry.point is not None]
        return np.array(points).reshape(-1, len(self.space.arguments))

    def explored(self, planned: Sequence[Planned] | None = None) -> Explored:
        """The runs that have ended. Given `planned` runs, those and the pending ones count too."""
        entries = self.having("ok", "failed") if planned is None else self.having("ok", "failed", "pending")
        points = np.vstack([self.points(entries), *(one.point for one in planned or ())])
        runs: list[Entry | Planned] = [*entries, *(planned or ())]
        purposes, kinds = [run.purpose for run in runs], tuple(_kind(run, self.space.parameters) for run in runs)
        alongside, ended = [entry.alongside for entry in entries], [entry.status != "pending" for entry in entries]
        for purpose in purposes[len(entries) :]:
            alongside.append(sum(one == purpose and not done for one, done in zip(purposes, ended, strict=False)))
            ended.append(False)
        return Explored(self.space.theta(points), kinds, (1.0 + np.array(alongside)) ** -0.5, np.array(ended, bool))

    @cached_property
    def succeeded(self) -> Runs:
        return self.runs(self.having("ok"))

    @property
    def failures(self) -> Failures:
        """Where the last level fails."""
        return self.failures_by_level[-1]

    @cached_property
    def failures_by_level(self) -> list[Failures]:
        failed, succeeded = self.points(self.having("failed")), self.points(self.having("ok"))
        return [Failures.at_level(self.space, failed, succeeded, level) for level in range(self.space.last_level + 1)]

    @cached_property
    def costs(self) -> Array:
        """The cost (L,) of a run at each level, over the last level's. Unless stated, it is by their median times."""
        fidelity, last = self.space.fidelity, self.space.last_level
        if fidelity is not None and fidelity.costs is not None:
            return np.array(fidelity.costs) / fidelity.costs[-1]
        timed = [entry for entry in self.entries if entry.seconds > 0 and (entry.status == "ok" or entry.former)]
        times = [[entry.seconds for entry in timed if entry.level == level] or [np.nan] for level in range(last + 1)]
        learnt = np.array([np.median(one) for one in times]) / np.median(times[-1])
        return np.where(np.isfinite(learnt), np.minimum(learnt, 1.0), UNTIMED ** np.arange(last, -1, -1))

    def cost(self, entries: Iterable[Entry]) -> float:
        """In runs of the last level. Without a fidelity it is their number."""
        levels = [entry.level for entry in entries]
        return float(self.costs[levels].sum()) if self.space.fidelity else len(levels)

    @property
    def paid(self) -> float:
        """The cost of the campaign's own runs that have ended."""
        return self.cost(entry for entry in self.own if entry.status != "pending")

    def runs(self, entries: list[Entry]) -> Runs:
        shape = len(entries), len(self.interface.returned), len(self.interface.grid)
        values = np.array([entry.values for entry in entries]).reshape(shape)
        return Runs(self.points(entries), values, np.array([_role(entry) for entry in entries], np.intp))

    def frame(self, entries: Iterable[Entry] | None = None) -> pd.DataFrame:
        """A row a run. A curve is an array in its cell."""
        interface, rows = self.interface, []
        blank = np.full((len(interface.returned), len(interface.grid)), np.nan)
        for entry in self.entries if entries is None else entries:
            values = next(one for one in (entry.values, entry.partial_values, blank) if one is not None)
            outputs = self.experiment(entry).by_name(values).values()
            arguments = self.run(entry).arguments.values()
            rows.append([entry.id, entry.status, entry.seconds, *arguments, *outputs, entry.reason])
        names = [*interface.keywords, *interface.returned]
        return pd.DataFrame(rows, columns=["run_id", "run_status", "run_seconds", *names, "run_reason"])


def _role(run: Entry | Planned) -> Role:
    return Role.SEARCHING if run.purpose else Role.AIMED if run.origin == "chosen" else Role.DESIGN


def _kind(run: Entry | Planned, prior: ParameterSpace) -> str:
    """A run's purpose, as the search under this prior sees it."""
    if run.purpose and run.purpose.prior == prior.digest:
        return run.purpose.kind
    return OWN if _role(run) is Role.AIMED else OTHER
