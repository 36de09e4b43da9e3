"""The campaign after each batch, with the rows that its trackers have filled so far."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from seqdesign.campaign.calibration_state import CalibrationState
from seqdesign.campaign.emulation_state import EmulationState
from seqdesign.campaign.record import Record
from seqdesign.campaign.stopping import Verdict
from seqdesign.campaign.tasks import Task
from seqdesign.campaign.trackers import Batch, Tracker
from seqdesign.errors import InputError, listed

REPLAYED = 5  # batches that a campaign without its warm starts goes over again, enough for the stopping rule


@dataclass(frozen=True)
class History:
    rows: tuple[dict[str, Any], ...]
    state: CalibrationState | EmulationState
    verdict: Verdict
    seen: frozenset[int]  # the ids of the runs in the state
    failed: frozenset[int]  # and of those that had failed by then

    def covers(self, record: Record) -> bool:
        return len(self.seen) == len(record.having("ok"))

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows).rename_axis("batch")


def extended(history: History | None, record: Record, task: Task, seed: int) -> History:
    """The history with one more batch: the runs that have succeeded since."""
    done, previous = record.having("ok"), history.state if history else None
    new = [entry for entry in done if history is None or entry.id not in history.seen]
    state = task.state(record.problem, record.runs(done), record.failures, seed, previous)
    batch = Batch(record.frame(new), record.runs(new), state, previous)
    row: dict[str, Any] = {"runs": record.spent, "converged": False}
    row |= {"cost": record.paid} if record.problem.fidelity else {}
    for tracker in task.trackers:
        row |= _columns(tracker, batch, row)
    rows = (*(history.rows if history else ()), row)
    verdict = task.judge(rows, state)
    row["converged"] = verdict.converged
    seen, failed = (frozenset(entry.id for entry in record.having(status)) for status in ("ok", "failed"))
    return History(rows, state, verdict, seen, failed)


def replayed(record: Record, task: Task, seed: int, least: int) -> History | None:
    """The history up to the last chosen run, over the few before it, in none of which fewer than `least` succeeded."""
    history, chosen = None, [entry.id for entry in record.having("ok") if entry.origin == "chosen"]
    for end in chosen[-REPLAYED:]:
        earlier = replace(record, entries=record.entries[:end])
        if len(done := earlier.points(earlier.having("ok"))) >= least and record.problem.at_last_level(done).any():
            history = extended(history, earlier, task, seed)
    return history


def _columns(tracker: Tracker, batch: Batch, row: Mapping[str, Any]) -> Mapping[str, Any]:
    columns, name = tracker(batch), getattr(tracker, "__name__", type(tracker).__name__)
    if columns is None:
        return {}
    if not isinstance(columns, Mapping):
        raise InputError(f"The tracker {name} returned {columns!r}; it should return a dict of column name → value.")
    if taken := [column for column in columns if column in row]:
        raise InputError(f"The tracker {name} fills {listed(taken)}, which the history has already; use another name.")
    return columns
