"""What every plot shares. Figures are made without pyplot, so they need no display and change no global setting."""

from __future__ import annotations

import io
import math
import textwrap
from contextvars import ContextVar
from typing import Any

import matplotlib.figure
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from seqdesign.errors import InputError
from seqdesign.numerics.arrays import Array
from seqdesign.problem.problem import Problem

# From the palette of Okabe and Ito, which holds up under colour blindness and in grey.
BLUE, ORANGE, GREEN, RED, GREY, INK = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#8c8c8c", "#222222"
SERIES = (BLUE, ORANGE, GREEN, RED, "#cc79a7", "#56b4e9", INK, GREY)
# The side of a censored measurement, its marker and its label.
CENSORED = ((-1, "v", "below a limit"), (1, "^", "above a limit"))
Z90 = 1.645  # sds, to each end of a 90% interval
PHONE = 4.0  # inches
NARROW = ContextVar("narrow", default=False)  # whether figures are being laid out for a phone


class Figure(matplotlib.figure.Figure):
    """Shows itself in a notebook, whether or not pyplot has been set up there."""

    def _repr_png_(self, dpi: int = 100) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=dpi, metadata={"Software": None})
        return picture.getvalue()


def panels(n: int, most: int = 3, size: tuple[float, float] = (3.2, 2.5), **shared: Any) -> tuple[Figure, list[Axes]]:
    """A figure of n panels, with at most so many in a row."""
    rows = math.ceil(n / (min(most, 1 if n <= 4 or size[0] > 3.1 else 2) if NARROW.get() else most))
    if NARROW.get():
        size = min(size[0], PHONE / math.ceil(n / rows)), size[1] * (1 if rows == n else 0.85)
    columns = math.ceil(n / rows)
    figure = Figure(
        (max(size[0] * columns, PHONE if NARROW.get() else 4.8), size[1] * rows + 0.5), layout="constrained"
    )
    spacing = {"wspace": 0.06, "hspace": 0.06}
    axes = list(figure.subplots(rows, columns, squeeze=False, gridspec_kw=spacing, **shared).ravel())
    for spare in axes[n:]:
        spare.remove()
    return figure, [tidied(one) for one in axes[:n]]


def tidied(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    axes.locator_params(nbins=5)
    axes.ticklabel_format(scilimits=(-3, 5))
    for axis in axes.xaxis, axes.yaxis:
        axis.get_offset_text().set_fontsize(8)
    return axes


def by_runs(axes: Axes) -> Axes:
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.set_xlabel("runs")
    return axes


def by_dates(axes: Axes, which: str = "x") -> None:
    """For an axis of days since 1970."""
    shift = dates.date2num(np.datetime64(0, "D"))  # the user may have moved Matplotlib's own epoch
    if not shift:
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.set(**{f"{which}scale": "linear"})
        axis = axes.xaxis if which == "x" else axes.yaxis
        axis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))


def spans_decades(x: Array) -> bool:
    """Whether values are better drawn on a log axis."""
    return bool(x.min() > 0 and x.max() > 100 * x.min() and np.median(x) < 0.1 * x.max())


def plain(name: object, width: int = 28, lines: int = 2) -> str:
    """A user's text as a label: a dollar sign starts no formula, and a long name is folded, and then cut short."""
    text = " ".join(str(name).split())
    folded = textwrap.wrap(text.replace("_", "_\n") if len(text) > width else text, width, replace_whitespace=False)
    parts = [part.replace("\n", "") for part in folded]  # a long name is folded after an underscore, if it has one
    if len(parts) > lines:
        parts[lines - 1 :] = [" ".join(parts[lines - 1 :]).replace("_ ", "_")[: width - 1] + "…"]
    return "\n".join(parts).replace("$", r"\$")


def legend(figure: Figure, handles: list[Any] | None = None, names: list[Any] | None = None) -> None:
    """Below the panels, of each label once. Names are passed apart, since Matplotlib drops one that starts with _."""
    if handles is None or names is None:
        found = {
            name: handle for axes in figure.axes for handle, name in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        handles, names = list(found.values()), list(found)
    if not names:
        return
    columns = max(
        1, min(len(names), int(figure.get_figwidth() / (0.6 + 0.075 * max(len(str(name)[:28]) for name in names))))
    )
    made = figure.legend(
        handles, ["-"] * len(names), loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )
    for text, name in zip(made.get_texts(), names, strict=True):
        text.set_text(plain(name))


def band(axes: Axes, x: Any, middle: Any, lower: Any, upper: Any, colour: str = BLUE, label: str | None = None) -> Any:
    """A line in its interval, drawn from left to right. Returns the line."""
    x, middle, lower, upper = (np.asarray(part)[np.argsort(x, kind="stable")] for part in (x, middle, lower, upper))
    axes.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
    return axes.plot(x, middle, color=colour, label=label)[0]


def expect(plot: str, given: object, kind: type, source: str) -> None:
    if not isinstance(given, kind):
        raise InputError(f"plots.{plot} takes what {source} returns; it was given a {type(given).__name__}.")


def scale_of(problem: Problem, name: str) -> str:
    return (
        "log"
        if name in problem.arguments and problem._interface.space.scale.logged[problem.arguments.index(name)]
        else "linear"
    )
