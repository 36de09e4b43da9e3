"""The commands that question the result so far: predict and report."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from seqdesign.campaign.result import Result
from seqdesign.cli import output
from seqdesign.cli.project import Project, is_campaign
from seqdesign.cli.reply import Reply
from seqdesign.errors import InputError, check_level, counted, listed
from seqdesign.numerics.arrays import distinct_rows
from seqdesign.problem.problem import Problem
from seqdesign.tables import read_table
from seqdesign.tables.added_columns import with_predictions
from seqdesign.tables.images import is_image


def figures(result: Result) -> dict[str, Any]:
    """A result, for a script."""
    counts = {state: int((result.runs["run_status"] == state).sum()) for state in ("ok", "failed", "pending")}
    data: dict[str, Any] = {"converged": result.converged, "obstacle": result._inference.verdict.text, **counts}
    data["runs_needed"] = result.runs_needed
    if result._interface.space.measured:
        data["cost"] = result.cost
        data["estimates"], data["noise"], data["settings"] = {}, result.noise, result.settings
        for (name, estimate), draws in zip(result.estimate.items(), result.posterior._draws.T, strict=True):
            lower, upper = np.quantile(draws, [0.05, 0.95])
            data["estimates"][name] = {"estimate": estimate, "sd": draws.std(), "lower": lower, "upper": upper}
    return data | {"warnings": result.warnings}


def _read(project: Project, source: Path, reading: dict[str, Any]) -> pd.DataFrame:
    """A table of inputs under its own headers; or an image, with a row for each pixel."""
    interface = project.problem._interface
    if is_image(source):
        return interface.table(source, "inputs", broadcast=True).frame
    return read_table(source, **reading, text=interface.text_columns)


def predict(path: Path, source: Path | None, reading: dict[str, Any], of: str, level: float, out: Path | None) -> Reply:
    if source is not None and is_campaign(source):
        path, source = source, None if is_campaign(path) else path
    project = Project(path)
    check_level(level)
    output.check_writable(out, source, *project.tables)
    problem, given = project.problem, None if source is None else _read(project, source, reading)
    interface, field = problem._interface, problem._observations.field
    if given is not None:
        x = interface.table(given, "inputs").frame
    elif interface.space.measured:
        locations = distinct_rows(np.vstack([field.locations(name) for name in problem.outputs]))[0]
        columns = zip(interface.space.inputs + problem.curve, locations.T, strict=True)
        x = pd.DataFrame(
            {x: interface.grid.shown(x, one) for x, one in columns if x in problem.inputs}, range(len(locations))
        )
    else:
        raise InputError(
            f"Without measurements there is nowhere to predict; give a table of {listed(problem.arguments)}."
        )
    result = project.campaign(keep=False).result()
    if problem._interface.space.measured:
        image = source if source is not None and is_image(source) else None  # which keeps its holes, unlike its rows
        parts = [
            result.predict(image or rows, of=of, level=level, output=name).add_prefix(f"{name}_")
            for name in problem.outputs
            if (rows := _asking_for(problem, name, x, given is None)) is not None
        ] or [result.predict(x, output=problem.outputs[0])]  # which says what is lacking
        shown = x if given is None else given  # under the user's own headers
        frame = with_predictions(shown, {name: part[name] for part in parts for name in part.columns})
    else:
        frame = _emulated(result, x, level)
    text = output.written(frame, out, reading["decimal"] or ".")
    remarks = [f"Wrote {counted(len(frame), 'prediction')} to {out}."] * bool(out)
    remarks += _caveats(result)
    return Reply(
        text, {"converged": result.converged, "predictions": frame.to_dict("records")}, remark=" ".join(remarks)
    )


def _caveats(result: Result) -> list[str]:
    unfinished = None if result.converged else "The campaign has not converged, so these may yet change."
    return list(filter(None, [unfinished, result._change]))


def _asking_for(problem: Problem, output: str, x: pd.DataFrame, measured: bool) -> pd.DataFrame | None:
    """The rows at which an output can be predicted, or None if there are none.

    With several tables, those are the rows that have its inputs; or, of the `measured` rows, its inputs and no others.
    With experiments, they are the rows of the experiments that have this output.
    """
    interface, own = problem._interface, list(problem._observations.inputs_of(output))
    if not set(own) <= set(x.columns):
        return None
    if set(own) != set(problem.inputs):
        others = [name for name in problem.curve if name not in own]
        x = x[x[own].notna().all(axis=1) & (x[others].isna().all(axis=1) if measured else True)]
    if problem.experiments and set(problem.experiments) <= set(own) and len(x):
        table, points = interface.table(x, "inputs"), interface.space.conditions[:1].repeat(len(x), 0)
        points[:, interface.space.experiment_columns] = table.matrix(problem.experiments)
        interface.space.check_experiments(points, table)
        x = x[[output in interface.experiment_at(point).outputs for point in points]]
    return x if len(x) else None


def _emulated(result: Result, x: pd.DataFrame, level: float) -> pd.DataFrame:
    """What runs at these arguments would return, with a row for each point of a curve."""
    emulator = result.emulator
    assert emulator is not None
    frame = (
        x
        if emulator.grid is None
        else x.drop(columns=list(emulator.grid), errors="ignore").merge(emulator.grid, how="cross")
    )
    added: dict[str, Any] = {}
    for name in emulator.outputs:
        found = emulator.predict(x, output=name)
        mean, sd = found.mean.ravel(), np.sqrt(found.variance).ravel()
        reach = special.ndtri((1 + level) / 2) * sd
        columns = {"mean": mean, "sd": sd, "lower": mean - reach, "upper": mean + reach}
        added |= {f"{name}_{part}": values for part, values in columns.items()}
    return with_predictions(frame, added)


def suggest(
    path: Path,
    source: Path,
    reading: dict[str, Any],
    n: int,
    name: str | None,
    about: list[str] | None,
    out: Path | None,
) -> Reply:
    if is_campaign(source) and not is_campaign(path):
        path, source = source, path
    project = Project(path)
    output.check_writable(out, source, *project.tables)
    candidates, result = _read(project, source, reading), project.campaign(keep=False).result()
    rows, found = result._suggested(
        candidates, n, name, about and [one.strip() for names in about for one in names.split(",")]
    )
    narrowing = dict(zip(result.problem.parameters, found.narrowing.tolist(), strict=True))
    remarks = [f"Wrote {counted(n, 'row')} to {out}."] * bool(out)
    remarks += [
        f"Each interval should become this share of its width: "
        f"{', '.join(f'{x} {share:.0%}' for x, share in narrowing.items())}."
    ]
    remarks += _caveats(result)
    data = {"converged": result.converged, "measurements": rows.to_dict("records"), "narrowing": narrowing}
    return Reply(output.written(rows, out, reading["decimal"] or "."), data, remark=" ".join(remarks))


def report(
    path: Path, out: Path | None, title: str | None, runs: Path | None, draws: Path | None, decimal: str
) -> Reply:
    from seqdesign.report.page import written

    project = Project(path)
    for table in runs, draws:
        output.check_writable(table, *project.tables)
    own = "report.html" if project.path.stem == "campaign" else f"{project.path.stem}-report.html"
    result, out = project.campaign(keep=False).result(), out or project.path.parent / own
    if runs is not None:
        output.written(output.long(project.problem._interface, result.runs), runs, decimal)
    if draws is not None:
        output.written(result.posterior.sample(4000, seed=0), draws, decimal)
    verdict = written(result, out, title)
    lines = [f"{finding.headline}. {finding.detail}" for finding in verdict]
    files = ", ".join(str(one) for one in (out, runs, draws) if one)
    data = {"report": str(out), "verdict": [asdict(finding) for finding in verdict], **figures(result)}
    return Reply("\n".join([*lines, f"Wrote {files}."]), data)
