"""The state of a campaign after a batch, and the step from one state to the next.

`update` is a pure function of the state before, the record and the task. Nothing here knows of files or workers.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from seqdesign.campaign.calibrating import Calibrating
from seqdesign.campaign.emulating import Emulating
from seqdesign.campaign.record import Record
from seqdesign.campaign.task import Task
from seqdesign.campaign.trackers import Batch, tracked
from seqdesign.surrogate.surprise import Surprise


@dataclass(frozen=True)
class CampaignState:
    """The runs that had ended at one moment, and what is derived from them.

    Attributes:
        task: The campaign's task, with the window as it stands after these runs.
        inference: The emulators, any posterior, and the verdict.
        rows: The history, a row for each batch. It is for the user to read; no decision depends on it.
    """

    record: Record
    task: Task
    inference: Calibrating | Emulating
    rows: tuple[dict[str, Any], ...]


def update(state: CampaignState | None, record: Record, task: Task) -> CampaignState:
    """The state with one more batch: the runs that have succeeded since. If none has, the state stays as it is."""
    seen = {entry.id for entry in state.record.having("ok")} if state else set()
    entries = [entry for entry in record.having("ok") if entry.id not in seen]
    if state and not entries:
        return state
    task = state.task if state else task
    record = task.view(record)
    new, space = record.runs(entries), record.space
    previous: Any = state.inference if state else None
    surprise = Surprise.of(previous.surrogate, new) if previous else None
    # The emulator's errors do the posterior no harm at coarse levels, or where the search for other fits goes.
    telling = space.at_last_level(new.points) & ~new.searching
    ratios = (*previous.ratios, *surprise.ratios[telling].tolist()) if surprise else ()
    inference = (Calibrating if space.measured else Emulating).after(record, new, ratios, task, previous)
    while isinstance(inference, Calibrating) and (window := task.window.grown_for(inference.best_fits)) != task.window:
        task = task.within(window)
        record = task.view(record)
        inference = Calibrating.after(record, new, ratios, task, None)  # on another scale, nothing can start warm

    row: dict[str, Any] = {"runs": record.spent, "converged": inference.verdict.converged}
    row |= {"cost": record.paid} if space.fidelity else {}
    row = tracked(row, Batch(record.frame(entries), task.problem, inference, surprise), task.trackers)
    return CampaignState(record, task, inference, (*(state.rows if state else ()), row))
