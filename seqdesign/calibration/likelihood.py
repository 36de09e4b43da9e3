"""The log posterior density, given a surrogate with mean μ(θ) and covariance V(θ).

By default the residual is measured against Σ alone, and V only counts against θ:

    log L = log N(z; μ, Σ) / T − ½ log det(I + Σ⁻¹V / T)

Errors that are not Gaussian put their own log density in the first term, and their Fisher information in the second.
The temperature T ≥ 1 carries the emulator's error into the posterior (see `tempering`). The alternative is the
conditional likelihood z ~ N(μ, V + Σ) of Damblin et al. It lets V explain a residual away, and so favours places where
the emulator knows little over a real fit that is imperfect.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Generic, Self, TypeVar

import numpy as np
import torch

from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor
from seqdesign.observation.model import ObservationModel
from seqdesign.parameters.space import ParameterSpace
from seqdesign.surrogate.failures import Failures
from seqdesign.surrogate.surrogate import Forecast, Surrogate

# Taken off the log likelihood where the simulator fails. It is finite, so that a sampler can always start.
FAILURE_PENALTY = 1e4

AnySurrogate = TypeVar("AnySurrogate", bound=Surrogate, covariant=True)


@dataclass(frozen=True)
class Fit:
    """How each of P particles accounts for the measurements. Where the surrogate gives no number, all are infinite."""

    by_output: Array  # (outputs, P): rᵀΣ⁻¹r over the merged measurements; or rᵀ(V + Σ)⁻¹r, if conditional
    emulator_information: Array  # ½ log det(I + Σ⁻¹V / T): what measurements could tell of the emulator's error
    loglik_variance: Array  # rᵀΣ⁻¹VΣ⁻¹r: the variance that V gives the log likelihood; zero unless asked for
    log_likelihood: Array

    @property
    def squares(self) -> Array:
        return self.by_output.sum(0)


@dataclass(frozen=True)
class LogPosterior(Generic[AnySurrogate]):
    """Prior and likelihood, as a sampler's target. The sampler works in unit coordinates, written u.

    Attributes:
        conditional: Whether the likelihood is the conditional one.
        uncertain: False takes the surrogate's mean for the simulator.
        failures: Where the simulator fails. The emulator stays vague there, and would hold mass for ever. So that
            region is left out wherever the emulator's information exceeds `vague_above`.
    """

    surrogate: AnySurrogate
    temperature: float = 1.0
    conditional: bool = False
    uncertain: bool = True
    failures: Failures | None = None
    vague_above: float = 1.0

    @property
    def observations(self) -> ObservationModel:
        return self.surrogate.observations

    @property
    def parameters(self) -> ParameterSpace:
        return self.observations.parameters

    @property
    def unknowns(self) -> ParameterSpace:
        """The space of the particles."""
        return self.surrogate.unknowns if self.uncertain else self.observations.unknowns

    def with_observations(self, observations: ObservationModel) -> Self:
        return replace(self, surrogate=self.surrogate.with_observations(observations))

    def without_uncertainty(self) -> LogPosterior[AnySurrogate]:
        return LogPosterior(self.surrogate, uncertain=False)

    def forecasts(self, particles: Array, extra: int = 0, compact: bool = False) -> Iterator[Forecast]:
        return self.surrogate.forecasts(particles, extra, compact, self.uncertain) if len(particles) else iter(())

    def natural(self, u: Array) -> Array:
        """The particles in the user's units, with integers rounded."""
        return self.unknowns.rounded(self.unrounded(u))

    def unrounded(self, u: Array) -> Array:
        return np.clip(self.unknowns.scale.from_unit(u), self.unknowns.low, self.unknowns.high)

    def draw_prior(self, n: int, rng: np.random.Generator) -> Array:
        return self.unknowns.scale.to_unit(self.unknowns.draw(n, rng))

    def log_prior(self, u: Array) -> Array:
        return self.unknowns.log_density(self.unknowns.scale.from_unit(u)) + self.unknowns.scale.log_jacobian(u)

    def log_likelihood(self, u: Array) -> Array:
        return self.fit(self.natural(u)).log_likelihood

    def fit(self, particles: Array, with_variance: bool = False) -> Fit:
        """The terms of the log likelihood, for particles in the user's units."""
        observations, done, temperature = self.observations, 0, self.temperature
        terms = torch.zeros(len(observations.field.outputs) + 3, len(particles), dtype=torch.float64)
        *squares, information, variance, rest = terms
        for forecast in self.forecasts(particles, compact=True):
            rows = slice(done, done := done + len(forecast.particles))
            rest[rows] -= forecast.log_evidence
            for i, (name, (mean, covariance)) in enumerate(forecast.outputs.items()):
                errors = forecast.errors[name]
                misfit = errors.compare(mean)
                rest[rows] += errors.half_log_det(misfit) / temperature + tensor(errors.log_normaliser())
                if misfit.impossible is not None and self.surrogate.exact:
                    rest[rows] += torch.where(misfit.impossible, math.inf, 0.0)
                if covariance is not None:
                    total = covariance.scaled(misfit.slope).plus(misfit.noise, exact=self.conditional)
                    information[rows] += (total if temperature == 1 else total.inflated(temperature**-0.5)).information
                    variance[rows] += covariance.along(misfit.score) if with_variance else 0.0
                conditional = covariance is not None and self.conditional
                squares[i][rows] = total.quadratic(misfit.residual) if conditional else misfit.squares
        by_output, (information, variance, rest) = np.split(terms.nan_to_num(math.inf, posinf=math.inf).numpy(), [-3])
        log_likelihood = -rest - by_output.sum(0) / (2 * temperature) - information
        if self.failures is not None:
            log_likelihood -= FAILURE_PENALTY * (self.failures.at(particles) & (information > self.vague_above))
        return Fit(by_output, information, variance, log_likelihood)
