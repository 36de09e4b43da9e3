"""Results in, from a table that was filled in. A bad row rejects it whole."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.campaign.record import Entry, Record
from seqdesign.campaign.storage.endings import Ending, ending_of, told_ending
from seqdesign.campaign.storage.layout import Layout
from seqdesign.campaign.storage.store import RunStore
from seqdesign.cli.project import Project, is_campaign
from seqdesign.cli.reply import Reply
from seqdesign.errors import InputError, counted, listed
from seqdesign.numerics.arrays import Array, Index
from seqdesign.simulator.interface import Experiment
from seqdesign.simulator.runs import on_grid
from seqdesign.tables.frame import TableFile
from seqdesign.tables.table import Table

# An argument may differ from what was asked by this share of its range, having been rounded in a spreadsheet.
ROUNDING = 1e-3


def tell(path: Path, source: Path, reading: dict[str, Any], correct: bool) -> Reply:
    if is_campaign(source) and not is_campaign(path):
        path, source = source, path
    project = Project(path)
    if not project.begun:
        raise InputError(f"No run has been asked for in {project.directory}. Start with: seqdesign ask")
    store = RunStore(project.problem._interface, project.directory, None)
    before = store.record
    try:
        table = project.problem._interface.table(TableFile(source, reading), "results")
        ids, endings, blank = table.numbers("run_id"), list[Ending](), list[int]()
        for id in dict.fromkeys(ids.tolist()):
            rows = table.rows(ids == id)
            ending = _ending(store.layout, _entry(before, rows, id), rows)
            endings += [ending] if ending else []
            blank += [] if ending or before.entries[int(id)].status != "pending" else [int(id)]
        changed = [one for one in endings if correct and before.entries[one.id].status in ("ok", "withdrawn")]
        endings = [one for one in endings if not any(one is other for other in changed)]
        store.end(endings)
        store.correct(changed)
    except InputError as error:
        raise InputError(f"{error} Nothing was recorded.") from None

    new = [ending for ending in endings if store.record.entries[ending.id] is not before.entries[ending.id]]
    failed, pending = sum(ending.values is None for ending in new), len(store.record.having("pending"))
    data = {
        "ok": len(new) - failed,
        "failed": failed,
        "known": len(endings) - len(new),
        "blank": blank,
        "pending": pending,
        "corrected": store.record.revision - before.revision,
    }
    sentences = [f"Recorded {counted(len(new) - failed, 'result')} and {counted(failed, 'failure')}."]
    sentences += [f"The table repeats {counted(len(endings) - len(new), 'result')} told before."] * (
        len(endings) > len(new)
    )
    sentences += [f"Corrected {counted(store.record.revision - before.revision, 'run')}."] * correct
    sentences += [f"It has no result yet for run {', '.join(map(str, blank))}."] * bool(blank)
    return Reply(" ".join([*sentences, f"Pending: {pending}."]), data)


def _entry(record: Record, rows: Table, id: float) -> Entry:
    """The run that these rows are of, if their arguments, where they have them, are its own."""
    space, where = record.space, f"{rows.title}, {rows.place(0)}"
    if not id.is_integer() or not 0 <= id < len(record.entries):
        pending = [entry.id for entry in record.having("pending")]
        raise InputError(f"{where}, has the run_id {id:g}, which ask did not give out. The pending ids are {pending}.")
    entry = record.entries[int(id)]
    for j, name in enumerate(space.arguments):
        if name in rows.frame and entry.point is not None:
            allowed = 0 if name in space.categories else ROUNDING * space.scale.stretch(entry.point)[j]
            if len(wrong := np.flatnonzero(np.abs(rows.numbers(name, gaps=True) - entry.point[j]) > allowed)):
                raise InputError(
                    f"{rows.title}, {rows.place(wrong[0])}, has {rows.cells(name).tolist()[wrong[0]]!r} "
                    f'in column "{name}", '
                    f"but run {entry.id} was asked for at {entry.arguments[name]!r}. If the run was made as asked and "
                    "only this cell is rounded, remove the column."
                )
    return entry


def _ending(layout: Layout, entry: Entry, rows: Table) -> Ending | None:
    """None if the run has yet to be made."""
    states, reasons = ({str(cell).strip() for cell in _filled(rows, name)} for name in ("run_status", "run_reason"))
    states, where = {state.casefold() for state in states}, f"{rows.title}, {rows.place(0)}"
    if unknown := states - {"ok", "failed", "pending"}:
        raise InputError(f'{where}, has the run_status {listed(unknown)}; give "ok" or "failed", or leave it empty.')
    seconds = float(np.fmax.reduce(rows.numbers("run_seconds", gaps=True))) if "run_seconds" in rows.frame else np.nan
    if "failed" in states:
        return Ending(entry.id, None, "; ".join(sorted(reasons)) or "It was marked as failed", seconds)

    outputs = layout.interface.experiment_at(entry.point).outputs
    if "ok" not in states and all(np.isnan(_values(rows, name)).all() for name in outputs):
        return None
    prefers_today = entry.status not in ("pending", "failed")
    return told_ending(layout, entry, partial(_with_values, entry, rows, seconds), prefers_today)


def _with_values(entry: Entry, rows: Table, seconds: float, experiment: Experiment) -> Ending:
    """The ending of a run, if these rows are on the experiment's positions."""
    interface, absent = experiment.interface, np.full(len(rows.frame), np.nan)
    rows = replace(rows, categories=interface.space.categories)
    cells = [
        _values(rows, name) if name in (*rows.frame, *experiment.outputs) else absent for name in interface.returned
    ]
    values, order = _on_grid(experiment, entry, rows, np.transpose(cells))
    may_end = np.isin(list(interface.returned), list(interface.after_end))[:, None]
    for output, at in np.argwhere(np.isnan(values) & experiment.needed & ~may_end)[:1]:
        raise InputError(
            f'{rows.title} is empty in column "{interface.outputs[output]}", {rows.place(order[at])}. Fill in all of '
            f"run {entry.id}, or write failed under run_status."
        )
    return ending_of(experiment, entry.id, experiment.by_name(values), seconds)


