"""Residuals that are standard normal if the model is right, whatever its errors are (Dunn and Smyth 1996)."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import spatial, special

from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import stream
from seqdesign.numerics.tensors import tensor
from seqdesign.observation.distribution import ErrorDistribution
from seqdesign.observation.measurements import Measurements
from seqdesign.observation.model import ObservationModel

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
    own = replace(observations, field=replace(observations.field, outputs={output: observations.field.outputs[output]}))
    alone = ErrorDistribution(own.unpooled(), output, particles, biased=False)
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


def pooled(measured: Measurements, residuals: Array) -> Array:
    """A standardised residual for each location, from one for each row."""
    return np.bincount(measured.rows.location, residuals) / np.sqrt(np.bincount(measured.rows.location))


def patterned(observations: ObservationModel, output: str, residual: Array, least_correlation: float = 0.0) -> bool:
    """Whether residuals (n,) resemble their nearest neighbours' more than under all but one of 2,000 shuffles."""
    named = any(one.curve and one.span is None for one in observations.errors[output].inputs)
    if len(residual) < 8 or (named and len(observations.errors[output].inputs) == 1):  # names have no neighbours
        return False
    x = np.nan_to_num(observations.field.locations(output))
    x = x / np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1)
    (_, first, second), rng = spatial.KDTree(x).query(x, k=3)[1].T.copy(), stream(0, "shuffles")

    def likeness(r: Array) -> float:
        return float(r @ ((r[first] + r[second]) / 2))

    if (seen := likeness(residual)) < least_correlation * (residual @ residual):
        return False
    shuffled, reached = np.empty(2000), 0
    for i in range(len(shuffled)):
        shuffled[i] = likeness(rng.permutation(residual))
        if (reached := reached + int(shuffled[i] >= seen)) > 1:
            return False
        # So far out no shuffle can reach, not even one that puts the largest residuals side by side.
        if i == 100 and seen > shuffled[:i].mean() + 20 * shuffled[:i].std() + 2 * np.ptp(residual) ** 2:
            break
    return True
