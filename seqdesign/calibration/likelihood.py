"""The conditional likelihood z ~ N(μ(θ), V(θ) + Σ) of Damblin et al., with V the emulator's full covariance."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch

from seqdesign.calibration.sigma import noise_ratio, sigma
from seqdesign.calibration.source import Emulated, Source
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor


@dataclass(frozen=True)
class Fit:
    """How each of P particles accounts for the measurements."""

    by_output: Array  # (outputs, P): rᵀ(V + Σ)⁻¹r, over the merged measurements
    hidden: Array  # ½ log det(I + Σ⁻¹V): what the emulator still hides of the field vector, in nats
    rest: Array  # the rest of the log likelihood: Σ's determinant, and the replicates' scatter

    @property
    def squares(self) -> Array:
        return self.by_output.sum(0)

    @property
    def log_likelihood(self) -> Array:
        return self.rest - self.squares / 2 - self.hidden


def fit_of(source: Source, particles: Array, leniency: float = 1.0) -> Fit:
    """Where the source gives no finite answer, the likelihood is zero.

    `leniency` multiplies the emulator's standard deviations in the squares, but not in the determinant.
    """
    problem, done = source.problem, 0
    terms = torch.zeros(len(problem.field.outputs) + 2, len(particles), dtype=torch.float64)
    for forecast in source.forecasts(particles) if len(particles) else ():
        rows = slice(done, done := done + len(forecast.particles))
        terms[-1, rows] -= forecast.log_support
        for i, (name, (mean, covariance)) in enumerate(forecast.outputs.items()):
            measured, noise = problem.field.outputs[name], sigma(problem, name, forecast.particles)
            residual, ratio = tensor(measured.mean) - mean, noise_ratio(problem, name, forecast.particles)
            merging = np.log(measured.rows.sigma).sum() - np.log(measured.variance).sum() / 2
            scatter = measured.scatter / (2 * ratio**2) + measured.replicates * np.log(ratio) + merging
            terms[-1, rows] += noise.half_log_det + tensor(scatter) + measured.count / 2 * math.log(2 * math.pi)
            if covariance is None:
                terms[i, rows] = noise.whiten(residual[..., None]).square().sum((1, 2))
                continue
            total = covariance.plus(noise)
            terms[-2, rows] += total.hidden
            terms[i, rows] = (total if leniency == 1 else total.widened(leniency)).quadratic(residual)
    finite = terms.nan_to_num(math.inf, posinf=math.inf).numpy()
    if isinstance(source, Emulated) and source.failures is not None:
        # Where runs fail the emulator stays vague, and would keep mass for ever. A chance failure among successes
        # leaves it sure, and so makes no hole.
        finite[-1] += 1e4 * (source.failures.at(particles) & (finite[-2] > 1))
    return Fit(finite[:-2], finite[-2], -finite[-1])


@dataclass(frozen=True)
class UnitPosterior:
    """The posterior of a particle in unit coordinates, as a sampler wants it."""

    source: Source

    def natural(self, u: Array) -> Array:
        prior = self.source.unknowns
        return np.clip(prior.scale.from_unit(u), prior.low, prior.high)

    def draw_prior(self, n: int, rng: np.random.Generator) -> Array:
        prior = self.source.unknowns
        return prior.scale.to_unit(prior.draw(n, rng))

    def log_prior(self, u: Array) -> Array:
        prior = self.source.unknowns
        return prior.log_density(prior.scale.from_unit(u)) + prior.scale.log_jacobian(u)

    def log_likelihood(self, u: Array) -> Array:
        return fit_of(self.source, self.natural(u)).log_likelihood
