"""Plots of an emulator, and of its validation, uncertainty and sensitivity analyses."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import stats

from seqdesign.analysis.sensitivity import Sensitivity
from seqdesign.analysis.uncertainty import Uncertainty
from seqdesign.analysis.validation import Validation
from seqdesign.emulator.building import labelled
from seqdesign.emulator.emulator import Emulator, check_emulator
from seqdesign.errors import InputError, check_choice
from seqdesign.numerics.arrays import Array, Mask
from seqdesign.report.layout import MOST_ALONG, evenly
from seqdesign.report.maps import DIVERGING, Coordinate, Plane, centred_scale, colour_bar
from seqdesign.report.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    RED,
    SERIES,
    Z90,
    Figure,
    band,
    by_dates,
    expect,
    legend,
    panels,
    plain,
)

MOST_POINTS = 3000
MOST_MAPS = 8


def emulator(
    emulator: Emulator, at: Mapping[str, Any] | None = None, *, output: str | None = None, derivative: str | None = None
) -> Figure:
    """The prediction and its 90% interval along each input, with the others `at` given values or mid-range.

    For a curve, the whole curve at five values of each input. For a curve over two inputs, a map of how much it changes
    as each input goes from one end of its range to the other; of many inputs, the eight that change it most.
    """
    check_emulator(emulator)
    name = _an_output(emulator, output)
    runs, curve = emulator.scale.unembed(emulator.responses[name].training.u.numpy()), emulator.grid is not None
    for key in at or {}:
        check_choice("A key of at", key, emulator.inputs)
    centre = labelled(np.median(runs, 0)[None], emulator.inputs, emulator.categories).iloc[0].to_dict() | dict(at or {})
    if (image := _image(emulator, centre, name)) is not None:
        return _changes(emulator, image, centre, runs, name, derivative)
    figure, axes = panels(len(emulator.inputs), sharey=True)
    for one, x, column in zip(axes, emulator.inputs, runs.T, strict=True):
        values = list(emulator.categories.get(x) or np.linspace(column.min(), column.max(), 5 if curve else 100))
        if curve:
            values = [values[i] for i in evenly(len(values), len(SERIES))]
        found = emulator.predict(centre | {x: values}, output=name, derivative=derivative)
        mean, reach = found.mean, Z90 * np.sqrt(found.variance)
        if curve:
            along, title = _along(emulator)
            lines = []
            for m, r, colour in zip(mean, reach, SERIES, strict=False):
                own = np.flatnonzero(~np.isnan(m))
                own = own[evenly(len(own), MOST_ALONG)] if len(own) else own
                lines.append(band(one, along[own], m[own], (m - r)[own], (m + r)[own], colour))
            texts = [plain(v) if x in emulator.categories else f"{v:.3g}" for v in values]
            one.legend(
                lines, [f" {text}" for text in texts], title=plain(x), fontsize=8, title_fontsize=8, frameon=False
            )
            one.set_xlabel(title)
            continue
        if x in emulator.categories:
            one.errorbar([plain(value) for value in values], mean, reach, fmt="o", color=BLUE)
        else:
            band(one, values, mean, mean - reach, mean + reach)
        if len(axes) == 1 and derivative is None and x not in emulator.categories:
            one.plot(column, emulator.responses[name].training.values[:, 0], ".", color=INK)
        one.set_xlabel(plain(x))
    figure.supylabel(plain(name if derivative is None else f"d {name} / d {derivative}"), fontsize=10)
    return figure


def validation(validation: Validation, *, output: str | None = None) -> Figure:
    """Runs against their predictions, the standardised errors, the pivoted Cholesky errors and their quantiles."""
    expect("validation", validation, Validation, "validate")
    name = _an_output(validation._emulator, output)
    trial, errors = validation._trials[name], validation.errors[validation.errors["output"] == name]
    figure, (against, standardised, pivoted, quantiles) = panels(4, 2, (3.6, 2.7))
    some = slice(None, None, 1 + trial.seen.size // MOST_POINTS)
    seen, mean, sd = trial.seen.ravel()[some], trial.mean.ravel()[some], np.sqrt(trial.variance).ravel()[some]
    against.errorbar(
        seen, mean, Z90 * sd, fmt=".", color=BLUE, elinewidth=0.6, markersize=4, rasterized=len(seen) > 300
    )
    against.axline((seen.mean(), seen.mean()), slope=1, color=GREY, linewidth=0.8)
    against.set(xlabel=f"{plain(name)}, simulated", ylabel="predicted", title="Predictions, with 90% intervals")
    _errors(standardised, errors["distance"], errors["standardised"])
    standardised.set(xlabel="lengths to the nearest run", title="Standardised errors")
    _errors(pivoted, errors["pivot"], errors["pivoted"])
    pivoted.set(xlabel="from far from other runs, to near them", xticks=[], title="Pivoted Cholesky errors, in order")
    normal = stats.norm.ppf((np.arange(len(errors)) + 0.5) / len(errors))
    quantiles.plot(normal, np.sort(errors["pivoted"]), ".", color=BLUE, markersize=4)
    quantiles.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    quantiles.set(xlabel="normal quantile", ylabel="pivoted error", title="On the line, if it is valid")
    return figure


def uncertainty(uncertainty: Uncertainty, *, output: str | None = None) -> Figure:
    """The output's distribution function, with a 90% band for the emulator's error. For a curve, quantiles along it."""
    expect("uncertainty", uncertainty, Uncertainty, "uncertainty")
    study = uncertainty._study
    name = next(iter(study.responses)) if output is None else output
    check_choice("output", name, tuple(study.responses))
    curve, (figure, (axes,)) = study.emulator.grid is not None, panels(1, size=(5.5, 3.2))
    levels = np.array([0.05, 0.5, 0.95]) if curve else stats.norm.cdf(np.linspace(-2.6, 2.6, 41))
    table = uncertainty.quantile(levels)  # its index has any output first, and the probability last
    table = table[table.index.get_level_values(0) == name] if len(study.responses) > 1 else table
    if not curve:
        axes.fill_betweenx(levels, table["lower"], table["upper"], color=BLUE, alpha=0.2, linewidth=0)
        axes.plot(table["estimate"], levels, color=BLUE)
        axes.set(xlabel=plain(name), ylabel="probability of less", ylim=(0, 1))
        return figure
    along, title = _along(study.emulator)
    for level, colour in zip(levels, (GREEN, BLUE, ORANGE), strict=True):
        rows = table[table.index.get_level_values(-1) == level]
        band(axes, np.sort(along), rows["estimate"], rows["lower"], rows["upper"], colour, f"{level:.0%} quantile")
    axes.set(xlabel=title, ylabel=plain(name))
    legend(figure)
    return figure


def sensitivity(sensitivity: Sensitivity, *, shapley: bool | None = None) -> Figure:
    """Each input's indices, with their intervals. Shapley effects are shown by default if inputs are dependent."""
    expect("sensitivity", sensitivity, Sensitivity, "sensitivity")
    kinds = {"first": "by itself (first order)", "total": "with interactions (total)"}
    if sensitivity._study.distribution.dependent:
        kinds = {"first": "first order", "total": "total"}
    if sensitivity._study.distribution.dependent if shapley is None else shapley:
        kinds["shapley"] = "Shapley effect"
    order = sensitivity.interval(list(kinds)[-1])["estimate"].sort_values().index
    figure, (axes,) = panels(1, size=(5.5, 0.9 + 0.17 * len(kinds) * len(order)))
    for i, (kind, label) in enumerate(kinds.items()):
        table, height = sensitivity.interval(kind).loc[order], 0.8 / len(kinds)
        y = np.arange(len(order)) + 0.4 - (i + 0.5) * height
        axes.barh(y, table["estimate"], height, color=SERIES[i], label=label)
        axes.hlines(y, table["lower"], table["upper"], color=INK, linewidth=1)
    axes.set_yticks(range(len(order)), [plain(name) for name in order])
    axes.set(xlabel="share of the variance", xlim=(0, None))
    legend(figure)
    return figure


