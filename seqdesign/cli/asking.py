"""Runs out, as a table to fill in."""

from __future__ import annotations

import math
import sys
from pathlib import Path

from seqdesign.campaign.campaign import Campaign
from seqdesign.campaign.record import Run
from seqdesign.cli import output
from seqdesign.cli.project import Project
from seqdesign.cli.reply import Exit, Reply
from seqdesign.cli.sources import Opener
from seqdesign.errors import InputError, count, counted
from seqdesign.execution.filling import plain


def ask(
    path: Path, n: int | None, out: Path | None, pending: bool, decimal: str, budget: float | None, go_on: bool
) -> Reply:
    project = Project(path)
    output.check_writable(out)
    if out is not None and out.exists():
        raise InputError(f"{out} exists, and may hold results. Give another name, or remove it once they are told.")
    section, campaign = project.settings.campaign, Opener(project, simulate=False).campaign()
    if pending:
        runs, why = campaign.pending, "No run is pending."
    else:
        runs, why = _new(campaign, n, section.budget if budget is None else budget, section.stop_early and not go_on)
    data = {
        "runs": [
            {"run_id": run.id, "arguments": {name: plain(one) for name, one in run.arguments.items()}} for run in runs
        ]
    }
    if not runs:
        return Reply("", data | {"reason": why}, Exit.NOTHING_TO_ASK, why)

    frame = campaign.runs.iloc[[run.id for run in runs]]
    blank = frame.drop(columns=["run_status", "run_seconds", "run_reason"]).assign(run_status="", run_reason="")
    try:
        text = output.written(output.long(project.problem._interface, blank), out, decimal)
    except OSError as error:
        raise InputError(f"{out} cannot be written: {error.strerror}. The runs are listed by ask --pending.") from None
    then = f" Fill in their outputs, or write failed under run_status, and then: seqdesign tell {out}"
    return Reply(text, data, remark=f"Wrote {counted(len(runs), 'run')} to {out}.{then}" if out else "")


def _new(campaign: Campaign, n: int | None, budget: float | None, stop_early: bool) -> tuple[list[Run], str]:
    """The runs, or why there are none."""
    planner, record = campaign._updater.planner, campaign._store.record
    fixed = planner.strategy.criterion is None
    if stop_early and campaign._updater.finished(record):
        campaign._updater.save()
        return [], "The campaign has converged. Next: seqdesign report. To go on all the same, give --no-stop-early."
    left = (
        None if budget is None else planner.room(record, budget if record.space.fidelity else count("budget", budget))
    )
    if left is not None and left <= 0:
        campaign._updater.save()  # for status
        waiting = f", {len(campaign.pending)} of them pending" if campaign.pending else ""
        return [], f"The budget of {budget} runs has been asked for{waiting}. To go on, raise it."
    usual = (
        left if fixed and left else planner.batch_size(record, campaign._batch_size * planner.first.unit, sys.maxsize)
    )
    size = usual if n is None else count("--count", n)
    runs = campaign._asked(size if left is None else min(size, left), math.inf if budget is None else budget)
    return runs, "The next run would pass the budget; or every possible one has been asked for."
