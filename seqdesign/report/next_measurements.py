"""The section and the plot on what to measure next."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from scipy import spatial

from seqdesign.calibration.calibration import Calibration
from seqdesign.calibration.questions import Question
from seqdesign.calibration.suggestion import Suggestion, suggest
from seqdesign.errors import InputError
from seqdesign.numerics.arrays import Array, Index, Mask, distinct_rows
from seqdesign.numerics.threads import one_thread
from seqdesign.report import effort
from seqdesign.report.fit import chosen_layouts
from seqdesign.report.layout import Layout, evenly, input_text, layouts_of, left_out, panels_for
from seqdesign.report.maps import colour_bar
from seqdesign.report.section import Plot, Section
from seqdesign.report.style import BLUE, RED, SERIES, Figure, legend, plain

TITLE = "What to measure next"
ROWS = 3  # measurements that are suggested
CANDIDATES = 80  # for an output, or at least for each of its maps
MAP_CANDIDATES = 320  # for all of an output's maps
MOST_OUTPUTS = 4
PARTICLES, LEAST_PARTICLES = 2000, 500
WORTHWHILE = 0.02  # the share by which some interval must narrow, for the section to say more than that


@dataclass(frozen=True)
class Next:
    """The best few of the locations at which one output has been measured.

    Attributes:
        layouts: The output's panels.
        candidates: The locations that were tried, (C, inputs).
    """

    layouts: Sequence[Layout]
    candidates: Array
    found: Suggestion

    @property
    def output(self) -> str:
        return self.layouts[0].output

    @classmethod
    def of(cls, result: Calibration, layouts: Sequence[Layout], candidates: Array, particles: int = PARTICLES) -> Next:
        question = Question.at(result._observations, layouts[0].output, "measurement", candidates)
        every = list(range(len(result.problem.parameters)))
        with one_thread():
            found = suggest(result._target, result.posterior._some(particles), question, ROWS, every, 2 * particles)
        return cls(layouts, candidates, found)


def next_measurements(result: Calibration, *, output: str | None = None) -> Figure:
    """The gain from one more measurement at inputs like those measured, with the best three marked.

    Over two curve inputs it is a map. The gain is found at a sample of the points, and each colours those nearest it.
    """
    outputs = _by_output(chosen_layouts("next_measurements", result, output))[:MOST_OUTPUTS]
    return draw_gains(result, [Next.of(result, own, _candidates(result, own)) for own in outputs])


def next_section(result: Calibration) -> Section:
    problem, inputs = result.problem, len(result._interface.space.inputs)
    outputs = _by_output(layouts_of(result, problem.outputs[:MOST_OUTPUTS]))
    tried = [(own, _candidates(result, own)) for own in outputs]
    seconds = sum(
        effort.suggesting(result, own[0].output, len(x), len(distinct_rows(x[:, :inputs])[0])) for own, x in tried
    )
    if (particles := effort.affordable(seconds, PARTICLES)) < LEAST_PARTICLES:
        return Section(
            TITLE, ["This is left out for its cost. result.next_measurements and seqdesign suggest give it."]
        )
    try:
        found = sorted(
            (Next.of(result, *one, particles) for one in tried), key=lambda one: problem.outputs.index(one.output)
        )
    except InputError as error:
        return Section(TITLE, [str(error)])
    first = [f"Only the first {MOST_OUTPUTS} outputs were tried."] * (len(problem.outputs) > MOST_OUTPUTS)
    if all(one.found.narrowing.min() > 1 - WORTHWHILE for one in found):
        line = f"{ROWS} more measurements at inputs like those measured would narrow no interval by {WORTHWHILE:.0%}."
        return Section(TITLE, [" ".join([line, *first])])
    about = [_suggested(result, one) for one in found]
    about += [
        "The table says how much narrower each interval should then become.",
        "Only inputs like those measured were tried.",
        *first,
        *left_out([layout for own in outputs for layout in own]),
    ]
    if len(result._modes) > 1:
        about.append("These are the overall intervals, which narrow only if a measurement can tell between the modes.")
    rows = [["parameter", *(f"narrower, by {one.output}" for one in found)]]
    rows += [
        [name, *(f"{1 - one.found.narrowing[j]:.0%}" for one in found)] for j, name in enumerate(problem.parameters)
    ]
    caption = "What one more measurement is expected to tell of the parameters. A gain of 0.7 nats halves one interval."
    # An output without inputs has one candidate, and so nothing to draw.
    drawn = [one for one in found if len(one.candidates) > 1]
    return Section(TITLE, [" ".join(about)], rows, [Plot(partial(draw_gains, result, drawn), caption)] * bool(drawn))


def draw_gains(result: Calibration, suggestions: Sequence[Next]) -> Figure:
    """The gain from one more measurement, in the panels of `plots.fit`."""
    pairs = [(one, layout) for one in suggestions for layout in one.layouts]
    figure, all_axes = panels_for([layout for _, layout in pairs], 2.6)
    for (one, layout), (axes,) in zip(pairs, all_axes, strict=True):
        gain, label = one.found.alone, f"gain from {plain(layout.output, 16)},\nin nats"
        if layout.plane is None:
            x, shown = _gain_curves(axes, result, one, layout)
            points = np.column_stack([x, gain])
            axes.set(xlabel="setting", ylabel=label, ylim=(0, 1.15 * gain.max() + 1e-3))
        else:
            columns = [layout.names.index(coordinate.name) for coordinate in layout.plane.coordinates]
            points, shown = one.candidates[:, columns], _agreeing(one.candidates, layout.locations[0], columns)
            nearest = spatial.KDTree(points[shown] / _spans(layout.plane.points)).query(
                layout.plane.points / _spans(layout.plane.points)
            )[1]
            values = gain[shown][nearest]
            colour_bar(axes, layout.plane.draw(axes, values, Normalize(0, gain.max() or 1)), label, values)
        best = points[[row for row in one.found.rows if shown[row]]]
        axes.plot(*best.T, "o", color=RED, fillstyle="none", markersize=9, label="suggested")
        if layout.plane is not None or layout.along is not None:
            layout.title(axes)
    legend(figure)
    return figure


def _gain_curves(axes: Axes, result: Calibration, one: Next, layout: Layout) -> tuple[Array, Mask]:
    """Draw the gains in a panel that is no map. Returns each candidate's abscissa, and whether it is in the panel."""
    gain = one.found.alone
    x = np.arange(1.0, len(gain) + 1) if layout.along is None else one.candidates[:, layout.along]
    if not layout.lined:
        axes.plot(x, gain, ".", color=BLUE)
        return x, np.ones(len(x), bool)
    assert layout.along is not None
    shown = np.zeros(len(x), bool)
    for series in range(layout.series.max() + 1):
        own = _agreeing(one.candidates, layout.locations[np.argmax(layout.series == series)], [layout.along])
        shown, label = shown | own, layout.label(result.problem, series)
        axes.plot(x[own], gain[own], ".-", color=SERIES[series], markersize=3, label=f" {label}" if label else None)
    return x, shown


