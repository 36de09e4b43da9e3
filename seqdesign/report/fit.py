"""Plots of a calibrated simulator against the measurements."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from seqdesign.calibration.calibration import Calibration
from seqdesign.errors import InputError, check_choice
from seqdesign.numerics.arrays import Array
from seqdesign.observation.noise.counts import Binomial
from seqdesign.observation.noise.model import GAIN_AND_OFFSET
from seqdesign.observation.noise.scales import LOG
from seqdesign.report.fitted import Fitted
from seqdesign.report.layout import MOST_POINTS, Layout, evenly, layouts_of, panels_for
from seqdesign.report.maps import DIVERGING, centred_scale, colour_bar, shared_scale
from seqdesign.report.posterior import SOURCE
from seqdesign.report.style import (
    BLUE,
    CENSORED,
    GREY,
    INK,
    ORANGE,
    RED,
    SERIES,
    Z90,
    Figure,
    band,
    expect,
    legend,
    plain,
)

MOST_OUTPUTS = 12


def fit(result: Calibration, *, output: str | None = None) -> Figure:
    """The measurements, with the prediction of reality and its 90% band, and a paler one for new measurements.

    Over two curve inputs, the measurements and the best fit are maps with one colour scale. Where the measurements
    form neither a map nor a few series along one input, each is set against its prediction.
    """
    return draw_fit(Fitted(result, chosen_layouts("fit", result, output)))


def residuals(result: Calibration, *, output: str | None = None) -> Figure:
    """Each measurement less its prediction, as a standard normal quantile. They should show no pattern.

    Over two curve inputs they are a map. A censored measurement is marked: its residual is drawn at random from those
    that its limit allows.
    """
    return draw_residuals(Fitted(result, chosen_layouts("residuals", result, output)))


def discrepancy(result: Calibration, *, output: str | None = None) -> Figure:
    """Reality less the simulator, with its 90% band. Over two curve inputs, its mean and its sd are maps."""
    expect("discrepancy", result, Calibration, SOURCE)
    if not result._observations.has_discrepancy:
        raise InputError("The problem has no discrepancy; give it discrepancy=True.")
    return draw_discrepancy(Fitted(result, chosen_layouts("discrepancy", result, output, biased_outputs(result))))


def biased_outputs(result: Calibration) -> list[str]:
    return [name for name, errors in result._observations.errors.items() if errors.sd]


def chosen_layouts(plot: str, result: Calibration, output: str | None, among: Sequence[str] = ()) -> list[Layout]:
    """The panels of a public plot: of one `output`, or of the first few."""
    expect(plot, result, Calibration, SOURCE)
    result.posterior  # noqa: B018  (a campaign without a field says so)
    names = tuple(among or result.problem.outputs)
    if output is not None:
        check_choice("output", output, names)
    return layouts_of(result, [output] if output else names[:MOST_OUTPUTS])


def draw_fit(fitted: Fitted) -> Figure:
    figure, all_axes = panels_for(fitted.layouts, 3.1, per_map=2)
    for layout, axes in zip(fitted.layouts, all_axes, strict=True):
        if layout.plane is not None:
            _fit_maps(axes, fitted, layout)
        elif layout.lined:
            _fit_curves(axes[0], fitted, layout)
        else:
            _against(axes[0], fitted, layout)
    legend(figure)
    return figure


def draw_residuals(fitted: Fitted) -> Figure:
    figure, all_axes = panels_for(fitted.layouts, 2.4)
    for layout, (axes,) in zip(fitted.layouts, all_axes, strict=True):
        (mean, found), side = fitted.best(layout), fitted.sides(layout)
        errors = fitted.result._observations.errors[layout.output]
        what = "innovation" if errors.correlated or errors.model.covariance is not None else "residual"
        label = (
            f"{what} of {plain(layout.output, 16)},\n{'in noise sds' if errors.gaussian else 'as a normal quantile'}"
        )
        if layout.plane is not None:
            pooled = layout.on_map(found, 0.5)  # which is standard normal, however many replicates there are
            colour_bar(axes, layout.plane.draw(axes, pooled, centred_scale(pooled, 3.0), DIVERGING), label, pooled)
            layout.plane.mark_censored(axes, np.sign(layout.on_map(side)))
            layout.title(axes)
            continue
        axes.axhspan(-2, 2, color=GREY, alpha=0.15, linewidth=0)
        axes.axhline(0, color=GREY, linewidth=0.8)
        if layout.lined:
            for series in range(layout.series.max() + 1):
                own = layout.series[layout.location] == series
                _points(
                    axes, layout.locations[layout.location[own], layout.along], found[own], side[own], SERIES[series]
                )
            layout.title(axes)
        else:
            _points(axes, mean, found, side, BLUE)
            axes.set_xlabel(f"{plain(layout.output)}, predicted")
        axes.set_ylabel(label)
    legend(figure)
    return figure


def draw_discrepancy(fitted: Fitted) -> Figure:
    figure, all_axes = panels_for(fitted.layouts, 2.6, per_map=2)
    for layout, (axes, *others) in zip(fitted.layouts, all_axes, strict=True):
        label = f"discrepancy of {plain(layout.output, 16)}"
        if layout.plane is not None:
            found = fitted.predicted(layout, "discrepancy", layout.locations)
            mean, sd = (layout.on_map(part[layout.location]) for part in (found.mean, found.sd))
            colour_bar(axes, layout.plane.draw(axes, mean, centred_scale(mean), DIVERGING), label, mean)
            colour_bar(others[0], layout.plane.draw(others[0], sd, Normalize(0, sd.max())), "sd", sd)
            layout.title(axes, "mean")
            layout.title(others[0], "sd")
            continue
        axes.axhline(0, color=GREY, linewidth=0.8)
        if layout.lined:
            for series in range(layout.series.max() + 1):
                points = layout.line(fitted.result.problem, series)
                found = fitted.predicted(layout, "discrepancy", points)
                band(axes, points[:, layout.along], found.mean, found.lower, found.upper, SERIES[series])
        else:
            points = layout.locations[evenly(len(layout.locations), MOST_POINTS)]
            found = fitted.predicted(layout, "discrepancy", points)
            x = np.arange(1, len(points) + 1) if layout.along is None else points[:, layout.along]
            axes.errorbar(x, found.mean, Z90 * found.sd, fmt=".", color=BLUE, elinewidth=0.6)
            axes.set_xlabel("setting")
        if layout.along is not None:
            layout.title(axes)
        axes.set_ylabel(label)
    return figure


def _fit_maps(pair: Sequence[Axes], fitted: Fitted, layout: Layout) -> None:
    assert layout.plane is not None
    measured, expected = layout.on_map(fitted.measured(layout)), layout.on_map(fitted.best(layout)[0])
    scale = shared_scale(measured, expected, _is_logged(fitted, layout))
    for axes, values, what in zip(pair, (measured, expected), ("measured", "best fit"), strict=True):
        colour_bar(axes, layout.plane.draw(axes, values, scale), _name(fitted, layout), measured)
        layout.title(axes, what)
    layout.plane.mark_censored(pair[0], np.sign(layout.on_map(fitted.sides(layout))))


def _fit_curves(axes: Axes, fitted: Fitted, layout: Layout) -> None:
    alone, z, side = layout.series.max() == 0, fitted.measured(layout), fitted.sides(layout)
    for series in range(layout.series.max() + 1):
        own, colour = layout.series[layout.location] == series, SERIES[series]
        at = layout.locations[layout.location[own], layout.along]
        label = None if alone else f" {layout.label(fitted.result.problem, series)}"
        if fitted.particles:
            _bands(axes, fitted, layout, series, label)
        else:
            order = np.argsort(at)
            axes.plot(at[order], fitted.best(layout)[0][own][order], color=colour, label=label or "best fit")
        _points(axes, at, z[own], side[own], INK if alone else colour, "measured" if alone else None)
    layout.title(axes)
    axes.set_ylabel(_name(fitted, layout))
    if _is_logged(fitted, layout):
        axes.set_yscale("log")


def _bands(axes: Axes, fitted: Fitted, layout: Layout, series: int, label: str | None) -> None:
    """The prediction along one series. One that is alone in its panel has no `label`, and has room for more."""
    result, colour = fitted.result, SERIES[series]
    points, errors = layout.line(result.problem, series), result._observations.errors[layout.output]
    found, x = fitted.predicted(layout, "reading", points), points[:, layout.along]
    band(axes, x, found.mean, found.lower, found.upper, colour, label or " predicted, with 90% bands")
    if label is not None:
        return
    if (best := result._best_run) is not None:
        at, curve = layout.locations[:, layout.along], best.readings[layout.output][layout.among]
        axes.plot(np.sort(at), curve[np.argsort(at)], "--", color=RED, linewidth=0.9, label="the best run")
    new = fitted.predicted(layout, "measurement", points)
    axes.fill_between(x, new.lower, new.upper, color=colour, alpha=0.1, linewidth=0)
    if errors.sd and not errors.model.settings.keys() & GAIN_AND_OFFSET:
        axes.plot(x, fitted.predicted(layout, "model", points).mean, "--", color=ORANGE, label="the simulator alone")


def _against(axes: Axes, fitted: Fitted, layout: Layout) -> None:
    z, side = fitted.measured(layout), fitted.sides(layout)
    if fitted.particles:
        some = evenly(len(layout.locations), MOST_POINTS)
        found, own = fitted.predicted(layout, "reading", layout.locations[some]), np.isin(layout.location, some)
        at, label = np.searchsorted(some, layout.location[own]), "predicted, with 90% interval"
        axes.errorbar(z[own], found.mean[at], Z90 * found.sd[at], fmt=".", color=BLUE, elinewidth=0.6, label=label)
        _mark_censored(axes, z[own], found.mean[at], side[own], INK)
    else:
        _points(axes, z, fitted.best(layout)[0], side, BLUE, "best fit")
    axes.axline((z.mean(), z.mean()), slope=1, color=GREY, linewidth=0.8)
    axes.set(xlabel=f"{_name(fitted, layout)}, measured", ylabel="predicted")


def _is_logged(fitted: Fitted, layout: Layout) -> bool:
    observations = fitted.result._observations
    z = observations.field.outputs[layout.output].rows.z
    return bool(observations.errors[layout.output].scale == LOG and z.max() > 30 * z.min())


def _name(fitted: Fitted, layout: Layout) -> str:
    model = fitted.result._observations.errors[layout.output].model
    return plain(layout.output) + ", per trial" * isinstance(model, Binomial)


def _points(axes: Axes, x: Array, y: Array, side: Array, colour: str, label: str | None = None) -> None:
    """Measurements as dots, and the censored ones as triangles."""
    many, exact = len(x) > 400, side == 0
    size, layer = (1.5, 0.5) if many else (5, 3)
    axes.plot(x[exact], y[exact], ".", color=colour, label=label, markersize=size, zorder=layer, rasterized=many)
    _mark_censored(axes, x, y, side, colour)


def _mark_censored(axes: Axes, x: Array, y: Array, side: Array, colour: str) -> None:
    for which, marker, label in CENSORED:
        if (own := side == which).any():
            axes.plot(x[own], y[own], marker, color=colour, fillstyle="none", markersize=5, label=label)
