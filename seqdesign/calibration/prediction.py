"""Prediction at new inputs.

Under one particle the simulator, the discrepancy and the measurements are jointly Gaussian, so each prediction is
exact. Over the particles it is a mixture of Gaussians. Under any but plain Gaussian errors it is drawn instead.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.calibration.questions import Question, check_finite
from seqdesign.calibration.relevance import block_size, depends_on_the_field, independent_blocks, relevant
from seqdesign.calibration.simulation import Drawn, simulated
from seqdesign.numerics.arrays import Array, Index
from seqdesign.numerics.streams import stream
from seqdesign.numerics.tensors import CHUNK, add_diagonal, root, tensor
from seqdesign.numerics.threads import one_thread
from seqdesign.observation.covariance import Noise
from seqdesign.surrogate.covariance import Covariance

DRAWS = 4  # for each particle, where predictions are drawn and no discrepancy makes that costly


@dataclass(frozen=True)
class Predictive:
    """At each of N points, an equal mixture of P Gaussians."""

    means: Array  # (P, N)
    sds: Array

    @property
    def mean(self) -> Array:
        return self.means.mean(0)

    @property
    def sd(self) -> Array:
        return np.concatenate([np.sqrt(part.means.var(0) + (part.sds**2).mean(0)) for _, part in self._parts()])

    def quantile(self, level: float) -> Array:
        return np.concatenate([part._quantile(level) for _, part in self._parts()])

    def tolerance(self, centre: Array, level: float) -> Array:
        """τ such that the value is within τ of `centre` with that probability."""
        return np.concatenate([part._tolerance(centre[own], level) for own, part in self._parts()])

    def _parts(self) -> Iterator[tuple[slice, Predictive]]:
        """A few points at a time, so that the work stays in cache."""
        step = max(1, CHUNK // 10 // len(self.means))
        for start in range(0, self.means.shape[1], step):
            own = slice(start, start + step)
            yield own, Predictive(self.means[:, own].copy(), np.maximum(self.sds[:, own], 1e-300))

    def _quantile(self, level: float) -> Array:
        reach = self.sd / np.sqrt(min(level, 1 - level))  # Chebyshev's bound
        return _solve(self._below, level, self.mean - reach, self.mean + reach)

    def _tolerance(self, centre: Array, level: float) -> Array:
        reach = np.abs(centre - self.mean) + self.sd / np.sqrt(1 - level)
        return _solve(lambda tau: self._below(centre + tau) - self._below(centre - tau), level, 0 * reach, reach)

    def _below(self, x: Array) -> Array:
        scores = torch.from_numpy(x - self.means).div_(torch.from_numpy(self.sds))
        return torch.special.ndtr(scores).numpy().mean(0)


def predictive(target: LogPosterior[Any], particles: Array, question: Question) -> Predictive | Drawn:
    """Each point on its own, a block of points at a time."""
    blocks = _blocks(target, question)
    if not _gaussian(target, question):
        errors, rng = target.observations.errors[question.output], stream(0, "predictive")
        some = particles.repeat(1 if errors.sd else DRAWS, 0)
        draws = np.empty((len(some), len(question.x)))
        for rows in blocks:
            draws[:, rows] = simulated(relevant(target, question[rows]), some, question[rows], rng)
        return Drawn(draws)
    means, sds = np.empty((2, len(particles), len(question.x)))
    for rows in blocks:
        done = 0
        for mean, variance in _conditional(relevant(target, question[rows]), particles, question[rows], joint=False):
            own = slice(done, done := done + len(mean))
            means[own, rows], sds[own, rows] = mean.numpy(), variance.clamp_min(0).sqrt().numpy()
    return Predictive(means, sds)


def joint_draws(target: LogPosterior[Any], particles: Array, question: Question, rng: np.random.Generator) -> Array:
    """One draw at all the points together for each particle: (P, N)."""
    target = relevant(target, question)
    if not _gaussian(target, question):
        return simulated(target, particles, question, rng)
    moments = _conditional(target, particles, question, joint=True)
    draws = [mean + (root(c) @ tensor(rng.standard_normal((*mean.shape, 1))))[..., 0] for mean, c in moments]
    return torch.cat(draws).numpy()


def _blocks(target: LogPosterior[Any], question: Question) -> list[Index]:
    """The rows that are predicted together."""
    if not depends_on_the_field(target, question.output):
        return independent_blocks(target, question)
    size, step = len(question.x), block_size(target.observations, question.output)
    return np.split(np.arange(size), range(step, size, step))


def _gaussian(target: LogPosterior[Any], question: Question) -> bool:
    errors = target.observations.errors[question.output]
    return errors.plain and not errors.filtered


def _conditional(
    target: LogPosterior[Any], particles: Array, question: Question, joint: bool
) -> Iterator[tuple[Tensor, Tensor]]:
    """The mean (P, N), and the variance or if `joint` the covariance (P, N, N), a few particles at a time.

    The measurements inform the discrepancy. Without one, only the conditional likelihood corrects the emulator.
    """
    output, of, n = question.output, question.of, len(target.observations.field.outputs[question.output].mean)
    longer = target.with_observations(target.observations.extended(output, question.x))
    observations = longer.observations
    size = n + len(question.x) if observations.errors[output].sd else len(question.x)
    matrices = joint or observations.errors[output].sd is not None
    for forecast in longer.forecasts(particles, extra=3 * size**2 * matrices + 8 * n):
        (mean, covariance), noise = forecast.outputs[output], forecast.errors[output].noise
        check_finite(mean)
        residual = (tensor(observations.field.outputs[output].mean[:n]) - mean[:, :n])[..., None]
        if of == "discrepancy" and noise.bias is None:
            covariance = None
        shift = torch.zeros_like(mean[:, n:])
        if noise.bias is not None:
            shift, spread = _with_bias(of, covariance, noise.bias, noise.variance[:, :n], residual)
        elif covariance is None:
            spread = torch.diag_embed(shift) if matrices else shift
        elif target.conditional:
            shift, spread = _without_bias(covariance, noise.variance[:, :n], residual, joint)
        elif joint:
            factor, remainder = covariance.root()[:, n:], torch.zeros_like(mean) + covariance.remainder
            spread = add_diagonal(factor @ factor.mT, remainder[:, n:])
        else:
            spread = covariance.diagonal()[:, n:]
        scatter = tensor(observations.noise_ratio(output, forecast.particles)[:, None] * question.noise) ** 2
        scatter = scatter * (of == "measurement")
        if matrices and not joint:
            spread = spread.diagonal(dim1=1, dim2=2)
        yield mean[:, n:] * (of != "discrepancy") + shift, add_diagonal(spread, scatter) if joint else spread + scatter


def _with_bias(
    of: str, covariance: Covariance | None, bias: Tensor, noise: Tensor, residual: Tensor
) -> tuple[Tensor, Tensor]:
    """What the n residuals (P, n, 1) add to the mean at the settings after them, and the covariance left there."""
    n, bias = residual.shape[1], bias.expand(len(residual), -1, -1)
    model = torch.zeros_like(bias) if covariance is None else covariance.matrix()
    both = model + bias
    wanted, total = {"model": model, "discrepancy": bias}.get(of, both), Noise(noise, both[:, :n, :n])
    link = total.whiten(wanted[:, :n, n:])
    return (link.mT @ total.whiten(residual))[..., 0], wanted[:, n:, n:] - link.mT @ link


def _without_bias(covariance: Covariance, variance: Tensor, residual: Tensor, joint: bool) -> tuple[Tensor, Tensor]:
    """The same through V = FFᵀ, so that a long curve needs no n × n matrix. Unless `joint`, only the variances."""
    n, factor = residual.shape[1], covariance.root()
    remainder = torch.zeros_like(factor[..., 0]) + covariance.remainder
    noise = Noise(variance + remainder[:, :n])
    white = noise.whiten(factor[:, :n])
    cholesky = root(add_diagonal(white.mT @ white, 1.0))
    columns = torch.cat([white.mT @ noise.whiten(residual), factor[:, n:].mT], -1)
    pull, link = torch.linalg.solve_triangular(cholesky, columns, upper=False).tensor_split([1], -1)
    spread = add_diagonal(link.mT @ link, remainder[:, n:]) if joint else link.square().sum(1) + remainder[:, n:]
    return (link.mT @ pull)[..., 0], spread


def _solve(increasing: Callable[[Array], Array], level: float, low: Array, high: Array) -> Array:
    """Bisection, for every point at once."""
    with one_thread():
        for _ in range(24):
            middle = (low + high) / 2
            under = increasing(middle) < level
            low, high = np.where(under, middle, low), np.where(under, high, middle)
    return (low + high) / 2
