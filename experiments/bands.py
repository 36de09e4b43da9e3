"""The look that the experiments' figures share."""

from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

FIGURES = Path(__file__).parent.parent / "docs" / "figures"
MODEL, CORRECTED = "#d55e00", "#0072b2"


def band(axes: Axes, x: ArrayLike, centre: Any, half_width: Any, colour: str, label: str) -> None:
    axes.fill_between(x, centre - half_width, centre + half_width, color=colour, alpha=0.2, linewidth=0)
    axes.plot(x, centre, color=colour, label=label)


def save(figure: Figure, name: str) -> None:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / name, dpi=90)
