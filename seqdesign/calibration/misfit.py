"""Signs that the simulator, the noise and the discrepancy together do not account for the measurements."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import spatial, stats

from seqdesign.calibration.checks import VAGUE
from seqdesign.calibration.likelihood import fit_of
from seqdesign.calibration.sigma import noise_ratio
from seqdesign.calibration.source import Source
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import stream
from seqdesign.problem.error_model import NOISE_FLOOR
from seqdesign.problem.problem import Problem


def misfit(source: Source, best: Array) -> Iterator[str]:
    """At most a sentence an output, on the residuals of the `best` particle. The emulator's error is allowed for."""
    problem, fit = source.problem, fit_of(source, best[None])
    forecast = next(source.forecasts(best[None]))
    for (name, measured), squares in zip(problem.field.outputs.items(), fit.by_output[:, 0], strict=True):
        scatter, n = measured.scatter / noise_ratio(problem, name, best[None])[0] ** 2, len(measured.mean)
        biased = problem.errors.outputs[name].sd is not None
        remedy = "allow a larger or rougher discrepancy" if biased else "try discrepancy=True"
        missed = f'The best fit misses the measurements of "{name}" by'
        overall = (squares + scatter) / measured.count
        between = squares / n / (scatter / measured.replicates) if measured.replicates and scatter > 1e-12 else 0.0
        residual = (measured.mean - forecast.outputs[name][0][0].numpy()) / np.sqrt(measured.variance)
        if measured.known and overall > 1.5**2 and stats.chi2.sf(squares + scatter, measured.count) < 1e-3:
            yield (
                f"{missed} {overall**0.5:.3g} times the stated noise, so the intervals are too narrow. If the noise "
                f"may be understated, leave it to be inferred; if the simulator cannot match them, {remedy}."
            )
        elif not measured.known and between > 1.5**2 and stats.f.sf(between, n, measured.replicates) < 1e-3:
            yield (
                f"{missed} {between**0.5:.3g} times what their replicates scatter by, so part of the inferred noise "
                f"is the simulator's own error; {remedy}."
            )
        elif not biased and fit.hidden[0] < VAGUE and squares > n / 4 and _patterned(problem, name, residual):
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
    return likeness[0] > 0.3 * (residual @ residual) and sum(value >= likeness[0] for value in likeness[1:]) <= 1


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