def sensitivity_along(sensitivity: Sensitivity, kind: str = "total") -> Figure:
    """The indices along a curve, for the eight inputs that matter most, with a panel for each output.

    A long curve is drawn at 500 of its positions.
    """
    expect("sensitivity_along", sensitivity, Sensitivity, "sensitivity")
    study = sensitivity._study
    if study.emulator.grid is None:
        raise InputError("The emulator's output is not a curve; use plots.sensitivity.")
    (along, title), table = _along(study.emulator), sensitivity._sketch(kind)
    along = along[sensitivity._sketched]
    ranks = sensitivity.interval(kind)["estimate"].rank(method="first", ascending=False)
    names = list(ranks.index[ranks <= len(SERIES)])  # in their own order, so that each keeps its colour between plots
    figure, axes = panels(len(study.responses), 2, (5.0, 3.0), sharey=True)
    for i, (one, output) in enumerate(zip(axes, study.responses, strict=True)):
        rows = table.iloc[i * len(along) : (i + 1) * len(along)]
        rows = rows.where(rows[["upper"]].any(axis=1), axis=0)  # a gap, where the output does not vary
        lines = [
            band(one, along, rows["estimate"][name], rows["lower"][name], rows["upper"][name], colour)
            for name, colour in zip(names, SERIES, strict=False)
        ]
        one.set(xlabel=title, ylabel=f"{kind} index", title=plain(output), ylim=(-0.02, 1.02))
        if along.dtype.kind == "M":
            by_dates(one)
    legend(figure, lines, names)
    return figure


