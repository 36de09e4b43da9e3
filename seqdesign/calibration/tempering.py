"""How far the likelihood is tempered, so that the posterior is as wide as the emulator's error leaves it.

Let each function drawn from the emulator have a posterior of its own, and average them (a cut posterior). If the
simulator is about linear, each has the precision H, and their modes scatter with the sandwich covariance
H⁻¹ Cov(∇δ) H⁻¹, where δ is the emulator's error in the log likelihood. The temperature that comes nearest to that
average, in Kullback–Leibler divergence, is 1 + tr(H⁻¹ Cov(∇δ)) / p, which is 1 + Var δ / p over the posterior.
Tempering by T itself multiplies Var δ by T. So T solves

    T = 1 + Var_T δ / (pT)

with Var δ taken as the mean of rᵀΣ⁻¹VΣ⁻¹r over the tempered posterior.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from seqdesign.calibration.likelihood import Fit, Reachable, UnitPosterior, fit_of
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.mixture import whiten
from seqdesign.sampling.smc import QUICK, Population, proposal, temper
from seqdesign.surrogate.emulated import FieldEmulator
from seqdesign.surrogate.failures import Failures
from seqdesign.surrogate.surrogate import Emulated

# Beyond this much widening of its variances, the emulator cannot vouch for the posterior's shape.
VAGUE = 1.5
SLACK = 1.1  # the factor to within which a reported temperature is found
WORST_RATIO = 20.0  # so that one run across a kink does not rule the overconfidence


def tolerance(p: int) -> float:
    """A Var δ that does not matter. A divergence adds up over the parameters, and so this grows with them."""
    return max(0.04, 0.015 * p)


@dataclass(frozen=True)
class TrackRecord:
    """What a sequence of runs has shown of its emulator, beyond what that says of itself."""

    ratios: tuple[float, ...] = ()  # as in `Tempered`
    least_widening: float = 1.0


@dataclass(frozen=True)
class Tempered:
    """A source at its temperature, with a sample of that posterior."""

    source: Emulated
    population: Population
    particles: Array  # the population in the user's units
    fit: Fit
    ratios: tuple[float, ...]  # recent runs' squared errors, over the variances that were predicted for them

    @classmethod
    def of(cls, source: Emulated, population: Population, ratios: tuple[float, ...] = ()) -> Tempered:
        particles = UnitPosterior(source).natural(population.points)
        return cls(source, population, particles, fit_of(source, particles, with_error=True), ratios)

    @property
    def best(self) -> Array:
        """The particle that fits best."""
        return self.particles[self.population.log_likelihood.argmax()]

    @property
    def overconfidence(self) -> float:
        """By how much V has been understating squared errors."""
        return max(1.0, float(np.minimum(self.ratios or 1.0, WORST_RATIO).mean()))

    @property
    def widening(self) -> float:
        """The right-hand side of the equation for T."""
        return 1 + float(self._errors.mean()) / (len(self.source.problem.parameters) * self.source.temperature)

    @cached_property
    def needs(self) -> Array:
        """Each particle's Var δ, counted for more the further out it is, where a little mass moves a variance most."""
        theta = self.source.problem.parameters_of(self.population.points)
        return self._errors * (1 + (whiten(theta, theta) ** 2).mean(1)) / 2

    @property
    def error(self) -> float:
        """Their mean. Half of it is about the KL divergence to the exact posterior that is to be expected, at most."""
        return float(self.needs.mean())

    @property
    def tolerance(self) -> float:
        return tolerance(len(self.source.problem.parameters))

    def given(self, field: FieldEmulator, failures: Failures, rng: np.random.Generator) -> Tempered:
        """Under the same mean with less variance, and only where the simulator works."""
        source, population = replace(self.source, emulator=field, failures=failures), self.population
        if failures.at(self.particles).any():
            target, guess = Reachable(replace(source, failures=None), failures), proposal(population.points, rng)
            population = temper(target, len(self.particles), rng, QUICK, guess, fresh_share=0.6)
        return Tempered.of(source, population, self.ratios)

    @property
    def _errors(self) -> Array:
        return self.overconfidence * np.minimum(self.fit.error, 1e100)


def tempered(
    source: Emulated,
    sample: Callable[[UnitPosterior, Population | None], Population],
    ratios: tuple[float, ...] = (),
    slack: float = SLACK,
    rounds: int = 8,
) -> Tempered:
    """From the source's own temperature to one that is right to within the factor `slack`.

    `sample` draws from a posterior, given a sample at the last temperature if there is one. Inferred noise swells
    with the temperature, and the right-hand side can then fall so steeply that iteration would swing. So a step that
    leaves the bracket bisects it instead.
    """
    low, high = 0.0, np.inf
    found = Tempered.of(source, sample(UnitPosterior(source), None), ratios)
    for _ in range(0 if source.conditional else rounds):
        if 1 / slack < found.widening / source.temperature < slack:
            break
        low, high = (source.temperature, high) if found.widening > source.temperature else (low, source.temperature)
        source = replace(source, temperature=found.widening if low < found.widening < high else (low * high) ** 0.5)
        found = Tempered.of(source, sample(UnitPosterior(source), found.population), ratios)
    return found


def reported(found: Tempered, least: float) -> Emulated:
    """The source at the temperature to report, for a widening of at least `least`.

    T is the mean widening over the p directions. A large one is seldom spread evenly, and an interval must hold along
    the worst. So the excess over one is multiplied by T itself, up to what would put it all in two directions.
    """
    # If the search stopped short, the solution lies between its last temperature and that one's widening.
    widening, p = max(found.widening, found.source.temperature / SLACK, least), len(found.source.problem.parameters)
    return replace(found.source, temperature=1 + (widening - 1) * min(widening, max(1.0, p / 2)))
