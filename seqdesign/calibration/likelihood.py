"""The likelihood of the measurements, given an emulator with mean μ(θ) and covariance V(θ).

By default the residual is measured against Σ alone, and V only counts against θ:

    log L = log N(z; μ, Σ) / T − ½ log det(I + Σ⁻¹V / T)

Errors that are not Gaussian put their own log density in the first term, and their Fisher information in the second.
The temperature T ≥ 1 carries the emulator's error into the posterior (see `tempering`). The alternative is the
conditional likelihood z ~ N(μ, V + Σ) of Damblin et al. It lets V explain a residual away, and so favours places where
the emulator knows little over a real fit that is imperfect.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch

from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor
from seqdesign.observation.covariance import noise_ratio
from seqdesign.surrogate.failures import Failures
from seqdesign.surrogate.surrogate import Emulated, Source


@dataclass(frozen=True)
class Fit:
    """How each of P particles accounts for the measurements. Where the source gives no number, all are infinite."""

    by_output: Array  # (outputs, P): rᵀΣ⁻¹r over the merged measurements; or rᵀ(V + Σ)⁻¹r, if conditional
    hidden: Array  # ½ log det(I + Σ⁻¹V / T): what the emulator still hides of the field vector, in nats
    error: Array  # rᵀΣ⁻¹VΣ⁻¹r: the variance that V gives the log likelihood, to first order; NaN unless asked for
    log_likelihood: Array

    @property
    def squares(self) -> Array:
        return self.by_output.sum(0)


def fit_of(source: Source, particles: Array, with_error: bool = False) -> Fit:
    problem, done, temperature = source.problem, 0, source.temperature
    terms = torch.zeros(len(problem.field.outputs) + 3, len(particles), dtype=torch.float64)
    *squares, hidden, error, rest = terms
    for forecast in source.forecasts(particles, compact=True) if len(particles) else ():
        rows = slice(done, done := done + len(forecast.particles))
        rest[rows] -= forecast.log_support
        for i, (name, (mean, covariance)) in enumerate(forecast.outputs.items()):
            measured, instrument = problem.field.outputs[name], forecast.instrument(name)
            misfit, fixed = instrument.compare(mean), np.zeros(1)
            if problem.errors.outputs[name].gaussian:
                fixed = fixed + measured.count / 2 * math.log(math.tau)
            if measured.replicates:
                ratio = noise_ratio(problem, name, forecast.particles)
                fixed = fixed + measured.scatter / (2 * ratio**2) + measured.replicates * np.log(ratio)
            rest[rows] += instrument.half_log_det(misfit) / temperature + tensor(
                fixed + np.log(measured.rows.sigma).sum()
            )
            if misfit.impossible is not None and not isinstance(source, Emulated):
                rest[rows] += torch.where(misfit.impossible, math.inf, 0.0)
            if covariance is not None:
                total = misfit.total(covariance, exact=source.conditional)
                hidden[rows] += (total if temperature == 1 else total.widened(temperature**-0.5)).hidden
                error[rows] += covariance.along(misfit.score) if with_error else math.nan
            conditional = covariance is not None and source.conditional
            squares[i][rows] = total.quadratic(misfit.residual) if conditional else misfit.squares
    finite = terms.nan_to_num(math.inf, posinf=math.inf).numpy()
    log_likelihood = -finite[-1] - finite[:-3].sum(0) / (2 * temperature) - finite[-3]
    if isinstance(source, Emulated) and source.failures is not None:
        # Where runs fail the emulator stays vague, and would keep mass for ever. A chance failure among successes
        # leaves it sure, and so makes no hole.
        log_likelihood -= 1e4 * (source.failures.at(particles) & (finite[-3] > 1))
    return Fit(finite[:-3], finite[-3], finite[-2] if with_error else np.full(len(particles), np.nan), log_likelihood)


@dataclass(frozen=True)
class UnitPosterior:
    """The posterior of a particle in unit coordinates, as a sampler wants it."""

    source: Source

    def natural(self, u: Array) -> Array:
        return self.source.unknowns.rounded(self.unrounded(u))

    def unrounded(self, u: Array) -> Array:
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


@dataclass(frozen=True)
class Reachable(UnitPosterior):
    """The posterior where runs can be made. Elsewhere it is only very unlikely, so a sampler can always start."""

    failures: Failures

    def log_likelihood(self, u: Array) -> Array:
        return super().log_likelihood(u) - 1e4 * self.failures.at(self.natural(u))
