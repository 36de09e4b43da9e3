"""Plots of where the cost went, and of what to measure next."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from seqdesign.calibration.calibration import Calibration
from seqdesign.calibration.questions import Question
from seqdesign.calibration.suggestion import Suggestion, suggest
from seqdesign.campaign.result import Result
from seqdesign.errors import InputError, check_choice
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.threads import one_thread
from seqdesign.report.layout import Layout, evenly, layouts_of
from seqdesign.report.style import BLUE, GREY, RED, SERIES, Figure, by_runs, expect, legend, panels, plain

ROWS = 3  # measurements that the report suggests
CANDIDATES = 80


@dataclass(frozen=True)
class Next:
    """The best few of the settings at which one output has been measured."""

    layout: Layout
    candidates: Array
    found: Suggestion

    @classmethod
    def of(cls, result: Calibration, output: str) -> Next:
        problem, layout = result.problem, Layout.of(result.problem, output)
        locations = layout.locations
        if (errors := problem._observations.errors[output]).correlated:  # the same point again would tell nothing
            assert errors.along is not None
            series = problem._observations.field.series(output, errors.along)
            locations = ((locations + locations[series.previous]) / 2)[np.isfinite(series.gap)]
        locations = locations[evenly(len(locations), CANDIDATES)]
        question, every = (
            Question.at(result._observations, output, "measurement", locations),
            list(range(len(problem.parameters))),
        )
        with one_thread():
            return cls(
                layout, locations, suggest(result._target, result.posterior._some(2000), question, ROWS, every, 4000)
            )


def gains(result: Calibration, suggestions: list[Next]) -> Figure:
    """The gain from one more measurement, in the panels of `plots.fit`."""
    by_output = {one.layout.output: one for one in suggestions}
    layouts = layouts_of(result, list(by_output))
    figure, all_axes = panels(len(layouts), 2, (6.0 if len(layouts) == 1 else 4.2, 2.6))
    for layout, axes in zip(layouts, all_axes, strict=True):
        one = by_output[layout.output]
        gain, shown = one.found.alone, np.ones(len(one.candidates), bool)
        x = np.arange(1.0, len(gain) + 1) if layout.along is None else one.candidates[:, layout.along]
        if layout.lined:
            assert layout.along is not None
            others, shown = np.nan_to_num(np.delete(one.candidates, layout.along, 1)), ~shown
            for series in range(layout.series.max() + 1):
                like = np.nan_to_num(np.delete(layout.locations[np.argmax(layout.series == series)], layout.along))
                own, label = (others == like).all(1), layout.label(result.problem, series)
                shown |= own
                axes.plot(
                    x[own], gain[own], ".-", color=SERIES[series], markersize=3, label=f" {label}" if label else None
                )
        else:
            axes.plot(x, gain, ".", color=BLUE)
        best = [row for row in one.found.rows if shown[row]]
        axes.plot(x[best], gain[best], "o", color=RED, fillstyle="none", markersize=9, label="suggested")
        axes.set(
            xlabel="setting",
            ylabel=f"gain from {plain(layout.output, 16)},\nin nats",
            ylim=(0, 1.15 * gain.max() + 1e-3),
        )
        if layout.along is not None:
            layout.title(axes)
    legend(figure)
    return figure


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