def main_effects(sensitivity: Sensitivity, *, output: str | None = None, position: int | None = None) -> Figure:
    """The output's mean given each input, with its interval. The arguments are those of `Sensitivity.main_effects`."""
    expect("main_effects", sensitivity, Sensitivity, "sensitivity")
    name = next(iter(sensitivity._study.responses)) if output is None else output
    groups = sensitivity.main_effects(output=name, position=position).groupby("input", sort=False)
    figure, axes = panels(groups.ngroups, 4, (2.3, 2.0), sharey=True)
    for one, (x, rows) in zip(axes, groups, strict=True):
        if x in sensitivity._study.emulator.categories:
            rows = rows.drop_duplicates("value")
            labels = [plain(value) for value in rows["value"]]
            one.vlines(labels, rows["lower"], rows["upper"], color=BLUE)
            one.plot(labels, rows["mean"], "o", color=BLUE)
        else:
            band(one, rows["value"].astype(float), rows["mean"], rows["lower"], rows["upper"])
        one.set_xlabel(plain(x))
    whole = sensitivity._study.emulator.grid is not None and position is None
    figure.supylabel(f"mean of {plain(name)}" + ", along the curve" * whole, fontsize=10)
    return figure


def _image(emulator: Emulator, centre: dict[Any, Any], name: str) -> tuple[Plane, Mask] | None:
    """The map of the positions that an output has at `centre`, and which those are. None if they form no map."""
    grid = emulator.grid
    if grid is None or grid.shape[1] != 2 or any(dtype.kind not in "fiu" for dtype in grid.dtypes):
        return None
    present = ~np.isnan(emulator.predict(centre, output=name).mean[0])
    points = grid.to_numpy(float)[present]
    if not present.any() or np.isnan(points).any():
        return None
    first, second = (Coordinate(str(name)) for name in grid.columns)
    return Plane.of(first, second, points, points[:0]), present


def _changes(
    emulator: Emulator,
    image: tuple[Plane, Mask],
    centre: dict[Any, Any],
    runs: Array,
    name: str,
    derivative: str | None,
) -> Figure:
    """A map for each input, of the change in the prediction between its least and its greatest value in the `runs`."""
    (plane, present), changes = image, {}
    ends = labelled(np.array([runs.min(0), runs.max(0)]), emulator.inputs, emulator.categories)
    for x in emulator.inputs:
        low, high = emulator.predict(centre | {x: list(ends[x])}, output=name, derivative=derivative).mean[:, present]
        changes[x] = high - low
    shown = sorted(changes, key=lambda x: -np.nansum(changes[x] ** 2))[:MOST_MAPS]
    figure, axes = panels(len(shown), 2, (4.2, 3.2))
    label = f"change in {plain(name if derivative is None else f'd {name} / d {derivative}', 16)}"
    for one, x in zip(axes, shown, strict=True):
        colour_bar(one, plane.draw(one, changes[x], centred_scale(changes[x]), DIVERGING), label, changes[x])
        start, end = (str(end) if x in emulator.categories else f"{end:.3g}" for end in ends[x])
        one.set_title(plain(f"{x} from {start} to {end}", 40), fontsize=10)
    return figure


def _errors(axes: Axes, x: pd.Series, errors: pd.Series) -> None:
    axes.axhspan(-2, 2, color=GREY, alpha=0.15, linewidth=0)
    axes.scatter(x, errors, 12, np.where(errors.abs() > 3, RED, BLUE), linewidths=0)
    if errors.abs().max() > 20:
        axes.set_yscale("symlog", linthresh=2)
    axes.set_ylabel("standard deviations")


def _along(emulator: Emulator) -> tuple[np.ndarray, str]:
    """What to draw a curve against. One over several inputs is drawn in the order of its grid."""
    assert emulator.grid is not None
    if (
        emulator.grid.shape[1] > 1
        or emulator.grid.dtypes.iloc[0].kind not in "fiuM"
        or emulator.grid.isna().any(axis=None)
    ):
        return np.arange(len(emulator.grid)), "point of the grid"
    return emulator.grid.iloc[:, 0].to_numpy(), plain(emulator.grid.columns[0])


def _an_output(emulator: Emulator, output: str | None) -> str:
    """The first, unless another is named."""
    return next(iter(emulator._chosen(output)))
