"""Prediction by drawing: the emulator's error, then the discrepancy, and then a measurement, under each particle.

It serves every model of the errors whose predictions are not Gaussian, and a discrepancy in state-space form.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.calibration.questions import Question, check_finite
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import root, tensor
from seqdesign.observation.covariance import Noise, bias
from seqdesign.observation.distribution import ErrorDistribution, Misfit
from seqdesign.observation.errors import Errors
from seqdesign.observation.field import series_of
from seqdesign.observation.model import ObservationModel
from seqdesign.observation.noise.model import without_gain
from seqdesign.observation.series import FARTHEST, Autoregressive, StateSpace


@dataclass(frozen=True)
class Drawn:
    """At each of N points, a sample."""

    draws: Array  # (P, N)

    @property
    def mean(self) -> Array:
        return self.draws.mean(0)

    @property
    def sd(self) -> Array:
        return self.draws.std(0)

    def quantile(self, level: float) -> Array:
        """One of the draws, so that a count's is whole."""
        return np.quantile(self.draws, level, axis=0, method="inverted_cdf")

    def tolerance(self, centre: Array, level: float) -> Array:
        return np.quantile(np.abs(self.draws - centre), level, axis=0)


def simulated(target: LogPosterior[Any], particles: Array, question: Question, rng: np.random.Generator) -> Array:
    """One draw at all the points together for each particle: (P, N)."""
    observations, output, of = target.observations, question.output, question.of
    errors, n = observations.errors[output], len(observations.field.outputs[output].mean)
    longer, parts = target.with_observations(observations.extended(output, question.x)), []
    for forecast in longer.forecasts(particles, extra=3 * (n + len(question.x)) ** 2 if errors.dense else 0):
        mean, covariance = forecast.outputs[output]
        check_finite(mean)
        y = mean if covariance is None else mean + covariance.draw(rng)
        distribution, model = ErrorDistribution(observations, output, forecast.particles), y[:, n:].numpy()
        settings = distribution.settings | {key: column[None] for key, column in question.given.items()}
        gain, offset = settings.get("gain", 1.0), settings.get("offset", 0.0)
        reading = np.clip(gain * model + offset, *errors.model.bounds)
        model = reality = np.where(reading == gain * model + offset, model, (reading - offset) / gain)
        if errors.sd is not None and of != "model":
            b = _discrepancy(distribution, distribution.compare(y[:, :n]), longer.observations, rng).numpy()
            reading = errors.model.link.inverse(errors.model.link.forward(reading) + b)
            reality = (reading - offset) / gain
        own = without_gain(settings)
        if of == "continuation" and errors.sd is None:
            reading = _continuation(distribution, y[:, :n].numpy(), question, reading, own, rng)
        elif of in ("measurement", "continuation"):
            reading = _measurement(observations, question, reading, own, rng)
        parts.append({"model": model, "reality": reality, "discrepancy": reality - model}.get(of, reading))
    return np.vstack(parts)


def _discrepancy(
    distribution: ErrorDistribution, misfit: Misfit, longer: ObservationModel, rng: np.random.Generator
) -> Tensor:
    """A draw (P, N) at the settings that `longer` adds, given the residuals."""
    noise, (size, n) = misfit.noise, misfit.residual.shape
    if not isinstance(noise, StateSpace):
        prior = bias(longer, distribution.output, distribution.particles)
        assert prior is not None
        link = noise.whiten(prior[:, :n, n:].expand(size, -1, -1))
        normals = tensor(rng.standard_normal((size, link.shape[-1], 1)))
        return (link.mT @ misfit.white[..., None] + root(prior[:, n:, n:] - link.mT @ link) @ normals)[..., 0]
    # Matheron's rule: a draw from the prior, and the smoother's correction. The new settings have all but endless
    # noise.
    x = longer.field.locations(distribution.output)[:, longer.errors[distribution.output].along].reshape(-1, 1)
    order, unit = np.argsort(x[:, 0], kind="stable"), tensor(noise.sd)[:, None].square().expand(size, len(x))
    place, every = np.argsort(order), replace(noise, series=series_of(x[order], 0))
    drawn = replace(every, variance=1e-8 * unit).draw(size, rng)[:, place]
    variance = torch.cat([noise.variance.expand(size, -1), 1e10 * unit[:, n:]], 1)
    gap = misfit.residual - drawn[:, :n] - Noise(noise.variance).draw(size, rng)
    pull = replace(every, variance=variance[:, order]).solve(torch.cat([gap, 0 * drawn[:, n:]], 1)[:, order])
    return (drawn - variance * pull[:, place])[:, n:]


def _continuation(
    distribution: ErrorDistribution,
    at_field: Array,
    question: Question,
    y: Array,
    own: dict[str, Array],
    rng: np.random.Generator,
) -> Array:
    """Measurements whose errors, by Matheron's rule, join on to those of the nearest one on each side in the field."""
    observations, n, errors = distribution.observations, at_field.shape[1], distribution.spec
    assert errors.along is not None
    both, length = (
        series_of(np.vstack([observations.field.locations(question.output), question.x]), errors.along),
        distribution.settings["correlation"],
    )
    drawn = (
        Autoregressive(torch.ones(1, len(both.x), dtype=torch.float64), series=both, length=length.ravel())
        .draw(len(y), rng)
        .numpy()
    )
    misfit = distribution.compare(tensor(at_field))
    gaps = (misfit.residual / misfit.noise.variance.sqrt()).numpy() - drawn[:, :n]
    ahead = np.where(both.which[n:, None] == both.which[:n], both.x[:n] - both.x[n:, None], np.nan)
    sides = [np.where(ahead <= 0, -ahead, np.inf), np.where(ahead > 0, ahead, np.inf)]
    (a, b), (before, after) = (
        (np.minimum(one.min(1) / length, FARTHEST) for one in sides),
        (one.argmin(1) for one in sides),
    )
    error = drawn[:, n:] + (np.sinh(b) * gaps[:, before] + np.sinh(a) * gaps[:, after]) / np.sinh(a + b)
    return errors.scale.inverse(errors.scale.forward(y) + error * _spread(errors, y, own))


def _spread(errors: Errors, y: Array, settings: dict[str, Array]) -> Array:
    """Of Gaussian errors, on their own scale."""
    return np.sqrt(errors.model.variance(y, **settings)) if "relative" in settings else settings["sd"]


def _measurement(
    observations: ObservationModel, question: Question, y: Array, settings: dict[str, Array], rng: np.random.Generator
) -> Array:
    """A new series of them, whose errors owe nothing to the field's."""
    errors = observations.errors[question.output]
    model, noise = errors.model, None
    if errors.correlated:
        assert errors.along is not None
        variance = np.broadcast_to(_spread(errors, y, settings) ** 2, y.shape)
        series, length = series_of(question.x, errors.along), settings["correlation"].ravel()
        noise = Autoregressive(tensor(variance), series=series, length=length)
    elif model.covariance is not None:
        index = question.given["covariance"].astype(np.intp)
        # The matrix says nothing of two points that stand for one measured row.
        joint = len(np.unique(index)) == len(index)
        noise = Noise(tensor(model.covariance.diagonal()[index])[None])
        noise = Noise(0 * noise.variance, tensor(model.covariance[np.ix_(index, index)])[None]) if joint else noise
    if noise is None:
        return model.sample(y, rng, **settings)
    return errors.scale.inverse(errors.scale.forward(y) + noise.draw(len(y), rng).numpy())
