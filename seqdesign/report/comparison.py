"""Plots of designs side by side."""

from __future__ import annotations

import numpy as np

from seqdesign.campaign.comparison import CLOSE, FLOOR, Comparison
from seqdesign.errors import check_choice
from seqdesign.report.style import GREY, INK, SERIES, Figure, band, by_runs, expect, legend, panels, plain

MEASURES = {
    "kl_to_reference": "KL to the exact posterior",
    "kl_from_reference": "KL from the exact posterior",
    "gaussian_kl": "gsKL to the exact posterior",
}


def comparison(comparison: Comparison, measure: str = "kl_to_reference") -> Figure:
    """The divergence against the runs spent: each criterion's median over the seeds, in their central 80%."""
    expect("comparison", comparison, Comparison, "compare")
    check_choice("measure", measure, tuple(MEASURES))
    (figure, (axes,)), lines = panels(1, size=(6.0, 3.4)), {}
    for i, (name, own) in enumerate(comparison.table.groupby("criterion", sort=False)):
        spread = own[measure].clip(lower=FLOOR).groupby(own["runs"])
        middle, lower, upper = (spread.quantile(level) for level in (0.5, 0.1, 0.9))
        lines[name] = band(axes, middle.index, middle, lower, upper, SERIES[i % len(SERIES)])
        lines[name].set_marker(".")
    axes.axhline(CLOSE, color=GREY, linestyle="--", linewidth=1)
    by_runs(axes).set(yscale="log", ylabel=f"{MEASURES[measure]}\n(less than {FLOOR} is drawn at that)")
    legend(figure, list(lines.values()), list(lines))
    return figure


def comparison_spread(comparison: Comparison, measure: str = "kl_to_reference") -> Figure:
    """The divergence at the end of the budget: a box for each criterion, and a dot for each seed."""
    expect("comparison_spread", comparison, Comparison, "compare")
    check_choice("measure", measure, tuple(MEASURES))
    groups = {name: own[measure].clip(lower=FLOOR) for name, own in comparison.final.groupby("criterion", sort=False)}
    figure, (axes,) = panels(1, size=(6.0, 0.6 + 0.5 * len(groups)))
    for i, values in enumerate(groups.values()):
        lower, middle, upper = values.quantile([0.25, 0.5, 0.75])
        colour = SERIES[i % len(SERIES)]
        axes.barh(i, upper - lower, 0.6, lower, color=colour, alpha=0.3)
        axes.plot(values, i + np.linspace(-0.2, 0.2, len(values)), ".", color=colour, markersize=5)
        axes.vlines(middle, i - 0.3, i + 0.3, color=INK)
    axes.axvline(CLOSE, color=GREY, linestyle="--", linewidth=1)
    axes.use_sticky_edges = False
    axes.set_yticks(range(len(groups)), [plain(name, 18) for name in groups])
    axes.set(
        xscale="log", xlabel=f"{MEASURES[measure]} (less than {FLOOR} is drawn at that)", ylim=(len(groups) - 0.5, -0.5)
    )
    return figure
