"""Plots of how a campaign went."""

from __future__ import annotations

import itertools

import numpy as np
from matplotlib.ticker import MaxNLocator

from seqdesign.campaign import stopping
from seqdesign.campaign.calibrating import Calibrating
from seqdesign.campaign.result import Result
from seqdesign.report.style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    Figure,
    band,
    by_runs,
    expect,
    legend,
    panels,
    plain,
    scale_of,
)


def convergence(result: Result) -> Figure:
    """The figures that the stopping rule watches, against the runs spent; and the KL divergence to any reference."""
    expect("convergence", result, Result, "Campaign.run")
    history = result.history
    if not isinstance(result._inference, Calibrating):
        figure, (axes,) = panels(1, size=(5.5, 3.0))
        axes.semilogy(history["runs"], history["predicted_error"], ".-", color=BLUE, label="as the emulator predicts")
        checked = [batch.error for batch in result._inference.progress]
        axes.plot(history["runs"], checked, color=ORANGE, label="checked against new runs")
        by_runs(axes).set(ylabel="error, as a share of the sd")
        legend(figure)
        return figure
    tolerance = result._inference.sample.tolerance
    watched = [
        ("likelihood_error", "The emulator's error", tolerance),
        ("change", "KL from the batch before", stopping.most_change(tolerance)),
    ]
    if history["kl_to_reference"].notna().any():
        watched.append(("kl_to_reference", "KL to the reference", np.nan))
    figure, all_axes = panels(len(watched), size=(3.4, 2.6))
    for axes, (column, title, limit) in zip(all_axes, watched, strict=True):
        axes.plot(history["runs"], history[column].clip(1e-5, 1e6), ".-", color=BLUE, label="after each batch")
        axes.axhline(
            limit if np.isfinite(limit) else 0.1, color=GREEN, linestyle="--", linewidth=1, label="small enough"
        )
        by_runs(axes).set(
            yscale="log",
            ylabel="variance of the log likelihood" if column == "likelihood_error" else "nats",
            title=title,
        )
    legend(figure)
    return figure


def estimates(result: Result) -> Figure:
    """Each parameter's median and 90% interval, against the runs spent."""
    expect("estimates", result, Result, "Campaign.run")
    history, names = result.history, list(result.estimate)
    figure, all_axes = panels(len(names), size=(3.0, 2.1))
    for axes, name in zip(all_axes, names, strict=True):
        median, lower, upper = (history[f"{name}_{part}"] for part in ("median", "lower", "upper"))
        band(axes, history["runs"], median, lower, upper).set_marker(".")
        wide = upper.max() > 8 * lower.min()
        by_runs(axes).set(ylabel=plain(name, 18), yscale=scale_of(result.problem, name) if wide else "linear")
    return figure


def design(result: Result) -> Figure:
    """Where the runs went, coloured by their order: each pair of arguments, or with many, each against the order."""
    expect("design", result, Result, "Campaign.run")
    problem, record = result.problem, result._record
    entries = record.having("ok", "failed")
    points, order, names = record.points(entries), np.array([entry.id for entry in entries]), problem.arguments
    failed = np.array([entry.status == "failed" for entry in entries])
    searching = np.array([entry.purpose is not None for entry in entries])
    columns = dict(zip(names, points.T, strict=True)) | {"run_id": order}
    pairs = list(itertools.combinations(names, 2)) if 1 < len(names) <= 4 else [("run_id", name) for name in names]
    figure, all_axes = panels(len(pairs), size=(3.0, 2.6 if len(pairs) <= 6 else 2.0))
    for axes, (a, b) in zip(all_axes, pairs, strict=True):
        dots = axes.scatter(
            columns[a][~failed],
            columns[b][~failed],
            22,
            order[~failed],
            cmap="viridis_r",
            edgecolors=GREY,
            linewidths=0.3,
            vmin=0,
        )
        if searching.any():
            x, y = columns[a][searching], columns[b][searching]
            axes.plot(x, y, "o", color=ORANGE, markersize=9, markerfacecolor="none", label="search for other fits")
        if failed.any():
            axes.plot(columns[a][failed], columns[b][failed], "x", color=RED, label="failed")
        axes.set(xlabel="run" if a == "run_id" else plain(a), ylabel=plain(b, 18))
        axes.set(xscale=scale_of(problem, a), yscale=scale_of(problem, b))
        for axis, name in (axes.xaxis, a), (axes.yaxis, b):
            if name in problem.levels:
                axis.set_ticks(range(len(problem.levels[name])), [plain(label, 12) for label in problem.levels[name]])
    if pairs[0][0] != "run_id":
        figure.colorbar(dots, ax=all_axes, label="run", ticks=MaxNLocator(5, integer=True), aspect=30)
    if failed.any() or searching.any():
        legend(figure)
    return figure