def _filled(rows: Table, name: str) -> pd.Series:
    return rows.cells(name).dropna() if name in rows.frame else pd.Series()


def _values(rows: Table, name: str) -> Any:
    """Infinity is a result, if a failed one."""
    infinite = rows.cells(name).isin([np.inf, -np.inf]).to_numpy()
    values = np.full(len(infinite), np.inf)
    values[~infinite] = rows.rows(~infinite).numbers(name, gaps=True)
    return values


def _on_grid(experiment: Experiment, entry: Entry, rows: Table, cells: Array) -> tuple[Array, Index]:
    """The run's values, and the row at each point of the grid. Without the curve's columns, rows go by their order."""
    grid, size, needed = experiment.interface.grid, len(rows.frame), experiment.needed.any(0)
    placed = bool(grid.names) and all(name in rows.frame for name in grid.names)
    if not (needed.sum() if placed else len(experiment.grid)) <= size <= len(experiment.grid):
        raise InputError(
            f"{rows.title} has {counted(size, 'row')} for run {entry.id}, the last at "
            f"{rows.place(size - 1)}; it takes {len(experiment.grid)}."
        )
    positions = rows.matrix(grid.names if placed else (), gaps=True)
    values, order = on_grid(experiment, positions, cells, ROUNDING)
    # Of several points that are nearest to one row, only the first can have it.
    first = np.isin(np.arange(len(order)), np.flatnonzero(needed)[np.unique(order[needed], return_index=True)[1]])
    for at in np.flatnonzero(needed & ((order < 0) | ~first))[:1]:
        point = grid.described(grid.rows[at])
        raise InputError(f"{rows.title} has no row at {point} for run {entry.id}, which starts at {rows.place(0)}.")
    # Nor can a point that is not needed borrow its neighbour's row.
    values[:, ~needed & (np.bincount(order + 1)[order + 1] > 1)] = np.nan
    return values, order
