"""Signs that the simulator, the noise and the discrepancy together do not account for the measurements."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import spatial, stats

from seqdesign.calibration.best_run import BestRun, implausible
from seqdesign.calibration.likelihood import fit_of
from seqdesign.calibration.source import Emulated, Source
from seqdesign.emulator.field.noise import noise_ratio
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import stream
from seqdesign.problem.error_model import NOISE_FLOOR
from seqdesign.problem.problem import Problem

# A discrepancy's cost grows as the cube of the settings, and with more than these it is no practical remedy.
MOST_BIASED = 400


def no_fit_yet(problem: Problem, best: BestRun) -> str | None:
    """That even the best run is far off, where the emulator is too vague to say whether anything would do better."""
    if not best.unexplained:
        return None
    name, measured = list(problem.field.outputs.items())[int(best.by_output.argmax())]
    residual = best.residuals[name]
    if measured.known:
        size = f"{np.sqrt(np.mean(residual**2 / measured.variance)):.3g} times the stated noise"
    else:
        size = f"{np.sqrt(np.mean(residual**2)):.3g}, where they vary by {measured.spread:.3g}"
    return (
        f'No run fits the measurements yet. The best misses those of "{name}" by {size}. More runs may find a fit; if '
        "they do not, the simulator cannot match them."
    )


def of_the_best_run(problem: Problem, best: BestRun) -> Iterator[str]:
    """What its residuals show, which takes no emulator."""
    for name, residual in best.residuals.items():
        standardised = residual / np.sqrt(problem.field.outputs[name].variance)
        if problem.errors.outputs[name].sd is None and _patterned(problem, name, standardised):
            yield (
                f'The best run\'s residuals of "{name}" follow a pattern along the inputs, as noise would not. Either '
                "the best fit is still to be found, or the simulator is biased."
            )


def misfit(source: Source, best: Array, vouched: bool) -> Iterator[str]:
    """At most a sentence an output, on the residuals of the `best` particle.

    If the emulator cannot be `vouched` for, only what its own error could not explain counts.
    """
    if isinstance(source, Emulated):
        source = replace(source, conditional=source.conditional or not vouched, temperature=1.0)
    problem, fit = source.problem, fit_of(source, best[None])
    forecast = next(source.forecasts(best[None]))
    for (name, measured), squares in zip(problem.field.outputs.items(), fit.by_output[:, 0], strict=True):
        scatter, n = measured.scatter / noise_ratio(problem, name, best[None])[0] ** 2, len(measured.mean)
        biased = problem.errors.outputs[name].sd is not None
        remedy = "allow a larger or rougher discrepancy" if biased else "try discrepancy=True"
        remedy += ", on a few hundred of the measurements" * (n > MOST_BIASED and not biased)
        missed = f'The best fit misses the measurements of "{name}" by'
        overall = (squares + scatter) / measured.count
        between = squares / n / (scatter / measured.replicates) if measured.replicates and scatter > 1e-12 else 0.0
        residual = (measured.mean - forecast.outputs[name][0][0].numpy()) / np.sqrt(measured.variance)
        if measured.known and implausible(squares + scatter, measured.count):
            yield (
                f"{missed} {overall**0.5:.3g} times the stated noise, so the intervals are too narrow. If the noise "
                f"may be understated, leave it to be inferred; if the simulator cannot match them, {remedy}."
            )
        elif not measured.known and between > 1.5**2 and stats.f.sf(between, n, measured.replicates) < 1e-3:
            yield (
                f"{missed} {between**0.5:.3g} times what their replicates scatter by, so part of the inferred noise "
                f"is the simulator's own error; {remedy}."
            )
        elif not biased and vouched and squares > n / 4 and _patterned(problem, name, residual):
            yield (
                f'The residuals of "{name}" follow a pattern along the inputs, as noise would not. The simulator '
                f"seems biased, and the intervals too narrow; {remedy}."
            )


def _patterned(problem: Problem, output: str, residual: Array) -> bool:
    """Whether residuals resemble their nearest neighbours' more than under all but one of 2,000 shuffles."""
    if len(residual) < 8:
        return False
    x = problem.field.settings(output)
    x = x / np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1)
    near = spatial.KDTree(x).query(x, k=3)[1][:, 1:]
    rng = stream(0, "shuffles")
    likeness = [r @ r[near].mean(1) for r in (residual, *(rng.permutation(residual) for _ in range(2000)))]
    return sum(value >= likeness[0] for value in likeness[1:]) <= 1


def strained_settings(problem: Problem, typical: Array) -> Iterator[str]:
    """Noise and discrepancy that the measurements drive to the edge of what their priors allow."""
    for output, errors in problem.errors.outputs.items():
        for name, what in (errors.noise, "noise"), (errors.sd, "discrepancy's sd"):
            if name is None or name not in problem.errors.priors:
                continue
            prior, value = problem.errors.priors[name], problem.setting(name, typical[None])[0]
            if prior.sf(value) < (0.1 if np.isfinite(prior.support()[1]) else 2e-3):
                yield (
                    f'The {what} of "{output}", {value:.3g}, is at the top of what its prior allows, so the intervals '
                    "may be too narrow. Check the units, or widen that prior."
                )
            elif name == errors.noise and value < 3 * NOISE_FLOOR * problem.field.outputs[output].spread:
                yield (
                    f'The measurements of "{output}" seem to have no noise, so the posterior is as narrow as the '
                    "arithmetic allows, and a campaign may never converge. Give the noise: the accuracy that you need."
                )
