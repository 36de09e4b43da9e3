"""Values at points of a plane, drawn as a map. Only the points' positions are needed, in any order."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from scipy import spatial

from seqdesign.numerics.arrays import Array, Index
from seqdesign.report.style import CENSORED, GREY, INK, by_dates, plain, spans_decades

# Few shades keep a picture small, and the eye tells no more apart. An odd number gives zero a shade of its own.
SEQUENTIAL = mpl.colormaps["viridis"].resampled(48)
DIVERGING = mpl.colormaps["RdBu_r"].resampled(33)
BLANK = "#dcdcdc"  # white would pass for a residual of zero
SPARSEST = 4  # cells of a rectangular grid for each point; points that fill less of it are on no such grid
MOST_DOTS = 300  # of more points than this that are on no grid, each colours the area nearest to it
RASTER = 360  # cells along each side of that picture
MOST_MARKS = 150  # more censored points than this are hatched
MOST_TICKS = 15
LONGEST = 5.0  # ratio of the two ranges, beyond which the inputs are unlikely to share a unit
HORIZONTAL = ("x", "lon", "long", "longitude", "easting", "col", "column")


@dataclass(frozen=True)
class Coordinate:
    """One input of a map. Its values are numbers, days since 1970 if it is `dated`, or indices of its `words`."""

    name: str
    words: tuple[Any, ...] | None = None
    dated: bool = False

    @property
    def numeric(self) -> bool:
        return self.words is None and not self.dated


@dataclass(frozen=True)
class Cells:
    """A rectangular mesh. `point` (rows, columns) is the index of the point that colours each cell, or −1."""

    x_edges: Array
    y_edges: Array
    point: Index


@dataclass(frozen=True)
class Plane:
    """Where n points lie on a map.

    Attributes:
        coordinates: The horizontal one, and then the vertical one.
        points: Shape (n, 2). They are distinct.
        blank: Shape (m, 2): the points of the same grid that have no value, such as masked pixels.
    """

    coordinates: tuple[Coordinate, Coordinate]
    points: Array
    blank: Array

    @classmethod
    def of(cls, first: Coordinate, second: Coordinate, points: Array, blank: Array) -> Plane:
        """The first input runs across, unless convention has it otherwise: dates and x run across, and words down."""

        def across(one: Coordinate) -> tuple[bool, ...]:
            return one.dated, one.words is None, one.name.casefold() in HORIZONTAL

        if across(second) > across(first):
            return cls((second, first), points[:, ::-1], blank[:, ::-1])
        return cls((first, second), points, blank)

    @cached_property
    def aspect(self) -> float | None:
        """Height over width, if a unit should be as long on both axes; else None."""
        width, height = np.ptp(self._flat, axis=0)
        alike = all(one.numeric for one in self.coordinates) and not any(self._logged)
        return float(height / width) if alike and 0 < width <= LONGEST * height <= LONGEST**2 * width else None

    def draw(self, axes: Axes, values: Array, norm: Normalize, colours: Any = SEQUENTIAL) -> Any:
        """Colour each point by its value (n,). Returns what a colour bar needs."""
        if (cells := self._cells) is None:
            size = np.clip(6000 / len(values), 4, 60)
            drawn: Any = axes.scatter(
                self.points[:, 0], self.points[:, 1], size, values, cmap=colours, norm=norm, edgecolors=GREY
            )
            drawn.set_linewidth(0.3 * (len(values) <= MOST_DOTS))
        else:
            shown = np.ma.masked_invalid(np.append(values, np.nan)[cells.point])
            drawn = axes.pcolormesh(cells.x_edges, cells.y_edges, shown, cmap=colours, norm=norm, rasterized=True)
        axes.set_facecolor(BLANK)
        self._label(axes)
        return drawn

    def mark_censored(self, axes: Axes, side: Array) -> None:
        """`side` (n,) is −1 where a point is below a limit, 1 where it is above one, and otherwise 0."""
        for which, marker, label in CENSORED:
            if not (own := side == which).any():
                continue
            if np.count_nonzero(side) <= MOST_MARKS or (cells := self._cells) is None:
                style: dict[str, Any] = {"markerfacecolor": "white", "markeredgewidth": 0.6, "markersize": 3.5}
                axes.plot(*self.points[own].T, marker, color=INK, label=label, **style)
                continue
            # Each cell is given by its two edges, so that the hatching follows them exactly.
            inside = np.append(own, False)[cells.point].repeat(2, 0).repeat(2, 1).astype(float)
            x, y = (edges.repeat(2)[1:-1] for edges in (cells.x_edges, cells.y_edges))
            hatch = "/////" if which > 0 else "\\" * 5
            axes.contourf(x, y, inside, [0.5, 1.5], colors="none", hatches=[hatch])
            axes.fill([], [], facecolor="none", edgecolor=INK, linewidth=0.5, hatch=hatch, label=label)

    @cached_property
    def _logged(self) -> list[bool]:
        columns = zip(self.coordinates, np.vstack([self.points, self.blank]).T, strict=True)
        return [one.numeric and spans_decades(np.unique(column)) for one, column in columns]

    @cached_property
    def _flat(self) -> Array:
        """The points and then the blank ones, on the scales of the axes."""
        flat = np.vstack([self.points, self.blank])
        flat[:, self._logged] = np.log(flat[:, self._logged])
        return flat

    @cached_property
    def _cells(self) -> Cells | None:
        """None if the points are better drawn as dots."""
        n, flat = len(self.points), self._flat
        (x_edges, column), (y_edges, row) = _lines(flat[:, 0]), _lines(flat[:, 1])
        lines = len(np.unique(row)), len(np.unique(column))
        if min(lines) > 1 and lines[0] * lines[1] <= SPARSEST * len(flat) and len(flat) > max(lines):
            point = np.full((len(y_edges) - 1, len(x_edges) - 1), -1)
            point[row[:n], column[:n]] = np.arange(n)
        elif n > MOST_DOTS and min(lines) > 1 and all(one.words is None for one in self.coordinates):
            x_edges, y_edges, point = _nearest(flat, self.aspect or 1.0)
            point[point >= n] = -1
        else:
            return None
        x_edges, y_edges = (np.exp(e) if log else e for e, log in zip((x_edges, y_edges), self._logged, strict=True))
        return Cells(x_edges, y_edges, point)

    def _label(self, axes: Axes) -> None:
        for j, (one, axis, letter) in enumerate(zip(self.coordinates, (axes.xaxis, axes.yaxis), "xy", strict=True)):
            axis.set_label_text(plain(one.name))
            if self._logged[j]:
                axes.set(**{f"{letter}scale": "log"})
            if one.dated:
                by_dates(axes, letter)
            if one.words is not None:
                codes = np.unique(self._flat[:, j]).astype(int)
                codes = codes[:: -(-len(codes) // MOST_TICKS)]
                labels = [plain(one.words[code], 14, 1) for code in codes]
                axis.set_ticks(codes, labels, fontsize=8, rotation=90 * (letter == "x"))
        axes.spines[["top", "right"]].set_visible(True)
        if self.aspect is not None:
            axes.set_aspect("equal")


def colour_bar(axes: Axes, drawn: Any, label: str, values: Array) -> None:
    """A bar beside a map. An end is pointed if some of the `values` lie beyond it."""
    below, above = bool((values < drawn.norm.vmin).any()), bool((values > drawn.norm.vmax).any())
    extend = ("neither", "min", "max", "both")[below + 2 * above]
    bar = axes.figure.colorbar(drawn, cax=axes.inset_axes((1.04, 0.0, 0.045, 1.0)), label=label, extend=extend)
    bar.ax.tick_params(labelsize=9)
    # The layout engine underrates the margins of axes that have a fixed aspect.
    axes.figure.figure.set_layout_engine("constrained", w_pad=0.1, h_pad=0.08)


def shared_scale(measured: Array, fitted: Array, logged: bool) -> Normalize:
    """A scale for both. A few wild measurements are left beyond its ends, or they would wash out the rest."""
    ends = np.append(np.quantile(measured, [0.002, 0.998], method="nearest"), fitted[np.isfinite(fitted)])
    return LogNorm(ends.min(), ends.max()) if logged and ends.min() > 0 else Normalize(ends.min(), ends.max())


def centred_scale(values: Array, least: float = 0.0) -> Normalize:
    """A scale with zero in its middle, which reaches at least to ±`least`."""
    reach = max(least, np.quantile(np.abs(np.nan_to_num(values)), 0.995, method="nearest")) or 1.0
    return Normalize(-reach, reach)


def _lines(values: Array) -> tuple[Array, Index]:
    """The edges of the cells along one axis, and the cell of each value. Values that differ by rounding share one."""
    distinct, which = np.unique(values, return_inverse=True)
    starts = np.append(True, np.diff(distinct) > 1e-6 * np.ptp(distinct))
    centres, cell = distinct[starts], (starts.cumsum() - 1)[which]
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5]), cell
    steps = np.diff(centres) / np.median(np.diff(centres))
    if np.abs(steps - np.maximum(steps.round(), 1)).max() < 0.05 and steps.sum() <= SPARSEST * len(centres):
        # An even grid from which whole lines are missing. They stay blank, and their neighbours do not spread.
        places = np.append(0, steps.round().cumsum()).astype(np.intp)
        centres, cell = np.interp(np.arange(places[-1] + 1), places, centres), places[cell]
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]]), cell


def _nearest(points: Array, aspect: float) -> tuple[Array, Array, Index]:
    """The edges of a fine mesh, and the point nearest to each cell; or −1 where that is far, as it is in a hole."""
    low, span, shape = points.min(0), np.ptp(points, axis=0), np.array([1.0, aspect])
    tree = spatial.KDTree((points - low) / span * shape)
    # This covers a point's own cell of a grid, and leaves few gaps between random points.
    reach = 0.8 * tree.query(tree.data, k=[7])[0][:, 0]
    margins = np.median(reach) / shape
    edges = [np.linspace(-margin, 1 + margin, RASTER + 1) for margin in margins]
    centres = np.stack(np.meshgrid(*((one[1:] + one[:-1]) / 2 for one in edges)), -1)
    distance, point = tree.query(centres * shape)
    near = distance <= np.maximum(reach[point], shape.max() / RASTER)
    return low[0] + span[0] * edges[0], low[1] + span[1] * edges[1], np.where(near, point, -1)