def _agreeing(candidates: Array, location: Array, free: list[int]) -> Mask:
    """Which candidates equal a location in all but the `free` columns."""
    return np.delete(np.nan_to_num(candidates) == np.nan_to_num(location), free, 1).all(1)


def _by_output(layouts: Sequence[Layout]) -> list[list[Layout]]:
    outputs = dict.fromkeys(layout.output for layout in layouts)
    return [[layout for layout in layouts if layout.output == output] for output in outputs]


def _candidates(result: Calibration, layouts: Sequence[Layout]) -> Array:
    """Some of the locations in one output's panels."""
    observations, output = result._observations, layouts[0].output
    locations, errors = observations.field.locations(output), observations.errors[output]
    if errors.correlated:  # the same point again would tell nothing, so each is moved halfway to the one before
        assert errors.along is not None
        series = observations.field.series(output, errors.along)
        locations, usable = (locations + locations[series.previous]) / 2, np.isfinite(series.gap)
    else:
        usable = np.ones(len(locations), bool)
    if not layouts[0].slices:
        return locations[usable][evenly(int(usable.sum()), CANDIDATES)]
    size = max(MAP_CANDIDATES // len(layouts), CANDIDATES // 2)
    panels = (locations[one.among[usable[one.among] | ~usable[one.among].any()]] for one in layouts)
    return np.vstack([own[_far_apart(np.nan_to_num(own), size)] for own in panels])


def _far_apart(points: Array, most: int) -> Index:
    """At most so many distinct rows, each as far as can be from those before it. They are returned in their order."""
    scaled, chosen = points / _spans(points), [0]
    distance = np.full(len(points), np.inf)
    for _ in range(most - 1):
        distance = np.minimum(distance, np.square(scaled - scaled[chosen[-1]]).sum(1))
        chosen.append(int(distance.argmax()))
    return np.unique(chosen)


def _spans(points: Array) -> Array:
    return np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1.0)


def _suggested(result: Calibration, one: Next) -> str:
    """Where to measure one output, and what that would tell."""
    columns = [column.column for column in result._observations.errors[one.output].inputs]
    points = [
        ", ".join(input_text(result.problem, row, j) for j in sorted(columns)) for row in one.candidates[one.found.rows]
    ]
    distinct = [point + f" ({n} of them)" * (n > 1) for point, n in Counter(points).items()]
    where = f", at {'; '.join(distinct)}," * any(points)
    return f'{ROWS} more measurements of "{one.output}"{where} would tell {one.found.gains.sum():.2g} nats.'
