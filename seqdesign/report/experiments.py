"""The section that gives each experiment's share of the runs, and how well it is fitted."""

from __future__ import annotations

import numpy as np

from seqdesign.calibration.calibration import Calibration
from seqdesign.campaign.result import Result
from seqdesign.report.fit import MOST_OUTPUTS, standardised
from seqdesign.report.layout import experiments_of
from seqdesign.report.section import Section


def experiments_section(result: Calibration) -> Section:
    space, field, outputs = experiments_of(result), result._observations.field, result.problem.outputs[:MOST_OUTPUTS]
    first_conditions = np.unique(space.experiment_of(space.conditions), return_index=True)[1]
    size = len(first_conditions)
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
    for name in outputs:
        squares, experiment = standardised(result, name)[1] ** 2, space.experiment_of(places[name])
        own = (squares[experiment == i] for i in range(size))
        columns[f"residuals of {name}"] = [f"{np.sqrt(one.mean()):.2f}" if len(one) else "" for one in own]
    about = (
        "The residuals are given as their root mean square at the best fit, in sds of the noise. About 1 is a good "
        "fit. If one experiment's is well above the others', the model or that experiment's data may be at fault."
    )
    if isinstance(result, Result):
        about += " Runs go to the experiments where the emulator's error matters most."
    return Section("Experiments", [about], [list(columns), *zip(*columns.values(), strict=True)])
