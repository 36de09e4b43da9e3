"""Plots of where the cost went, among the levels of a fidelity."""

from __future__ import annotations

import numpy as np

from seqdesign.campaign.result import Result
from seqdesign.errors import InputError, check_choice
from seqdesign.numerics.arrays import Array
from seqdesign.report.layout import Layout
from seqdesign.report.style import BLUE, GREY, SERIES, Figure, by_runs, expect, legend, panels, plain


def differences(result: Result, output: str) -> Array:
    """Each level less the last, at the estimates and at each setting, in sds of the noise: (L, n)."""
    surrogate, observations, space = result._inference.surrogate, result._observations, result._interface.space
    points = space.at_every_condition(observations.theta(result._typical[None]))
    means = [surrogate.marginal(output, space.with_level(points, level))[0] for level in range(space.last_level + 1)]
    return (np.array(means) - means[-1]) / observations.resolution(output, result._typical)


def fidelities(result: Result, *, output: str | None = None) -> Figure:
    """The cost of each level as the runs went on; and how far each is from the last, at the estimates."""
    expect("fidelities", result, Result, "Campaign.run")
    if (fidelity := result._interface.space.fidelity) is None:
        raise InputError("The problem has no fidelity.")
    record, output = result._record, output or result.problem.outputs[0]
    check_choice("output", output, result.problem.outputs)
    levels, layout = np.array([entry.level for entry in record.own]), Layout.of(result.problem, output)
    figure, (spending, apart) = panels(2, 2, (4.2, 2.8))
    names = [f"{fidelity.name} = {level}" for level in fidelity.levels]
    spent = [np.cumsum([0, *(levels == i) * cost]) for i, cost in enumerate(record.costs)]
    colours = [SERIES[(i + 1) % len(SERIES)] for i in range(record.space.last_level)] + [BLUE]
    spending.stackplot(np.arange(len(levels) + 1), spent, labels=names, colors=colours, step="pre", alpha=0.8)
    by_runs(spending).set_ylabel("cost, in runs of the last level")
    apart.axhline(0, color=GREY, linewidth=0.8)
    x = np.arange(1, len(layout.locations) + 1) if layout.along is None else layout.locations[:, layout.along]
    for i, gap in enumerate(differences(result, output)[:-1]):
        if (levels == i).any():
            apart.plot(x, gap, ".", color=colours[i], markersize=5 if len(x) < 200 else 1.5)
    apart.set(xlabel="setting", ylabel=f"{plain(output, 16)} less the last level's,\nin noise sds")
    if layout.along is not None:
        layout.title(apart)
    legend(figure)
    return figure
