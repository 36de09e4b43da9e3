"""Signs that the simulator, the noise and the discrepancy together do not account for the measurements."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from seqdesign.calibration.best_run import BestRun, implausible
from seqdesign.calibration.checks import remedies
from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.calibration.residuals import patterned, pooled, quantile_residuals
from seqdesign.numerics.arrays import Array
from seqdesign.observation.errors import NOISE_FLOOR
from seqdesign.observation.model import ObservationModel
from seqdesign.observation.noise.scales import IDENTITY


def no_fit_yet(observations: ObservationModel, best: BestRun) -> str | None:
    """That even the best run is far off, where the emulator is too vague to say whether anything would do better."""
    if not best.unexplained:
        return None
    name, measured = list(observations.field.outputs.items())[int(best.by_output.argmax())]
    residual = best.residuals[name]
    if measured.known:
        size = f"{np.sqrt(np.mean(best.white[name] ** 2)):.3g} times the stated noise"
    else:
        size = f"{np.sqrt(np.mean(residual**2)):.3g}, where they vary by {measured.spread:.3g}"
        size += " on the errors' scale" * (observations.errors[name].scale is not IDENTITY)
    return (
        f'No run fits the measurements yet. The best misses those of "{name}" by {size}. More runs may find a fit; if '
        "they do not, the simulator cannot match them."
    )


def of_the_best_run(observations: ObservationModel, best: BestRun) -> Iterator[str]:
    """What its residuals show, which takes no emulator."""
    for name, white in best.white.items():
        if observations.errors[name].sd is None and patterned(observations, name, white):
            yield (
                f'The best run\'s residuals of "{name}" follow a pattern along the inputs, as noise would not. Either '
                "the best fit is still to be found, or the simulator is biased."
            )


def misfit(target: LogPosterior[Any], best: Array, emulator_is_accurate: bool) -> Iterator[str]:
    """What is wrong with the residuals of the `best` particle.

    Unless the emulator is accurate, only what its own error could not explain counts.
    """
    target = replace(target, conditional=target.conditional or not emulator_is_accurate, temperature=1.0)
    observations, fit = target.observations, target.fit(best[None])
    for (name, measured), squares in zip(observations.field.outputs.items(), fit.by_output[:, 0], strict=True):
        errors, (expected, residuals) = observations.errors[name], quantile_residuals(target, best, name)
        scatter, n = measured.scatter / observations.noise_ratio(name, best[None])[0] ** 2, len(measured.mean)
        if not errors.gaussian and errors.sd is None:
            # A deviance is χ² only for large counts and light tails. These errors give an outlier no great weight.
            squares = min(squares, np.minimum(residuals**2, 3.0**2).sum())
        remedy, missed = remedies.for_bias(observations, name), f'The best fit misses the measurements of "{name}" by'
        overall = (squares + scatter) / measured.count
        between = squares / n / (scatter / measured.replicates) if measured.replicates and scatter > 1e-12 else 0.0
        could_show = errors.sd is None and emulator_is_accurate and squares > n / 4
        if pattern := could_show and patterned(observations, name, pooled(measured, residuals)):
            remedy = remedies.for_a_pattern(observations, name, expected, residuals)
        shape = (
            list(remedies.of_the_shape(observations, name, expected, residuals, pattern))
            if emulator_is_accurate
            else []
        )
        if measured.known and implausible(squares + scatter, measured.count) and not (errors.model.is_count and shape):
            yield (
                f"{missed} {overall**0.5:.3g} times the stated noise, so the intervals are too narrow. If the noise "
                f"may be understated, leave it to be inferred; if the simulator cannot match them, "
                f"{remedies.for_bias(observations, name)}."
            )
        elif not measured.known and between > 1.5**2 and stats.f.sf(between, n, measured.replicates) < 1e-3:
            yield (
                f"{missed} {between**0.5:.3g} times what their replicates scatter by, so part of the inferred noise "
                f"is the simulator's own error; {remedy}."
            )
        elif pattern:
            yield (
                f'The residuals of "{name}" follow a pattern along the inputs, as noise would not. The simulator '
                f"seems biased, and the intervals too narrow; {remedy}."
            )
        yield from shape


def strained_settings(observations: ObservationModel, typical: Array) -> Iterator[str]:
    """Noise and discrepancy that the measurements drive to the edge of what their priors allow."""
    for output, errors in observations.errors.items():
        for name, what in (
            (errors.noise, "noise"),
            (errors.names.get("relative"), "relative noise"),
            (errors.sd, "discrepancy's sd"),
        ):
            if name is None or name not in observations.unknowns.names:
                continue
            prior, value = observations.nuisances[name], observations.nuisance(name, typical[None])[0]
            if prior.sf(value) < (0.1 if np.isfinite(prior.support()[1]) else 2e-3):
                yield (
                    f'The {what} of "{output}", {value:.3g}, is at the top of what its prior allows, so the intervals '
                    "may be too narrow. Check the units, or widen that prior."
                )
            elif (
                name == errors.noise
                and errors.model.constant_sd
                and value < 3 * NOISE_FLOOR * observations.field.outputs[output].spread
            ):
                yield (
                    f'The measurements of "{output}" seem to have no noise, so the posterior is as narrow as the '
                    "arithmetic allows, and a campaign may never converge. Give the noise: the accuracy that you need."
                )
