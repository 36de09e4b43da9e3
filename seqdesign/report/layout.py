"""How measurements are laid out in panels: as curves or as maps, over which inputs, and for which experiment."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes

from seqdesign.calibration.calibration import Calibration
from seqdesign.numerics.arrays import Array, Index, distinct_rows, find_rows
from seqdesign.problem.problem import Problem
from seqdesign.report.maps import Coordinate, Plane
from seqdesign.report.style import Figure, by_dates, panels, plain, spans_decades
from seqdesign.simulator.design_space import DesignSpace
from seqdesign.surrogate.groups import by_experiment

MOST_SERIES = 6
MOST_PANELS = 24
MOST_SLICES = 8  # of all the outputs that have several curve inputs, but at least one of each
LONG = 4  # a few series are curves, and no map, if each has this many times as many points as there are series
MOST_POINTS = 200  # predicted, in one panel
MOST_ALONG = 1500  # likewise along a curve, whose peaks fewer would miss, unless a dense discrepancy makes them costly


@dataclass(frozen=True, eq=False)
class Layout:
    """How one panel is drawn: as a map, or as a few series along one input, if its locations form either.

    Attributes:
        experiment: The label of its experiment or its slice, or nothing if the panel holds the whole output.
        names: The inputs.
        among: Which of the output's locations the panel holds, (n,).
        locations: Their inputs, (n, inputs).
        along: The column of the numeric input with the most distinct values.
        series: The series of each location, (n,).
        rows: Which of the output's measurements the panel holds.
        location: For each of those, its index in `locations`.
        plane: Its map, or None if it is not drawn as one.
        pixel: For each location, its point on that map. Replicates share one.
        slices: Into how many slices the output was cut, of which this is one; or zero, if it was not cut.
    """

    output: str
    experiment: str
    names: tuple[str, ...]
    among: Index
    locations: Array
    along: int | None
    series: Index
    rows: Index
    location: Index
    dated: frozenset[str]
    plane: Plane | None = None
    pixel: Index | None = None
    slices: int = 0

    @classmethod
    def of(cls, problem: Problem, output: str, among: Index | None = None, experiment: str = "") -> Layout:
        interface, field = problem._interface, problem._observations.field
        names, location = interface.space.inputs + problem.curve, field.outputs[output].rows.location
        among = np.arange(len(field.locations(output))) if among is None else among
        locations, rows = field.locations(output)[among], np.flatnonzero(np.isin(location, among))
        counts = [len(np.unique(x)) * (name not in problem.levels) for name, x in zip(names, locations.T, strict=True)]
        along = int(np.argmax(counts)) if max(counts, default=0) >= 3 else None
        series = np.zeros(len(among), np.intp) if along is None else distinct_rows(np.delete(locations, along, 1))[1]
        location = np.searchsorted(among, location[rows])
        return cls(output, experiment, names, among, locations, along, series, rows, location, interface.grid.dated)

    @property
    def lined(self) -> bool:
        few = self.along is not None and self.series.max() < MOST_SERIES and np.bincount(self.series).mean() >= 3
        return bool(few and self.plane is None)

    def line(self, problem: Problem, series: int) -> Array:
        """Points along one series. A curve is known only on its grid, and a point simulator between its inputs too."""
        assert self.along is not None
        own, most = self.locations[self.series == series], MOST_POINTS // (self.series.max() + 1)
        if self.names[self.along] in problem.curve:
            errors = problem._observations.errors[self.output]
            return own[evenly(len(own), most if errors.dense else most * MOST_ALONG // MOST_POINTS)]
        points = np.repeat(own[:1], min(most, 48), 0)
        points[:, self.along] = np.linspace(own[:, self.along].min(), own[:, self.along].max(), len(points))
        return points

    def label(self, problem: Problem, series: int) -> str:
        columns = [j for j in range(len(self.names)) if j != self.along and np.ptp(self.locations[:, j]) > 0]
        return ", ".join(
            input_text(problem, self.locations[np.argmax(self.series == series)], j, False) for j in columns
        )

    def title(self, axes: Axes, what: str = "") -> None:
        """Name the experiment and the x axis; or of a map, which names its own axes, `what` it shows."""
        if self.plane is not None:
            axes.set_title("\n".join(filter(None, [plain(self.experiment, 40, 1), what])), fontsize=10)
            return
        assert self.along is not None
        wide = spans_decades(self.locations[:, self.along])
        axes.set(xlabel=plain(self.names[self.along]), xscale="log" if wide else "linear")
        axes.set_title(plain(self.experiment, 40, 1), fontsize=10)
        if self.names[self.along] in self.dated:
            by_dates(axes)

    def on_map(self, values: Array, power: float = 1.0) -> Array:
        """From a value for each of its measurements, their sum at each point of the map over their count^`power`."""
        assert self.pixel is not None
        pixel = self.pixel[self.location]
        return np.bincount(pixel, values) / np.bincount(pixel) ** power


def layouts_of(result: Calibration, outputs: Sequence[str]) -> list[Layout]:
    """The panels of these outputs, with the maps first.

    There is a panel for each output in each experiment. If those are too many, or are no curves, there is one for each
    output. An output over several curve inputs is cut into slices instead, unless it is a few long curves.
    """
    problem, sliced, apart = result.problem, list[Layout](), dict[str, list[Layout]]()
    for output in outputs:
        own = _by_experiment(result, output)
        few_curves = len(own) <= MOST_PANELS and all(_is_curves(problem, one) for one in own)
        if slices := [] if few_curves else _slices(problem, output, max(1, MOST_SLICES // len(outputs))):
            sliced += slices
        else:
            apart[output] = own
    rest = [layout for own in apart.values() for layout in own]
    if len(rest) > MOST_PANELS or not all(layout.lined for layout in rest):
        rest = [Layout.of(problem, output) for output in apart]
    return sorted(sliced + rest, key=lambda layout: layout.plane is None)


def left_out(layouts: Sequence[Layout]) -> list[str]:
    """A sentence for each output that has more slices than these."""
    drawn, slices = Counter(one.output for one in layouts), {one.output: one.slices for one in layouts}
    return [
        f'"{output}" has {slices[output]:,} slices over two of its inputs. The plots show {n}, evenly spaced.'
        for output, n in drawn.items()
        if slices[output] > n
    ]


def panels_for(layouts: Sequence[Layout], height: float, per_map: int = 1) -> tuple[Figure, list[list[Axes]]]:
    """A figure, and the axes of each layout. A map gets `per_map` of them, side by side."""
    counts = [1 if layout.plane is None else per_map for layout in layouts]
    width = 6.0 if sum(counts) == 1 else 4.2
    if aspects := [layout.plane.aspect or 0.7 for layout in layouts if layout.plane is not None]:
        width = min(width, 5.2)
        height = max(min((width - 1.3) * max(aspects), 3.6) + 0.8, height * (len(aspects) < len(layouts)))
    figure, axes = panels(sum(counts), 2, (width, height))
    return figure, [axes[end - count : end] for count, end in zip(counts, np.cumsum(counts), strict=True)]


def _by_experiment(result: Calibration, output: str) -> list[Layout]:
    space, locations = experiments_of(result), result._observations.field.locations(output)
    experiment = space.experiment_of(locations)
    members = (np.flatnonzero(experiment == i) for i in np.unique(experiment)[: MOST_PANELS + 1])
    return [
        Layout.of(result.problem, output, among, space.label(locations[among[0]], space.experiment_inputs))
        for among in members
    ]


def _is_curves(problem: Problem, layout: Layout) -> bool:
    """Whether it is better drawn as curves than as a map: as are a few wells, each at many times."""
    if not layout.lined:
        return False
    numeric = [j for j in _curve_columns(problem, layout.locations) if layout.names[j] not in problem.levels]
    counts = np.bincount(layout.series)
    return len(numeric) < 2 or bool(counts.mean() >= LONG * len(counts))


def _curve_columns(problem: Problem, locations: Array) -> list[int]:
    """The columns of the curve's inputs that vary among these locations."""
    return [j for j in range(len(problem._interface.space.inputs), locations.shape[1]) if np.ptp(locations[:, j]) > 0]


