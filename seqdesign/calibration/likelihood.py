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
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor
from seqdesign.observation.model import ObservationModel
from seqdesign.parameters.space import ParameterSpace
from seqdesign.surrogate.covariance import Total
from seqdesign.surrogate.failures import Failures
from seqdesign.surrogate.surrogate import Forecast, Surrogate

# Taken off the log likelihood where the simulator fails. It is finite, so that a sampler can always start.
FAILURE_PENALTY = 1e4
# The emulator of a rough simulator is good enough when the variance that runs could remove is this share of the rest.
SHARE_OF_ROUGHNESS = 0.5

AnySurrogate = TypeVar("AnySurrogate", bound=Surrogate, covariant=True)


@dataclass(frozen=True)
class Fit:
    """How each of P particles accounts for the measurements. Where the surrogate gives no number, all are infinite."""

    by_output: Array  # (outputs, P): rᵀΣ⁻¹r over the merged measurements; or rᵀ(V + Σ)⁻¹r, if conditional
    emulator_information: Array  # ½ log det(I + Σ⁻¹V / T): what measurements could tell of the emulator's error
    loglik_variance: Array  # rᵀΣ⁻¹VΣ⁻¹r: the variance that V gives the log likelihood; zero unless asked for
    allowance: Array  # as much of that variance as is negligible beside the roughness; zero unless asked for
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
        outputs, done = len(self.observations.field.outputs), 0
        terms = torch.zeros(len(_Terms._fields), outputs, len(particles), dtype=torch.float64)
        log_evidence = torch.zeros(len(particles), dtype=torch.float64)
        for forecast in self.forecasts(particles, compact=True):
            rows = slice(done, done := done + len(forecast.particles))
            log_evidence[rows] = forecast.log_evidence
            for i, name in enumerate(forecast.outputs):
                for row, term in zip(terms, self._terms(forecast, name, with_variance), strict=True):
                    row[i, rows] = term
        by_output, *others = terms.nan_to_num(math.inf, posinf=math.inf).numpy()
        rest, information, variance, allowance = (term.sum(0) for term in others)
        log_likelihood = log_evidence.numpy() - rest - by_output.sum(0) / (2 * self.temperature) - information
        if self.failures is not None:
            log_likelihood -= FAILURE_PENALTY * (self.failures.at(particles) & (information > self.vague_above))
        return Fit(by_output, information, variance, allowance, log_likelihood)

    def _terms(self, forecast: Forecast, output: str, with_variance: bool) -> _Terms:
        (mean, covariance), errors, temperature = forecast.outputs[output], forecast.errors[output], self.temperature
        misfit = errors.compare(mean)
        rest = errors.half_log_det(misfit) / temperature + tensor(errors.log_normaliser())
        if misfit.impossible is not None and self.surrogate.exact:
            rest = rest + torch.where(misfit.impossible, math.inf, 0.0)
        if covariance is None:
            return _Terms(misfit.squares, rest)
        total = covariance.scaled(misfit.slope).plus(misfit.noise, exact=self.conditional)
        information = self._tempered(total).information
        if output not in forecast.roughness:
            squares = total.quadratic(misfit.residual) if self.conditional else misfit.squares
            return _Terms(squares, rest, information, covariance.along(misfit.score) if with_variance else 0.0)

        rough = forecast.roughness[output].scaled(misfit.slope).plus(misfit.noise, exact=self.conditional)
        squares = (total if self.conditional else rough).quadratic(misfit.residual)
        terms = _Terms(squares, rest + rough.information / temperature, information - self._tempered(rough).information)
        if not with_variance:
            return terms
        # The variance of the log likelihood is how fast rᵀ(Σ + R)⁻¹r falls as more covariance is added to Σ + R.
        wider = rough.inflated((1 + SHARE_OF_ROUGHNESS) ** 0.5)
        now, smooth, allowed = (one.quadratic(misfit.residual) for one in (rough, total, wider))
        return terms._replace(variance=(now - smooth).clamp_min(0), allowance=now - allowed)

    def _tempered(self, total: Total) -> Total:
        return total if self.temperature == 1 else total.inflated(self.temperature**-0.5)


class _Terms(NamedTuple):
    """One output's part in a `Fit`."""

    squares: Tensor
    rest: Tensor  # of −log L
    information: Tensor | float = 0.0
    variance: Tensor | float = 0.0
    allowance: Tensor | float = 0.0
