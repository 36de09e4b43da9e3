"""Plots of a calibrated simulator against the measurements."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from seqdesign.calibration.calibration import Calibration
from seqdesign.calibration.prediction import Predictive, predictive
from seqdesign.calibration.questions import Question
from seqdesign.calibration.residuals import quantile_residuals
from seqdesign.calibration.simulation import Drawn
from seqdesign.errors import InputError, check_choice
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.threads import one_thread
from seqdesign.observation.noise.counts import Binomial
from seqdesign.observation.noise.model import GAIN_AND_OFFSET
from seqdesign.observation.noise.scales import LOG
from seqdesign.problem.problem import Problem
from seqdesign.report.layout import MOST_POINTS, Layout, evenly, layouts_of
from seqdesign.report.posterior import SOURCE
from seqdesign.report.style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    RED,
    SERIES,
    Figure,
    band,
    expect,
    legend,
    panels,
    plain,
)

PARTICLES = 200
MOST_OUTPUTS = 12


def fit(result: Calibration, *, output: str | None = None) -> Figure:
    """The measurements, with the prediction of reality and its 90% band, and a paler one for new measurements.

    Where they do not form a few series along one input, each is set against its prediction instead.
    """
    layouts, figure, all_axes = _panels("fit", result, output)
    problem = result.problem
    for layout, axes in zip(layouts, all_axes, strict=True):
        name, rows = layout.output, result._observations.field.outputs[layout.output].rows
        errors = result._observations.errors[name]
        if not layout.lined:
            _against(axes, result, layout)
            continue
        for series in range(layout.series.max() + 1):
            points, colour, alone = layout.line(problem, series), SERIES[series], layout.series.max() == 0
            found, x = _predicted(result, layout, "reading", points), points[:, layout.along]
            label = "predicted, with 90% bands" if alone else layout.label(problem, series)
            band(axes, x, found.mean, found.quantile(0.05), found.quantile(0.95), colour, f" {label}")
            own = layout.series[layout.location] == series
            at = layout.locations[layout.location[own], layout.along]
            if alone and (best := result._best_run) is not None:
                order, curve = np.argsort(layout.locations[:, layout.along]), best.readings[name][layout.among]
                axes.plot(
                    layout.locations[order, layout.along],
                    curve[order],
                    "--",
                    color=RED,
                    linewidth=0.9,
                    label="the best run",
                )
            if alone:
                new = _predicted(result, layout, "measurement", points)
                axes.fill_between(x, new.quantile(0.05), new.quantile(0.95), color=colour, alpha=0.1, linewidth=0)
                if errors.sd and not errors.model.settings.keys() & GAIN_AND_OFFSET:
                    model = _predicted(result, layout, "model", points).mean
                    axes.plot(x, model, "--", color=ORANGE, label="the simulator alone")
            z, side = _as_drawn(problem, name)[layout.rows[own]], rows.side[layout.rows[own]]
            _dots(axes, at[side == 0], z[side == 0], INK if alone else colour, "measured" if alone else None)
            for which, marker, label in (-1, "v", "below a limit"), (1, "^", "above a limit"):
                if (side == which).any():
                    style = {"color": INK if alone else colour, "fillstyle": "none", "markersize": 5}
                    axes.plot(at[side == which], z[side == which], marker, label=label, **style)  # type: ignore[arg-type]
        layout.title(axes)
        axes.set_ylabel(_name(problem, name))
        if errors.scale == LOG and rows.z.max() > 30 * rows.z.min():
            axes.set_yscale("log")
    legend(figure)
    return figure


def residuals(result: Calibration, *, output: str | None = None) -> Figure:
    """Each measurement less its prediction, as a standard normal quantile. They should show no pattern."""
    layouts, figure, all_axes = _panels("residuals", result, output, 2.4)
    found = {name: standardised(result, name) for name in {layout.output for layout in layouts}}
    for layout, axes in zip(layouts, all_axes, strict=True):
        mean, errors = (part[layout.rows] for part in found[layout.output])
        axes.axhspan(-2, 2, color=GREY, alpha=0.15, linewidth=0)
        axes.axhline(0, color=GREY, linewidth=0.8)
        if layout.lined:
            for series in range(layout.series.max() + 1):
                own = layout.series[layout.location] == series
                _dots(axes, layout.locations[layout.location[own], layout.along], errors[own], SERIES[series])
            layout.title(axes)
        else:
            _dots(axes, mean, errors, BLUE)
            axes.set_xlabel(f"{plain(layout.output)}, predicted")
        errors_of = result._observations.errors[layout.output]
        what = "innovation" if errors_of.correlated or errors_of.model.covariance is not None else "residual"
        axes.set_ylabel(
            f"{what} of {plain(layout.output, 16)},\n{'in noise sds' if errors_of.gaussian else 'as a normal quantile'}"
        )
    return figure


def discrepancy(result: Calibration, *, output: str | None = None) -> Figure:
    """Reality less the simulator, with its 90% band."""
    expect("discrepancy", result, Calibration, SOURCE)
    if not result._observations.has_discrepancy:
        raise InputError("The problem has no discrepancy; give it discrepancy=True.")
    biased = [name for name, errors in result._observations.errors.items() if errors.sd]
    layouts, figure, all_axes = _panels("discrepancy", result, output, 2.6, biased)
    for layout, axes in zip(layouts, all_axes, strict=True):
        axes.axhline(0, color=GREY, linewidth=0.8)
        if layout.lined:
            for series in range(layout.series.max() + 1):
                points = layout.line(result.problem, series)
                found = _predicted(result, layout, "discrepancy", points)
                band(
                    axes,
                    points[:, layout.along],
                    found.mean,
                    found.quantile(0.05),
                    found.quantile(0.95),
                    SERIES[series],
                )
        else:
            points = layout.locations[evenly(len(layout.locations), MOST_POINTS)]
            found = _predicted(result, layout, "discrepancy", points)
            x = np.arange(1, len(points) + 1) if layout.along is None else points[:, layout.along]
            axes.errorbar(x, found.mean, 1.645 * found.sd, fmt=".", color=BLUE, elinewidth=0.6)
            axes.set_xlabel("setting")
        if layout.along is not None:
            layout.title(axes)
        axes.set_ylabel(f"discrepancy of {plain(layout.output, 16)}")
    return figure


def standardised(result: Calibration, output: str) -> tuple[Array, Array]:
    """For each measurement, the reading that the best fit expects, and the quantile residual."""
    with one_thread():
        return quantile_residuals(result._target, result._best, output)


def _panels(
    plot: str, result: Calibration, output: str | None, height: float = 3.1, among: list[str] | None = None
) -> tuple[list[Layout], Figure, list[Axes]]:
    expect(plot, result, Calibration, SOURCE)
    result.posterior  # noqa: B018  (a campaign without a field says so)
    names = tuple(among or result.problem.outputs)
    if output is not None:
        check_choice("output", output, names)
    layouts = layouts_of(result, [output] if output else names[:MOST_OUTPUTS])
    return layouts, *panels(len(layouts), 2, (6.0 if len(layouts) == 1 else 4.2, height))


def _against(axes: Axes, result: Calibration, layout: Layout) -> None:
    rows, some = result._observations.field.outputs[layout.output].rows, evenly(len(layout.locations), MOST_POINTS)
    found, own = _predicted(result, layout, "reading", layout.locations[some]), np.isin(rows.location, some)
    at = np.searchsorted(some, rows.location[own])
    label = "predicted, with 90% interval"
    z = _as_drawn(result.problem, layout.output)
    axes.errorbar(z[own], found.mean[at], 1.645 * found.sd[at], fmt=".", color=BLUE, elinewidth=0.6, label=label)
    axes.axline((z.mean(), z.mean()), slope=1, color=GREY, linewidth=0.8)
    axes.set(xlabel=f"{_name(result.problem, layout.output)}, measured", ylabel="predicted")


def _predicted(result: Calibration, layout: Layout, of: str, points: Array) -> Predictive | Drawn:
    problem, observations, output = result.problem, result._observations, layout.output
    question, rows = Question.at(observations, output, of, points), observations.field.outputs[output].rows
    if observations.errors[output].plain and "sd" in rows.given and layout.along is not None:
        at, sigma = layout.locations[layout.location, layout.along], rows.sigma[layout.rows]
        question = replace(question, noise=np.interp(points[:, layout.along], np.sort(at), sigma[np.argsort(at)]))
    with one_thread():
        found = predictive(result._target, result.posterior._some(PARTICLES), question)
    if (
        of == "measurement"
        and isinstance(found, Drawn)
        and (trials := _trials(problem, output, question.given)) is not None
    ):
        return Drawn(found.draws / trials)
    return found


def _trials(problem: Problem, output: str, given: Mapping[str, Array]) -> Array | float | None:
    """Successes are drawn as a share of their trials, which is what the simulator gives."""
    errors = problem._observations.errors[output]
    return given.get("trials", errors.numbers.get("trials")) if isinstance(errors.model, Binomial) else None


def _as_drawn(problem: Problem, output: str) -> Array:
    rows = problem._observations.field.outputs[output].rows
    return rows.z if (trials := _trials(problem, output, rows.given)) is None else rows.z / trials


def _name(problem: Problem, output: str) -> str:
    return plain(output) + ", per trial" * isinstance(problem._observations.errors[output].model, Binomial)


def _dots(axes: Axes, x: Array, y: Array, colour: str, label: str | None = None) -> None:
    many = len(x) > 400
    axes.plot(
        x, y, ".", color=colour, label=label, markersize=1.5 if many else 5, zorder=0.5 if many else 3, rasterized=many
    )