def _slices(problem: Problem, output: str, most: int) -> list[Layout]:
    """At most so many panels, each over two curve inputs with every other input fixed. Empty if there are none such.

    The two are numbers if possible, or else dates before words. Of such pairs, it is the one with the fewest slices.
    """
    locations, options = problem._observations.field.locations(output), []
    for pair in itertools.combinations(_curve_columns(problem, locations), 2):
        which = distinct_rows(np.delete(locations, pair, 1))[1]
        sizes = np.bincount(which)
        if sizes.mean() >= 4 and np.ptp(locations[which == sizes.argmax()][:, pair], axis=0).all():
            kinds = [_coordinate(problem, j) for j in pair]
            unlike = sum(2 * (one.words is not None) + one.dated for one in kinds)
            options.append((unlike, len(sizes), pair, which))
    if not options:
        return []
    _, count, pair, which = min(options, key=lambda option: option[:2])
    others = [j for j in range(locations.shape[1]) if j not in pair and np.ptp(locations[:, j]) > 0]
    layouts = []
    for among in (np.flatnonzero(which == i) for i in evenly(count, most)):
        label = ", ".join(input_text(problem, locations[among[0]], j) for j in others)
        layout = replace(Layout.of(problem, output, among, label), slices=count)
        layouts.append(layout if _is_curves(problem, layout) else _mapped(problem, layout, list(pair)))
    return layouts


