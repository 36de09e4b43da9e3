"""The section that gives each experiment's share of the runs, and how well it is fitted."""

from __future__ import annotations

import numpy as np

from seqdesign.calibration.calibration import Calibration
from seqdesign.campaign.result import Result
from seqdesign.report.fit import MOST_OUTPUTS
from seqdesign.report.fitted import standardised
from seqdesign.report.layout import experiments_of
from seqdesign.report.section import Section

MOST_ROWS = 50


def experiments_section(result: Calibration) -> Section:
    space, field, outputs = experiments_of(result), result._observations.field, result.problem.outputs[:MOST_OUTPUTS]
    first_conditions = np.unique(space.experiment_of(space.conditions), return_index=True)[1]
    if (size := len(first_conditions)) == 1:
        return Section("Experiments", ["There is only one experiment, so there is none to compare it with."])
    columns = {"experiment": [space.label(space.conditions[i], space.experiment_inputs) for i in first_conditions]}

    def counts(points: np.ndarray) -> np.ndarray:
        experiment = space.experiment_of(points)
        return np.bincount(experiment[experiment >= 0], minlength=size)

    if result._emulated is not None:
        runs = counts(result._emulated.runs.points)
        failed = counts(result._record.points(result._record.having("failed"))) if isinstance(result, Result) else 0
        columns["runs"] = [str(n) for n in runs + failed]
        columns["share of the runs"] = [f"{share:.0%}" for share in (runs + failed) / (runs + failed).sum()]
        if np.any(failed):
            columns["failed"] = [str(n) for n in np.ravel(failed)]
    places = {name: field.locations(name)[one.rows.location] for name, one in field.outputs.items()}
    columns["measurements"] = [str(n) for n in sum(map(counts, places.values()), np.zeros(size, int))]
    worst = np.zeros(size)
    for name in outputs:
        squares, experiment = standardised(result, name)[1] ** 2, space.experiment_of(places[name])
        measured = counts(places[name])
        sizes = np.sqrt(np.bincount(experiment, squares, size) / np.maximum(measured, 1))
        columns[f"residuals of {name}"] = [f"{rms:.2f}" if n else "" for rms, n in zip(sizes, measured, strict=True)]
        worst = np.maximum(worst, sizes)
    about = (
        "The residuals are given as their root mean square at the best fit, in sds of the noise. About 1 is a good "
        "fit. If one experiment's is well above the others', the model or that experiment's data may be at fault."
    )
    if isinstance(result, Result):
        about += " Runs go to the experiments where the emulator's error matters most."
    if size > MOST_ROWS:
        about += f" Of the {size:,} experiments, these are the {MOST_ROWS} with the largest residuals."
    rows, shown = list(zip(*columns.values(), strict=True)), np.sort(np.argsort(-worst, kind="stable")[:MOST_ROWS])
    return Section("Experiments", [about], [list(columns), *(rows[i] for i in shown)])
