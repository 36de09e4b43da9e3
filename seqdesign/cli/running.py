"""The commands that call the simulator: check and run."""

from __future__ import annotations

import queue
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from seqdesign.campaign.campaign import Campaign
from seqdesign.campaign.storage.endings import ending_of
from seqdesign.cli import loading, sources
from seqdesign.cli.answering import figures
from seqdesign.cli.project import Project
from seqdesign.cli.reply import Exit, Reply
from seqdesign.errors import InputError, SimulatorError, counted
from seqdesign.execution.outcome import Outcome
from seqdesign.execution.signals import terminable
from seqdesign.parameters.guesses import completed
from seqdesign.problem.description import described
from seqdesign.progress import working

NO_SIMULATOR = "states no simulator. Give a command or a function under [simulator], or use ask and tell."


def check(path: Path, trial: bool) -> Reply:
    project = Project(path)
    section, opener = project.settings.campaign, sources.Opener(project, simulate=True)
    campaign = opener.campaign(keep=False)
    if section.executor:
        loading.function("executor", section.executor, project.folder)
    if section.budget is not None:
        campaign._checked(section.budget)
    planner, simulator = campaign._updater.planner, campaign._execution.simulator
    record, window = campaign._store.record, planner.task.window
    lines = dict(described(project.problem)) | {
        "runs made by": project.settings.simulator.function or (repr(simulator) if simulator else "ask and tell"),
        "criterion": f"{planner.strategy.name}, after a first design of {planner.first.size(record)} runs",
        "budget": "not stated"
        if section.budget is None
        else f"{section.budget} runs{' of the last level' * bool(record.space.fidelity)}",
        "results": f"{project.directory} ({len(campaign.runs)} runs so far)",
    }
    if outdated := campaign.outdated:
        lines["outdated"] = f"{counted(len(outdated), 'run')} from before the simulator changed"
    for number, guess in enumerate(completed(window.guesses, window.prior), 1):
        values = (f"{name} = {value:g}" for name, value in zip(window.prior.names, guess, strict=True))
        lines["start" if len(window.guesses) == 1 else f"start {number}"] = ", ".join(values)
    if window.described and record.space.measured:
        lines["window, at first"] = window.described
    if (cluster := project.cluster()) is not None:
        lines["cluster"] = ", ".join(f"{key} = {value}" for key, value in cluster.items())
    if trial:
        if simulator is None:
            raise InputError(f"{project.path} {NO_SIMULATOR}")
        with project.executor() as executor:
            lines |= _trial(opener.campaign(executor=executor))
    width = max(map(len, lines))
    text = "\n".join(f"{name:{width}}   {value}" for name, value in lines.items())
    return Reply(f"{project.path} is in order.\n\n{text}", {"valid": True, "understood": lines})


def _trial(campaign: Campaign) -> dict[str, str]:
    """The campaign's own next run. If it fails it stays pending, since the set-up is the likelier cause."""
    problem, run, ended = campaign.problem, (campaign.pending or campaign.ask())[0], queue.SimpleQueue[Outcome]()
    with (
        terminable(),
        campaign._store.driving(),
        campaign._watching() as run_ended,
        closing(campaign._execution.runner()) as runner,
    ):
        record = campaign._store.record
        job, experiment = record.job(record.entries[run.id]), record.experiment(record.entries[run.id])
        if (outcome := campaign._execution.kept(job)) is None or outcome.reason:
            with working("making the trial run"):
                runner.start(job, ended.put)
                while (outcome := _awaited(ended, runner.remark)) is None:
                    pass
            run_ended()
        ending = None if outcome.reason else ending_of(experiment, run.id, outcome.value, outcome.seconds)
        where = ", ".join(f"{name} = {_span(run.arguments[name])}" for name in problem.arguments)
        if ending is None or ending.values is None:
            reason = ending.reason if ending else outcome.reason
            raise SimulatorError(
                f"The trial run, at {where}, failed: {reason}\n\n{outcome.traceback}".strip()
            ) from outcome.error
        campaign._store.end([ending])
    lines = {"trial run": f"{where}, in {outcome.seconds:,.1f} s; it is kept as run {run.id}"}
    for name in experiment.outputs:
        lines[f"trial {name}"] = _span(ending.values[problem.outputs.index(name)])
        if (measured := problem._observations.field.outputs.get(name)) is not None:
            own = experiment.conditions[measured.condition[measured.rows.location]]
            lines[f"trial {name}"] += (
                f", where the measurements are {_span(measured.rows.z[own if own.any() else ...])}"
            )
    return lines


def _awaited(ended: queue.SimpleQueue[Outcome], remark: str) -> Outcome | None:
    with working(remark), suppress(queue.Empty):
        return ended.get(timeout=1)
    return None


def _span(values: np.ndarray | float | str) -> str:
    if isinstance(values, str):
        return values
    return " to ".join(
        dict.fromkeys(f"{end:.4g}" for end in (np.fmin.reduce(values, None), np.fmax.reduce(values, None)))
    )


def run(path: Path, budget: int | None, go_on: bool, retry: bool) -> Reply:
    project = Project(path)
    budget = project.budget(budget)
    opener = sources.Opener(project, simulate=True)
    if opener.simulator is None:
        raise InputError(f"{project.path} {NO_SIMULATOR}")
    opener.campaign(keep=False)._checked(budget)  # before a cluster is started
    with project.executor() as executor:
        campaign = opener.campaign(executor=executor)
        if retry:
            campaign.retry()
        before = campaign._store.record.spent
        result = campaign.run(budget, stop_early=project.settings.campaign.stop_early and not go_on)
    remark = "No new run was made." * (result._record.spent == before)
    return Reply(result.summary(), figures(result), Exit.DONE if result.converged else Exit.NOT_CONVERGED, remark)
