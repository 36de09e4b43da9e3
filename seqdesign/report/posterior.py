"""Plots of a posterior."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from seqdesign.calibration.calibration import Calibration
from seqdesign.errors import InputError, check_choice
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import stream
from seqdesign.parameters.space import ParameterSpace
from seqdesign.report.style import BLUE, GREY, INK, NARROW, PHONE, RED, Figure, expect, legend, panels, plain, tidied

SOURCE = "calibrate or Campaign.run"
MOST_PAIRED = 6


def posterior(result: Calibration) -> Figure:
    """Each parameter's posterior against its prior. The strip above shows how much of the prior's range that is."""
    expect("posterior", result, Calibration, SOURCE)
    return margins(result, result.posterior._draws)


def margins(result: Calibration, draws: Array) -> Figure:
    """The same for some of the posterior's draws (N, p), such as those of one mode."""
    prior = result._observations.parameters
    cut = prior.draw(40_000, stream(0, "plot")) if prior.constraints else None  # the margins know nothing of those
    figure, all_axes = panels(
        len(prior.names), 3 if len(prior.names) <= 9 else 4, (2.8 if len(prior.names) <= 9 else 2.3, 2.1)
    )
    for j, (axes, name) in enumerate(zip(all_axes, prior.names, strict=True)):
        logged = _logged(result, j, draws)
        ends = _ends(draws[:, j], logged).clip(prior.low[j], prior.high[j])
        edges = (np.geomspace if logged else np.linspace)(ends[0], ends[1], 41)
        if prior.is_integer[j]:
            low, high = max(draws[:, j].min() - 1.5, prior.low[j]), min(draws[:, j].max() + 1.5, prior.high[j])
            logged, width = False, np.ceil((high - low) / 40)
            edges = np.arange(low, high + width, width)
        shares = np.histogram(draws[:, j], edges)[0] / len(draws)
        axes.stairs(shares, edges, fill=True, color=BLUE, alpha=0.6, label="posterior")
        middles = (edges[1:] + edges[:-1]) / 2
        before = np.diff(prior.margins[j].cdf(edges)) if cut is None else np.histogram(cut[:, j], edges)[0] / len(cut)
        axes.plot(middles, before, color=RED, linestyle="--", label="prior", clip_on=False)
        axes.set(yticks=[], xlim=edges[[0, -1]])
        axes.spines["left"].set_visible(False)
        _labelled(axes, "x", name, logged)
        if prior.is_integer[j]:
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        _strip(axes, prior, j, draws)
    legend(figure)
    return figure


def pairs(result: Calibration, parameters: Iterable[str] | None = None) -> Figure:
    """Draws of each pair of `parameters`: by default of all, or of the six that are most strongly correlated."""
    expect("pairs", result, Calibration, SOURCE)
    every, draws = result.problem.parameters, result.posterior._draws
    if parameters is None:
        strength = (_correlations(result) ** 2).sum().to_numpy()
        chosen = sorted(np.argsort(-strength)[: 4 if NARROW.get() else MOST_PAIRED].tolist())
    else:
        names = [parameters] if isinstance(parameters, str) else list(parameters)
        for name in names:
            check_choice("A parameter", name, every)
        chosen = [every.index(name) for name in names]
    if len(chosen) < 2:
        raise InputError("A pairs plot takes at least two parameters; for one, use plots.posterior.")
    size = len(chosen) - 1
    side = PHONE if NARROW.get() else max(4.2, 1.6 * size + 0.8)
    figure = Figure((side, side * 0.92), layout="constrained")
    grid = figure.subplots(size, size, sharex="col", sharey="row", squeeze=False)
    for axes in grid.flat:
        tidied(axes)
    for (row, column), axes in np.ndenumerate(grid):
        if column > row:
            axes.remove()
            continue
        x, y = chosen[column], chosen[row + 1]
        axes.plot(
            *draws[:3000, [x, y]].T, ".", color=BLUE, alpha=0.25, markersize=2.5, markeredgewidth=0, rasterized=True
        )
        _labelled(axes, "x", every[x], _logged(result, x, draws), 14)
        _labelled(axes, "y", every[y], _logged(result, y, draws), 14)
        axes.tick_params(labelsize=8)
        if size > 2:
            axes.tick_params("x", rotation=45)
        axes.label_outer()
    return figure


def correlations(result: Calibration) -> Figure:
    """The rank correlation of each pair of parameters in the posterior."""
    expect("correlations", result, Calibration, SOURCE)
    found, names = _correlations(result).to_numpy(), [plain(name, 16, 1) for name in result.problem.parameters]
    side = PHONE if NARROW.get() else max(4.2, 0.3 * len(names) + 2.2)
    figure = Figure((side, side * 0.85), layout="constrained")
    axes, colours = figure.subplots(), LinearSegmentedColormap.from_list("signed", [RED, "white", BLUE])
    figure.colorbar(axes.imshow(found, colours, vmin=-1, vmax=1), shrink=0.7, label="correlation")
    small = min(9, 30 * side / len(names))
    axes.set_xticks(range(len(names)), names, rotation=90, fontsize=small)
    axes.set_yticks(range(len(names)), names, fontsize=small)
    return figure


def _correlations(result: Calibration) -> pd.DataFrame:
    return pd.DataFrame(result.posterior._draws).corr("spearman").fillna(0)


def _logged(result: Calibration, j: int, draws: Array) -> bool:
    """Whether the prior is on a log scale, and the posterior is wide enough for that to show."""
    low, high = np.quantile(draws[:, j], [0.01, 0.99])
    return bool(result._observations.parameters.scale.logged[j] and high > 8 * low > 0)


def _ends(draws: Array, logged: bool) -> Array:
    low, high = np.quantile(np.log(draws) if logged else draws, [0.001, 0.999])
    margin = 0.15 * (high - low) or 1e-9 * abs(high) or 1.0
    ends = np.array([low - margin, high + margin])
    return np.exp(ends) if logged else ends


def _labelled(axes: Axes, which: str, name: str, logged: bool, width: int = 22) -> None:
    own = axes.xaxis if which == "x" else axes.yaxis
    axes.set(**{f"{which}label": plain(name, width), f"{which}scale": "log" if logged else "linear"})
    own.set_major_locator(LogLocator(numticks=4) if logged else MaxNLocator(3, min_n_ticks=2))
    own.set_minor_formatter(NullFormatter())
    own.set_major_formatter(StrMethodFormatter("{x:.7g}"))


def _strip(axes: Axes, prior: ParameterSpace, j: int, draws: Array) -> None:
    """Above the panel: the prior's range in grey, and the posterior's 90% interval on it."""
    strip = axes.inset_axes((0.0, 1.04, 1.0, 0.05))
    scale, bounds = prior.scale[j : j + 1], np.array([prior.low[j], prior.high[j]])
    low, high = scale.to_unit(np.quantile(draws[:, j : j + 1], [0.05, 0.95], axis=0)).ravel()
    bounds += prior.is_integer[j] * np.array([0.5, -0.5])
    ends = bounds if np.isfinite(bounds).all() else scale.from_unit(np.array([[0.0], [1.0]])).ravel()
    strip.hlines(0, 0, 1, color=GREY, alpha=0.4, linewidth=4)
    strip.hlines(0, low - 0.004, high + 0.004, color=BLUE, linewidth=4)
    for at, side, end in zip((0, 1), ("left", "right"), ends, strict=True):
        strip.text(at, 1.1, f"{end:.3g}", ha=side, va="bottom", fontsize=7.5, color=INK, transform=strip.transAxes)
    strip.set(xlim=(min(0, low), max(1, high)))
    strip.set_axis_off()
