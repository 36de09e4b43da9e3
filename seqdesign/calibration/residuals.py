"""Residuals that are standard normal if the model is right, whatever its errors are (Dunn and Smyth 1996)."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import stream
from seqdesign.numerics.tensors import tensor
from seqdesign.observation.distribution import ErrorDistribution

DRAWS = 400


def quantile_residuals(target: LogPosterior[Any], particle: Array, output: str) -> tuple[Array, Array]:
    """For each row of the measurements, the reading that one particle expects, and the residual.

    Any discrepancy is taken at its posterior mean. Correlated errors give their innovations. A count or a censored
    measurement stands for an interval of quantiles, in which one is drawn.
    """
    observations, particles = target.observations, particle[None]
    errors, rows = observations.errors[output], observations.field.outputs[output].rows
    mean, distribution = (
        next(target.forecasts(particles)).outputs[output][0],
        ErrorDistribution(observations, output, particles),
    )
    y = distribution.reading(mean.numpy())
    if errors.sd is not None:
        b = distribution.bias_given(distribution.compare(mean)).numpy()
        y = errors.model.link.inverse(errors.model.link.forward(distribution.inside(y)) + b)
    y = y[:, rows.location]
    alone = ErrorDistribution(observations.unpooled(), output, particles, biased=False)
    if errors.gaussian:
        settings = alone.settings
        return y[0], alone.compare(tensor((y - settings.get("offset", 0.0)) / settings.get("gain", 1.0))).white[
            0
        ].numpy()
    rng = stream(0, "residuals")
    if not errors.model.tails:  # its rank among draws
        draws = errors.model.sample(y.repeat(DRAWS, 0), rng, **alone.noise_settings)
        ranks = rng.uniform((draws < rows.z).sum(0), (draws <= rows.z).sum(0) + 1)
        return y[0], special.ndtri(ranks / (DRAWS + 1))
    low, high = alone.normal_scores(y)[:, 0]
    drawn = special.ndtri(rng.uniform(special.ndtr(low), special.ndtr(np.maximum(low, high))))
    return y[0], np.where((low < 6) & (high > -6), drawn.clip(low, high), np.where(low > 0, low, high))
