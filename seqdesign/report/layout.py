"""How measurements are laid out in panels: along which input, in which series, and for which experiment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from seqdesign.calibration.calibration import Calibration
from seqdesign.numerics.arrays import Array, Index, distinct_rows
from seqdesign.problem.problem import Problem
from seqdesign.report.style import by_dates, plain
from seqdesign.simulator.design_space import DesignSpace
from seqdesign.surrogate.groups import by_experiment

MOST_SERIES = 6
MOST_PANELS = 24
MOST_POINTS = 200  # predicted, in one panel
MOST_ALONG = 1500  # likewise along a curve, whose peaks fewer would miss, unless a dense discrepancy makes them costly


@dataclass(frozen=True)
class Layout:
    """How one panel is drawn: as a few series along one input, if its locations form such.

    Attributes:
        experiment: Its label, or nothing if the panel holds all the experiments.
        names: The inputs.
        among: Which of the output's locations the panel holds, (n,).
        locations: Their inputs, (n, inputs).
        along: The column of the numeric input with the most distinct values.
        series: The series of each location, (n,).
        rows: Which of the output's measurements the panel holds.
        location: For each of those, its index in `locations`.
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
        return self.along is not None and self.series.max() < MOST_SERIES and np.bincount(self.series).mean() >= 3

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
        row = self.locations[np.argmax(self.series == series)]
        return ", ".join(
            str(problem.levels[name][int(value)]) if name in problem.levels else f"{name} = {value:.3g}"
            for j, (name, value) in enumerate(zip(self.names, row, strict=True))
            if j != self.along and np.ptp(self.locations[:, j]) > 0
        )

    def title(self, axes: Axes) -> None:
        """Name the experiment and the x axis."""
        assert self.along is not None
        x = self.locations[:, self.along]
        wide = x.min() > 0 and x.max() > 100 * x.min() and np.median(x) < 0.1 * x.max()
        axes.set(xlabel=plain(self.names[self.along]), xscale="log" if wide else "linear")
        axes.set_title(plain(self.experiment, 40, 1), fontsize=10)
        if self.names[self.along] in self.dated:
            by_dates(axes)


def layouts_of(result: Calibration, outputs: Sequence[str]) -> list[Layout]:
    """A panel for each output in each experiment. If those are too many, or are no curves, one for each output."""
    problem, space, apart = result.problem, experiments_of(result), []
    for output in outputs:
        locations = result._observations.field.locations(output)
        experiment = space.experiment_of(locations)
        for i in np.unique(experiment)[: MOST_PANELS + 1]:
            among = np.flatnonzero(experiment == i)
            apart.append(Layout.of(problem, output, among, space.label(locations[among[0]], space.experiment_inputs)))
    if len(apart) <= MOST_PANELS and all(layout.lined for layout in apart):
        return apart
    return [Layout.of(problem, output) for output in outputs]


def experiments_of(result: Calibration) -> DesignSpace:
    """The design space, whose experiments are those that were stated or emulated apart."""
    emulated = result._emulated
    return result._interface.space if emulated is None else by_experiment(result._interface, emulated.runs)


def evenly(n: int, most: int) -> Index:
    return np.unique(np.linspace(0, n - 1, most).round().astype(np.intp))