def _mapped(problem: Problem, layout: Layout, pair: list[int]) -> Layout:
    """The layout as a map over two of its columns. The positions where it has no measurement are blank."""
    interface, first, positions = problem._interface, layout.locations[0], problem._observations.field.positions
    if interface.grid.weights is None:
        positions = positions[interface.experiment_at(first).given]
    every = np.hstack([np.tile(first[: len(interface.space.inputs)], (len(positions), 1)), positions])
    same = (every == first) | np.isnan(every) & np.isnan(first)
    same[:, pair] = ~np.isnan(every[:, pair])
    grid, (points, pixel) = every[same.all(1)][:, pair], distinct_rows(layout.locations[:, pair])
    horizontal, vertical = (_coordinate(problem, j) for j in pair)
    return replace(layout, plane=Plane.of(horizontal, vertical, points, grid[find_rows(grid, points) < 0]), pixel=pixel)


def _coordinate(problem: Problem, column: int) -> Coordinate:
    name = (problem._interface.space.inputs + problem.curve)[column]
    return Coordinate(name, problem.levels.get(name), name in problem._interface.grid.dated)


def input_text(problem: Problem, location: Array, column: int, named: bool = True) -> str:
    """One input of a location, as in ``dose = 3``. A word stands alone, unless it is to be `named`."""
    one, value = _coordinate(problem, column), location[column]
    if one.words is not None:
        return f"{one.name} = " * named + str(one.words[int(value)])
    if one.dated:
        return f"{one.name} = {problem._interface.grid.shown(one.name, location[[column]])[0]}"
    return f"{one.name} = {value:.5g}"


def experiments_of(result: Calibration) -> DesignSpace:
    """The design space, whose experiments are those that were stated or emulated apart."""
    emulated = result._emulated
    return result._interface.space if emulated is None else by_experiment(result._interface, emulated.runs)


def evenly(n: int, most: int) -> Index:
    return np.unique(np.linspace(0, n - 1, most).round().astype(np.intp))
