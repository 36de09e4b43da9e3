"""What a simulator's roughness does to the posterior."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from seqdesign.calibration.posterior import Posterior

NOTICEABLE = 0.01  # the roughness's variance over the noise's, summed over the measurements
MATTERS = 1.1  # the factor by which it widens the intervals
DRAWS = 100


def roughness(posterior: Posterior) -> Iterator[str]:
    """Outputs that are rough, with the size of that and its effect."""
    particles = posterior._particles[posterior._modes[0][:DRAWS]]
    forecast = next(posterior._target.forecasts(particles, compact=True))
    for name, covariance in forecast.roughness.items():
        misfit = forecast.errors[name].compare(forecast.outputs[name][0])
        covariance = covariance.scaled(misfit.slope)
        size = float((covariance.diagonal() / misfit.noise.diagonal()).mean(0).sum())
        if size < NOTICEABLE:
            continue
        # The draws scatter as Σ + R allows. Measured against Σ alone, that scatter is larger by the widening.
        scatter = misfit.residual - misfit.residual.mean(0)
        smooth = float(misfit.noise.whiten(scatter[..., None]).square().sum())
        widening = np.sqrt(smooth / max(float(covariance.plus(misfit.noise).quadratic(scatter).sum()), 1e-300))
        count = len(posterior._target.observations.field.outputs[name].mean)
        effect = (
            f"It makes the posterior about {widening:.2g} times as wide, on average over its directions. More runs "
            "will not narrow that; tighten the solver's tolerance or shorten its time step, and start a new campaign."
            if widening > MATTERS
            else "It hardly widens the intervals."
        )
        yield (
            f'The simulator is rough: near the posterior, runs of "{name}" scatter about a smooth function of the '
            f"parameters by {np.sqrt(size / count):.2g} times the noise. This roughness is counted with the noise. "
            f"{effect} A solver's error may also have a smooth part, which no run can show."
        )
