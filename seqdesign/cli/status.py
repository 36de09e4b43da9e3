"""Where a campaign stands, from its journal and its headline alone."""

from __future__ import annotations

import statistics
from datetime import datetime
from pathlib import Path
from typing import Any

from seqdesign.campaign.storage import headline
from seqdesign.campaign.storage.journal import Event, Journal
from seqdesign.campaign.storage.locks import Locks
from seqdesign.cli.project import Project
from seqdesign.cli.reply import Reply
from seqdesign.errors import counted
from seqdesign.wording import rounded, summarise

STATES = {
    "ask": "pending",
    "retry": "pending",
    "ok": "ok",
    "failed": "failed",
    "correct": "ok",
    "withdraw": "withdrawn",
}


def status(path: Path) -> Reply:
    project = Project(path)
    given, latest, outdated = _runs(Journal(project.directory))
    by_state = {state: [e for e in latest if STATES[e["event"]] == state] for state in ("ok", "failed", "pending")}
    counts, budget = {state: len(events) for state, events in by_state.items()}, project.settings.campaign.budget
    running = project.begun and Locks(project.directory).busy()
    last = headline.load(project.directory) if project.begun else None
    stale = last is not None and _changed(project, latest)
    current = last is not None and not stale and last["runs"] == counts["ok"] + counts["failed"]
    data: dict[str, Any] = {"running": running, "budget": budget, **counts, "given": given, "last_look": last}
    data["converged"] = last["converged"] if last and current else None
    data["cluster"] = headline.load_waiting(project.directory) if running else None
    if not project.begun:
        return Reply("The campaign has not begun. Next: seqdesign run, or seqdesign ask.", data)

    unit = " runs of the last level" * bool(project.settings.problem.fidelity)
    opening = [
        f"{'Running' if running else 'Not running'}: {counted(counts['ok'], 'run')} finished, {counts['failed']} "
        f"failed and {counts['pending']} pending{f', of a budget of {budget}{unit}' if budget else ''}"
        f"{f', with {given} more given' if given else ''}."
    ]
    if seconds := [event["seconds"] for event in by_state["ok"] if (event.get("seconds") or 0) > 0.01]:
        opening[0] += f" A run takes about {_duration(statistics.median(seconds))}."
    if data["cluster"]:
        opening.append(f"The cluster: {data['cluster']}.")
    if outdated:
        opening.append(
            f"The simulator has changed since {counted(outdated, 'run')}. Next: seqdesign accept, or seqdesign "
            "withdraw --outdated."
        )
    if by_state["failed"]:
        opening.append(
            f"The last failure was run {by_state['failed'][-1]['id']}: {by_state['failed'][-1].get('reason')}"
        )
    if last is not None:
        verdict = "converged" if last["converged"] else f"not converged, as {last['obstacle']}"
        opening.append(
            f"After {counted(last['runs'], 'run')}: {verdict}."
            + " The settings or the runs have changed since." * stale
        )
    return Reply(summarise(opening, _rows(last["estimates"]) if last else [], []), data)


def _changed(project: Project, latest: list[Event]) -> bool:
    """Whether the file, a table that it names, or a correction is newer than the headline."""
    looked = (project.directory / headline.NAME).stat().st_mtime
    amended = (event.get("time") for event in latest if event["event"] in ("correct", "withdraw"))
    if any(datetime.fromisoformat(time).timestamp() + 1 > looked for time in amended if time):
        return True
    return any(path.is_file() and path.stat().st_mtime > looked for path in [project.path, *project.tables])


def _runs(journal: Journal) -> tuple[int, list[Event], int]:
    """How many runs were given; the event that settles each of the campaign's own; and how many are outdated."""
    latest, given, simulators, made_by = dict[int, Event](), set[int](), list[Any](), dict[Any, int]()
    for event in journal.unread():
        if event.get("event") == "simulator":
            simulators.append(event.get("parts"))
        if event.get("event") in ("ok", "correct", "accept"):
            made_by[event.get("id")] = max(len(simulators) - 1, 0)
        if event.get("event") not in STATES:
            continue
        if not isinstance(id := event.get("id"), int):
            raise journal.damaged("it has no id")
        given |= {id} if event.get("origin") == "given" else set()
        was = STATES.get(latest.get(id, {}).get("event", ""))
        if event["event"] in ("correct", "withdraw") or not (
            was == "ok" or (was == "withdrawn" and event["event"] != "retry")
        ):
            latest[id] = event
    own = [event for id, event in latest.items() if id not in given]
    used = [made_by[event["id"]] for event in own if STATES[event["event"]] == "ok" and simulators]
    return len(given), own, sum(simulators[one] != simulators[-1] for one in used)


def _rows(estimates: dict[str, Any]) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("parameter", "rough estimate", "90% interval")] * bool(estimates)
    for name, found in estimates.items():
        median, lower, upper = rounded([found["median"], found["lower"], found["upper"]], 3 * found["sd"])
        rows.append((name, median, f"{lower} to {upper}"))
    return rows


def _duration(seconds: float) -> str:
    size, unit = (3600, "h") if seconds > 5400 else (60, "min") if seconds > 90 else (1, "s")
    return f"{seconds / size:.2g} {unit}"
