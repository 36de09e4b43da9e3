"""Where a campaign stands, from its journal and its headline. It loads neither the problem nor the simulator."""

from __future__ import annotations

import statistics
from pathlib import Path
from typing import Any

from seqdesign.campaign.standing import Standing, outdated_runs
from seqdesign.campaign.storage import headline
from seqdesign.campaign.storage.headline import Headline
from seqdesign.campaign.storage.journal import Journal
from seqdesign.campaign.storage.ledger import Ledger
from seqdesign.campaign.storage.locks import Locks
from seqdesign.cli import sources
from seqdesign.cli.project import Project
from seqdesign.cli.reply import Reply
from seqdesign.errors import counted
from seqdesign.wording import rounded, summarise


def status(path: Path) -> Reply:
    project, ledger = Project(path), Ledger()
    ledger.read(Journal(project.directory))
    own = [run for run in ledger.runs if run.origin != "given"]
    ok, failed, pending = ([run for run in own if run.status == state] for state in ("ok", "failed", "pending"))
    running = project.begun and Locks(project.directory).busy()
    last = headline.load(project.directory) if project.begun else None
    change = _simulator_change(project, ledger)
    doubt = last and (_doubt(project, ledger, last) or ("the simulator may have changed since" if change else None))
    data: dict[str, Any] = {
        "running": running,
        "budget": project.settings.campaign.budget,
        "ok": len(ok),
        "failed": len(failed),
        "pending": len(pending),
        "given": len(ledger.runs) - len(own),
        "last_look": last and last.look,
        "converged": last.look["converged"] if last and not doubt else None,
        "cluster": headline.load_waiting(project.directory) if running else None,
    }
    if not project.begun:
        return Reply("The campaign has not begun. Next: seqdesign run, or seqdesign ask.", data)

    opening = [
        _counts(data, bool(project.settings.problem.fidelity)) + _typical_time(ok),
        data["cluster"] and f"The cluster: {data['cluster']}.",
        change,
        failed and f"The last failure was run {failed[-1].id}: {failed[-1].reason}",
        last and _verdict(last.look, doubt),
    ]
    return Reply(summarise([line for line in opening if line], _rows(last.look["estimates"]) if last else [], []), data)


def _simulator_change(project: Project, ledger: Ledger) -> str | None:
    """A sentence if runs that are in use are outdated, or may be."""
    used = [run for run in ledger.runs if run.status == "ok" and run.origin != "given"]
    if not used or not ledger.simulators:
        return None
    now = sources.known_fingerprint(project, ledger.simulators[-1])
    if outdated := outdated_runs(used, ledger.simulators, now):
        return (
            f"The simulator has changed since {counted(len(outdated), 'run')}. Next: seqdesign accept, or seqdesign "
            "withdraw --outdated."
        )
    if now is None and sources.states_a_simulator(project):
        return "The simulator's files may have changed since its runs were made. To find out: seqdesign check."
    return None


def _doubt(project: Project, ledger: Ledger, last: Headline) -> str | None:
    """Why the last verdict may no longer hold, leaving the simulator aside."""
    if last.stamp is not None and last.stamp != ledger.stamp:
        return "the runs have changed since"
    if last.sources is None:
        return "it is not known which settings it was for"
    if last.sources != sources.of_problem(project):
        return "the settings or the measurements have changed since"
    return None


def _verdict(look: dict[str, Any], doubt: str | None) -> str:
    runs = counted(look["runs"], "run")
    if doubt:
        return (
            f"The last verdict and estimates, after {runs}, may be out of date: {doubt}. The next seqdesign run or "
            "seqdesign ask gives new ones."
        )
    return f"After {runs}: converged." if look["converged"] else f"After {runs}: not converged, as {look['obstacle']}."


def _counts(data: dict[str, Any], has_levels: bool) -> str:
    unit = " runs of the last level" if has_levels else ""
    budget = f", of a budget of {data['budget']}{unit}" if data["budget"] else ""
    given = f", with {data['given']} more given" if data["given"] else ""
    return (
        f"{'Running' if data['running'] else 'Not running'}: {counted(data['ok'], 'run')} finished, {data['failed']} "
        f"failed and {data['pending']} pending{budget}{given}."
    )


def _typical_time(runs: list[Standing]) -> str:
    seconds = [run.seconds for run in runs if run.seconds > 0.01]
    return f" A run takes about {_duration(statistics.median(seconds))}." if seconds else ""


def _rows(estimates: dict[str, Any]) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("parameter", "rough estimate", "90% interval")] * bool(estimates)
    for name, found in estimates.items():
        median, lower, upper = rounded([found["median"], found["lower"], found["upper"]], 3 * found["sd"])
        rows.append((name, median, f"{lower} to {upper}"))
    return rows


def _duration(seconds: float) -> str:
    size, unit = (3600, "h") if seconds > 5400 else (60, "min") if seconds > 90 else (1, "s")
    return f"{seconds / size:.2g} {unit}"
