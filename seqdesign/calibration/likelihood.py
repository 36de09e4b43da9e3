"""The conditional likelihood z ~ N(μ(θ), V(θ) + Σ) of Damblin et al. (2018), with V the emulator's full covariance."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from seqdesign.calibration.source import Source
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor
from seqdesign.problem.problem import Problem


def noise_variance(problem: Problem, output: str, particles: Array) -> Tensor:
    """The diagonal of Σ for one output under each particle: (P, n), or (n,) where they all agree.

    A particle is θ followed by whatever is unknown of Σ. The likelihood and the criteria learn Σ here and nowhere
    else. The noise is known, so the particles agree.
    """
    return tensor(problem.field.outputs[output].variance)


@dataclass(frozen=True)
class Fit:
    """How each of P particles accounts for the measurements."""

    by_output: Array  # (outputs, P): rᵀ(V + Σ)⁻¹r, over the merged measurements
    hidden: Array  # ½ log det(I + Σ⁻¹V): what the emulator still hides of the field vector, in nats
    constant: float  # the rest of the log likelihood: the noise's determinant and the replicates' scatter

    @property
    def squares(self) -> Array:
        return self.by_output.sum(0)

    @property
    def log_likelihood(self) -> Array:
        return self.constant - self.squares / 2 - self.hidden


def fit_of(source: Source, particles: Array, leniency: float = 1.0) -> Fit:
    """Where the source gives no finite answer, the likelihood is zero.

    `leniency` multiplies the emulator's standard deviations in the squares, but not in the determinant.
    """
    outputs = source.problem.field.outputs
    terms, done = torch.zeros(len(outputs) + 1, len(particles), dtype=torch.float64), 0
    for forecast in source.forecasts(particles) if len(particles) else ():
        rows = slice(done, done := done + len(next(iter(forecast.values()))[0]))
        for i, (name, (mean, covariance)) in enumerate(forecast.items()):
            residual = tensor(outputs[name].mean) - mean
            noise = noise_variance(source.problem, name, particles[rows])
            if covariance is None:
                terms[i, rows] = (residual.square() / noise).sum(1)
            else:
                total = covariance.plus(noise)
                terms[-1, rows] += total.hidden
                if leniency != 1:
                    total = covariance.plus(noise / leniency**2)
                terms[i, rows] = total.quadratic(residual / leniency)
    finite = terms.nan_to_num(math.inf, posinf=math.inf).numpy()
    constant = -sum(m.scatter / 2 + m.log_noise + m.rows / 2 * math.log(2 * math.pi) for m in outputs.values())
    return Fit(finite[:-1], finite[-1], constant)


@dataclass(frozen=True)
class UnitPosterior:
    """The posterior in unit coordinates, as the sampler wants it."""

    source: Source

    def natural(self, u: Array) -> Array:
        prior = self.source.problem.prior
        return np.clip(prior.scale.from_unit(u), prior.low, prior.high)

    def draw_prior(self, n: int, rng: np.random.Generator) -> Array:
        prior = self.source.problem.prior
        return prior.scale.to_unit(prior.draw(n, rng))

    def log_prior(self, u: Array) -> Array:
        prior = self.source.problem.prior
        return prior.log_density(prior.scale.from_unit(u)) + prior.scale.log_jacobian(u)

    def log_likelihood(self, u: Array) -> Array:
        return fit_of(self.source, self.natural(u)).log_likelihood
