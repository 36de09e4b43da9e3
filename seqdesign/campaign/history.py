"""The campaign after each batch, with the rows that its trackers have filled so far."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from seqdesign.campaign.record import Record
from seqdesign.campaign.stage import Stage
from seqdesign.campaign.stopping import Verdict, judge
from seqdesign.campaign.trackers import Batch, Tracker
from seqdesign.errors import InputError, listed


@dataclass(frozen=True)
class History:
    rows: tuple[dict[str, Any], ...]
    stage: Stage
    verdict: Verdict
    seen: frozenset[int]  # the ids of the runs in the stage

    def finalised(self) -> History:
        """With a verdict that rests on this very stage."""
        verdict = judge(self.rows, self.stage, self.verdict, final=True)
        return replace(self, rows=(*self.rows[:-1], self.rows[-1] | {"converged": verdict.converged}), verdict=verdict)

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows).rename_axis("batch")


def extended(history: History | None, record: Record, trackers: Sequence[Tracker], seed: int) -> History:
    """The history with one more batch: the runs that have succeeded since."""
    done, previous = record.having("ok"), history.stage if history else None
    new = [entry for entry in done if history is None or entry.id not in history.seen]
    stage = Stage.of(record.problem, record.runs(done), record.failures, seed, previous)
    batch = Batch(record.frame(new), record.runs(new), stage, previous)
    row: dict[str, Any] = {"runs": sum(entry.status != "pending" for entry in record.own), "converged": False}
    for tracker in trackers:
        row |= _columns(tracker, batch, row)
    rows = (*(history.rows if history else ()), row)
    verdict = judge(rows, stage, history.verdict if history else Verdict())
    row["converged"] = verdict.converged
    return History(rows, stage, verdict, frozenset(entry.id for entry in done))


def _columns(tracker: Tracker, batch: Batch, row: Mapping[str, Any]) -> Mapping[str, Any]:
    columns, name = tracker(batch), getattr(tracker, "__name__", type(tracker).__name__)
    if columns is None:
        return {}
    if not isinstance(columns, Mapping):
        raise InputError(f"The tracker {name} returned {columns!r}; it should return a dict of column name → value.")
    if taken := [column for column in columns if column in row]:
        raise InputError(f"The tracker {name} fills {listed(taken)}, which the history has already; use another name.")
    return columns
