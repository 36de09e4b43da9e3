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

from seqdesign.calibration.likelihood import Fit, LogPosterior
from seqdesign.numerics.arrays import Array, Index, Mask
from seqdesign.numerics.clusters import separate
from seqdesign.numerics.mixture import whiten
from seqdesign.numerics.streams import stream
from seqdesign.sampling.smc import QUICK, Population, proposal, temper
from seqdesign.surrogate.emulated import Emulated
from seqdesign.surrogate.failures import Failures

# If the emulator's error widens the posterior's variances by more than this, the emulator is called vague.
VAGUE = 1.5
NEARLY = 1.5  # an error of this many tolerances is about small enough
SLACK = 1.1  # the factor to within which a reported temperature is found
NEAR = 5.0  # sds from the posterior's mean, within which a run counts as near it


@dataclass(frozen=True)
class TemperedSample:
    """A sample of the posterior at one temperature, and what the emulator's error could still do to it."""

    target: LogPosterior[Emulated]
    population: Population
    overconfidence: float = 1.0  # the factor on V that recent runs call for

    @cached_property
    def particles(self) -> Array:
        """The population in the user's units."""
        return self.target.natural(self.population.points)

    @cached_property
    def fit(self) -> Fit:
        return self.target.fit(self.particles, with_variance=True)

    @property
    def best(self) -> Array:
        """The particle that fits best."""
        return self.particles[self.population.log_likelihood.argmax()]

    @cached_property
    def modes(self) -> list[Index]:
        """The rows of the particles in each separate mode, from the largest."""
        return separate(self._u)

    @property
    def widening(self) -> float:
        """The factor by which the emulator's error widens the variances: the right-hand side of the equation for T."""
        return 1 + float(self._loglik_variance.mean()) / (len(self.target.parameters.names) * self.target.temperature)

    @cached_property
    def error(self) -> float:
        """The mean of Var δ. Half of it bounds, roughly, the KL divergence to the exact posterior.

        A particle at z sds from its mode's mean has the weight (1 + z²) / 2, because the tails move a variance most.
        """
        weights = np.ones(len(self._u))
        for rows in self.modes:
            weights[rows] = (1 + (whiten(self._u[rows], self._u[rows]) ** 2).mean(1)) / 2
        return float(np.mean(self._loglik_variance * weights))

    @property
    def tolerance(self) -> float:
        """The error that does not matter. A divergence adds up over the parameters, so this grows with their number."""
        return max(0.04, 0.015 * len(self.target.parameters.names), float(self.fit.allowance.mean()))

    @property
    def settled(self) -> bool:
        """Whether the error is about small enough."""
        return self.error < NEARLY * self.tolerance

    def near(self, theta: Array, modes: list[Index] | None = None) -> Mask:
        """Whether each θ (N, p) is within `NEAR` sds of the mean of any of the modes, in every parameter."""
        with np.errstate(invalid="ignore"):
            u = self.target.parameters.scale.to_unit(theta)
        parts = (self._u[rows] for rows in modes or self.modes)
        return np.logical_or.reduce([(np.abs(u - part.mean(0)) <= NEAR * part.std(0)).all(1) for part in parts])

    def for_design(self, surrogate: Emulated, failures: Failures, rng: np.random.Generator) -> TemperedSample:
        """The sample under a surrogate that is conditioned on pending runs, and only where the simulator works."""
        target, population = replace(self.target, surrogate=surrogate, failures=failures), self.population
        if failures.at(self.particles).any():
            reachable, guess = replace(target, vague_above=-np.inf), proposal(population.points, rng)
            population = temper(reachable, len(self.particles), rng, QUICK, guess, fresh_share=0.6)
        return replace(self, target=target, population=population)

    @property
    def _u(self) -> Array:
        """The particles' θ, in unit coordinates."""
        return self.target.observations.theta(self.population.points)

    @property
    def _loglik_variance(self) -> Array:
        return self.overconfidence * np.minimum(self.fit.loglik_variance, 1e100)


def solve_temperature(
    target: LogPosterior[Emulated],
    sample: Callable[[LogPosterior[Emulated], Population | None], Population],
    overconfidence: float,
    rough: bool = False,
) -> TemperedSample:
    """Iterate from the target's own temperature to one that is right to within the factor `SLACK`.

    If `rough`, a factor of two or two rounds will do, for as long as the emulator is vague.

    `sample` draws from a posterior, given a sample at the last temperature if there is one. Inferred noise grows with
    the temperature, and the right-hand side can then fall so steeply that iteration would swing. So a step that leaves
    the bracket bisects it instead.
    """
    low, high = 0.0, np.inf
    found = TemperedSample(target, sample(target, None), overconfidence)
    for rounds in range(0 if target.conditional else 8):
        factor = max(found.widening / target.temperature, target.temperature / found.widening)
        if factor < SLACK or (rough and found.widening > VAGUE and (factor < 2 or rounds >= 2)):
            break
        low, high = (target.temperature, high) if found.widening > target.temperature else (low, target.temperature)
        target = replace(target, temperature=found.widening if low < found.widening < high else (low * high) ** 0.5)
        found = TemperedSample(target, sample(target, found.population), overconfidence)
    return found


def cautious_target(
    target: LogPosterior[Emulated],
    guess: Array | None,
    seed: int,
    overconfidence: float = 1.0,
    least_widening: float = 1.0,
) -> tuple[LogPosterior[Emulated], Array | None]:
    """The posterior to report from runs that have not converged, and draws from near it in unit coordinates.

    T is the mean widening over the p directions. A large one is seldom spread evenly, and an interval must hold along
    the worst. So T − 1 is multiplied by T, or by p / 2 if that is less.
    """
    if target.conditional:
        return target, guess
    rng = stream(seed, "temperature")

    def sample(target: LogPosterior[Emulated], last: Population | None) -> Population:
        start = guess if last is None else last.points
        return temper(target, 500, rng, QUICK, None if start is None else proposal(start, rng))

    found, p = solve_temperature(target, sample, overconfidence), len(target.parameters.names)
    # If the search stopped short, the solution lies between its last temperature and that one's widening.
    widening = max(found.widening, found.target.temperature / SLACK, least_widening)
    temperature = 1 + (widening - 1) * min(widening, max(1.0, p / 2))
    return replace(target, temperature=temperature), found.population.points
