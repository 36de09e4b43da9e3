"""The sections on the fit and on the discrepancy."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

from seqdesign.calibration.calibration import Calibration
from seqdesign.numerics.arrays import Array, distinct_rows
from seqdesign.report import effort, fit
from seqdesign.report.fitted import PARTICLES, Fitted
from seqdesign.report.layout import MOST_POINTS, Layout, evenly, layouts_of, left_out
from seqdesign.report.section import Plot, Section

MOST_MAPPED = 6  # outputs that are drawn, if any may be a map
LEAST_PARTICLES = 25  # fewer would give no fair 90% band


def fit_section(result: Calibration) -> Section:
    outputs = result.problem.outputs
    most = MOST_MAPPED if any(len(result._interface.axis(name)) > 1 for name in outputs) else fit.MOST_OUTPUTS
    layouts = layouts_of(result, outputs[:most])
    maps, others = ([one for one in layouts if (one.plane is not None) == mapped] for mapped in (True, False))
    # A series that is alone in its panel has up to three predictions.
    seconds = sum(_seconds(result, one) * (3 if one.lined and not one.series.any() else 1) for one in others)
    fitted = Fitted(result, layouts, _particles(seconds))
    about = [f"The first {most} outputs are drawn. plots.fit(result, output=name) draws another."] * (
        len(outputs) > most
    )
    about += [*left_out(layouts), *_on_the_particles(fitted, "fit")]
    of_fit, of_residuals = [], []
    if maps:
        of_fit.append("The measurements and the best fit, on one colour scale. Grey is where nothing was measured.")
        of_residuals.append("A map of the residuals should look like noise, with about 95% of them between −2 and 2.")
    if others:
        pale = " A pale outer band is for new measurements." * bool(fitted.particles)
        of_fit.append(f"The measurements and the prediction.{pale}")
        of_residuals.append("About 95% of the residuals should lie in the grey band, with no pattern.")
    if any(fitted.sides(one).any() for one in layouts):
        of_residuals.append("That of a censored measurement is drawn at random from those that its limit allows.")
    plots = [
        Plot(partial(fit.draw_fit, fitted), " ".join(of_fit)),
        Plot(partial(fit.draw_residuals, fitted), " ".join(of_residuals)),
    ]
    return Section("Fit", about, plots=plots)


def discrepancy_section(result: Calibration) -> Section:
    layouts = layouts_of(result, fit.biased_outputs(result)[: fit.MOST_OUTPUTS])
    fitted = Fitted(result, layouts, _particles(sum(_seconds(result, one) for one in layouts)))
    if not fitted.particles:
        return Section("Discrepancy", ["This is left out for its cost. plots.discrepancy(result) draws it."])
    caption = "Reality less the simulator."
    if any(one.plane is not None for one in layouts):
        caption += " Where a map's mean is over twice its sd, the simulator is biased."
    if any(one.plane is None for one in layouts):
        caption += " Where the 90% band leaves out zero, the simulator is biased."
    about = [*left_out(layouts), *_on_the_particles(fitted, "discrepancy")]
    return Section("Discrepancy", about, plots=[Plot(partial(fit.draw_discrepancy, fitted), caption)])


def _particles(seconds_each: float) -> int:
    """As many as are affordable; or none, if those are too few."""
    particles = effort.affordable(seconds_each, PARTICLES)
    return particles if particles >= LEAST_PARTICLES else 0


def _seconds(result: Calibration, layout: Layout) -> float:
    """Of one prediction in a panel, under one particle."""
    inputs = len(result._interface.space.inputs)
    blocks: Sequence[Array] = [layout.locations[evenly(len(layout.locations), MOST_POINTS)]]
    if layout.plane is not None:
        blocks = [layout.locations]
    elif layout.lined:
        blocks = [layout.line(result.problem, series) for series in range(layout.series.max() + 1)]
    return sum(effort.predicting(result, layout.output, len(x), len(distinct_rows(x[:, :inputs])[0])) for x in blocks)


def _on_the_particles(fitted: Fitted, plot: str) -> Iterator[str]:
    if not fitted.particles:
        yield f"The bands are left out for their cost, and the best fit is drawn. plots.{plot}(result) has the bands."
    elif fitted.particles < PARTICLES:
        draws = len(fitted.result.posterior._some(fitted.particles))
        yield f"To save time, this rests on only {draws} draws from the posterior. plots.{plot}(result) uses more."
