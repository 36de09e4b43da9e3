"""Reasons to distrust a posterior, each as a sentence."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import stats

from seqdesign.calibration.likelihood import fit_of
from seqdesign.calibration.source import Source
from seqdesign.numerics.arrays import Array
from seqdesign.problem.priors import Prior
from seqdesign.problem.problem import Problem


def against_the_prior(prior: Prior, draws: Array) -> Iterator[str]:
    """Parameters that the measurements push against a bound, or far into a tail."""
    for name, levels, low, high in zip(prior.names, prior.level(draws).T, prior.low, prior.high, strict=True):
        # A band a tenth of the posterior's width holds 15% of a normal cut at its peak, and 7% of one cut 1.1 sd out.
        band = 0.1 * np.ptp(np.quantile(levels, [0.05, 0.95]))
        for side, bound, depth in ("lower", low, levels), ("upper", high, 1 - levels):
            share, touching = np.mean(depth <= band), np.mean(depth <= band / 10)
            if np.isfinite(bound) and share > max(0.07, 1.4 * band) and touching > share / 50:
                yield (
                    f'The posterior of "{name}" presses on its {side} prior bound, {bound:g}. Widen the prior if '
                    "values beyond it are possible."
                )
            elif np.median(depth) < 1e-3:
                yield f'The posterior of "{name}" lies far in the {side} tail of its prior: the two disagree.'


def several_modes(names: Sequence[str], draws: Array) -> Iterator[str]:
    """Parameters whose interval has an all but empty stretch in it."""
    for name, column in zip(names, draws.T, strict=True):
        steps = np.quantile(column, np.linspace(0.05, 0.95, 91))
        widest = int(np.diff(steps).argmax())
        if steps[widest + 1] - steps[widest] > 0.3 * np.ptp(steps):
            below, above = column[column <= steps[widest]], column[column >= steps[widest + 1]]
            yield (
                f'The posterior of "{name}" has separate modes, near {np.median(below):.3g} and '
                f"{np.median(above):.3g}. Its estimate and interval hide that; use the draws."
            )


def coarse_grid(problem: Problem, curves: Array) -> Iterator[str]:
    """Outputs that lose accuracy between the grid and the measurements, judged by one run (outputs, G)."""
    for (name, measured), curve in zip(problem.field.outputs.items(), curves, strict=True):
        error = problem.grid.roughness(problem.field.positions, curve)[measured.position]
        if (worst := np.abs(error / np.sqrt(measured.variance)).max()) > 0.5:
            yield (
                f'Interpolating "{name}" from the curve\'s grid to the measurements is off by up to {worst:.2g} times '
                "the noise, which biases the estimates. Use a finer grid, or one that holds the measured points."
            )


def misfit(source: Source, draws: Array, log_likelihood: Array) -> Iterator[str]:
    """Outputs that even the best fit misses by far more than their noise, the emulator's own error allowed for."""
    problem = source.problem
    best = fit_of(source, draws[[np.argmax(log_likelihood)]])
    for (name, measured), squares in zip(problem.field.outputs.items(), best.by_output[:, 0], strict=True):
        total = squares + measured.scatter
        ratio = np.sqrt(total / measured.rows)
        if ratio > 1.5 and stats.chi2.sf(total, measured.rows) < 1e-3:
            yield (
                f'The best fit misses the measurements of "{name}" by {ratio:.3g} times the stated noise. Either the '
                "noise is understated or the simulator cannot match them, and the intervals are too narrow."
            )


def holes(source: Source, rng: np.random.Generator) -> Iterator[str]:
    """Whether the simulator gives no number over part of the prior."""
    share = np.isinf(fit_of(source, source.problem.prior.draw(200, rng)).log_likelihood).mean()
    if share > 0:
        yield (
            f"The simulator gave NaN or infinity over about {share:.0%} of the prior; "
            "those parameter values were taken to be impossible."
        )
