"""Adaptive tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006), vectorised over particles.

The path is start^(1 − β) · (prior · likelihood)^β. The start is the prior, or a mixture of the prior with a guess
at the posterior, which takes few stages when the guess is good and still finds what the guess missed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import optimize, special

from seqdesign.errors import InputError
from seqdesign.numerics.arrays import Array, Index
from seqdesign.numerics.mixture import Mixture, fit_mixture, spread

MOST_STAGES = 200


class Target(Protocol):
    def draw_prior(self, n: int, rng: np.random.Generator) -> Array: ...

    def log_prior(self, u: Array) -> Array: ...

    def log_likelihood(self, u: Array) -> Array: ...


@dataclass(frozen=True)
class Effort:
    """How long to move the particles: until their correlation with where they were is at most `autocorrelation`."""

    autocorrelation: float
    final_autocorrelation: float
    most_moves: int
    kept: float = 0.4  # the effective share of the particles that survives a stage


QUICK = Effort(autocorrelation=0.6, final_autocorrelation=0.5, most_moves=6, kept=0.3)
THOROUGH = Effort(autocorrelation=0.25, final_autocorrelation=0.1, most_moves=60)


@dataclass(frozen=True)
class Population:
    """N equally weighted particles."""

    points: Array  # (N, p)
    log_prior: Array
    log_likelihood: Array
    log_evidence: float = 0.0
    mixed: bool = True
    autocorrelation: float = 0.0  # the particles' correlation with their ancestors, after the last moves

    def __getitem__(self, rows: Index | slice) -> Population:
        return replace(
            self, points=self.points[rows], log_prior=self.log_prior[rows], log_likelihood=self.log_likelihood[rows]
        )


@dataclass(frozen=True)
class _Path:
    target: Target
    guess: Mixture | None = None
    fresh_share: float = 1.0  # of the start, drawn from the prior

    def start(self, n: int, rng: np.random.Generator) -> Population:
        fresh = n if self.guess is None else round(self.fresh_share * n)
        points = self.target.draw_prior(fresh, rng)
        return evaluated(
            self.target, points if self.guess is None else np.vstack([points, self.guess.draw(n - fresh, rng)])
        )

    def log_start(self, population: Population) -> Array:
        if self.guess is None:
            return population.log_prior
        guessed = np.log1p(-self.fresh_share) + self.guess.log_density(population.points)
        return np.logaddexp(np.log(self.fresh_share) + population.log_prior, guessed)

    def log_incremental_weight(self, population: Population) -> Array:
        """log(posterior / start), which is −∞ wherever the posterior is zero."""
        height = population.log_prior + population.log_likelihood
        return height - np.where(np.isfinite(height), self.log_start(population), 0.0)

    def log_density(self, population: Population, power: float) -> Array:
        height = population.log_prior + population.log_likelihood
        return height if power == 1 else power * height + (1 - power) * self.log_start(population)


def evaluated(target: Target, points: Array) -> Population:
    """The likelihood is never asked about a point that the prior rules out."""
    log_prior = target.log_prior(points)
    allowed = np.isfinite(log_prior)
    log_likelihood = np.full(len(points), -np.inf)
    log_likelihood[allowed] = target.log_likelihood(points[allowed])
    return Population(points, log_prior, log_likelihood)


def prior_draws(target: Target, n: int, rng: np.random.Generator) -> Population:
    return _possible(_Path(target).start(n, rng))


def _possible(population: Population) -> Population:
    if not np.isfinite(population.log_likelihood).any():
        raise InputError(
            f"The likelihood is zero at all of {len(population.points)} draws from the prior: the simulator's values "
            "there are not finite, or are astronomically far from the measurements, or are values that the model of "
            "the errors cannot take, such as negative ones on a log scale. Check the bounds and the units."
        )
    return population


def proposal(points: Array, rng: np.random.Generator, modes: Mixture | None = None) -> Mixture:
    """A mixture that follows `points`, and any `modes`, with heavier tails and more weight on its thin parts."""
    size, p = points.shape
    # A mixture with too many numbers in it learns the points by heart, and moves built on it draw them inward.
    fitted = fit_mixture(points[:: max(1, size // 2000)], int(np.clip(size // (5 * p * p + 20), 1, 8)), rng)
    mixture = replace(fitted, weights=fitted.weights**0.7 / (fitted.weights**0.7).sum(), dof=6.0 + p)
    # The fitted components are each narrower than the whole, and could not reach a tail that the points have missed.
    wide = Mixture(np.ones(1), points.mean(0)[None], spread(points)[None] * (1 + 1.5 / p**0.5))
    mixture = mixture.blended(wide, 0.15)
    return mixture if modes is None else mixture.blended(modes, 0.2)


def temper(
    target: Target,
    size: int,
    rng: np.random.Generator,
    effort: Effort,
    guess: Mixture | None = None,
    fresh_share: float = 0.2,
    modes: Mixture | None = None,
) -> Population:
    """`size` draws from the posterior. With a `guess` at it, only `fresh_share` of them start from the prior.

    That is quick, but a guess cannot follow a curved ridge to its ends, and the draws then fall short of them too.
    `modes` only serves the moves, so it finds needles without that cost.
    """
    path = _Path(target, guess, fresh_share)
    population, power, log_evidence = _possible(path.start(size, rng)), 0.0, 0.0
    for stage in range(MOST_STAGES):
        log_incremental_weight = path.log_incremental_weight(population)
        step = _longest_step(log_incremental_weight, 1 - power, effort.kept) if stage < MOST_STAGES - 1 else 1 - power
        power = 1.0 if step == 1 - power else power + step
        log_evidence += special.logsumexp(step * log_incremental_weight) - np.log(size)
        population = population[resample(special.softmax(step * log_incremental_weight), size, rng)]
        autocorrelation = effort.final_autocorrelation if power == 1 else effort.autocorrelation
        population = _move(path, population, power, autocorrelation, effort, rng, modes=modes)
        if power == 1:
            break
    return replace(population, log_evidence=log_evidence, mixed=population.mixed and stage < MOST_STAGES - 1)


def reweight_and_move(
    target: Target, population: Population, rng: np.random.Generator, effort: Effort, modes: Mixture | None = None
) -> Population | None:
    """A sample of a posterior like this one, reweighted and moved. None if they are too unlike for one step."""
    there, size = evaluated(target, population.points), len(population.points)
    log_incremental_weight = there.log_likelihood - population.log_likelihood
    if not np.isfinite(log_incremental_weight).any() or _longest_step(log_incremental_weight, 1.0, effort.kept) < 1:
        return None
    kept = there[resample(special.softmax(log_incremental_weight), size, rng)]
    return _move(_Path(target), kept, 1.0, effort.final_autocorrelation, effort, rng, modes=modes)


def renew(
    target: Target, population: Population, size: int, rng: np.random.Generator, autocorrelation: float = 0.2
) -> Population:
    """`size` new draws, from a population that is already at the posterior."""
    have = len(population.points)
    start = population[np.concatenate([rng.permutation(have) for _ in range(-(-size // have))])[:size]]
    return _move(_Path(target), start, 1.0, autocorrelation, THOROUGH, rng, guide=population.points)


def resample(weights: Array, n: int, rng: np.random.Generator) -> Index:
    """Systematic resampling, shuffled."""
    edges = np.cumsum(weights)
    return rng.permutation(np.searchsorted(edges, (np.arange(n) + 1 - rng.random()) / n * edges[-1]))


def _longest_step(log_incremental_weight: Array, most: float, kept: float) -> float:
    finite = log_incremental_weight[np.isfinite(log_incremental_weight)]
    finite = finite - finite.max()

    def spare(log_step: float) -> float:
        weights = np.exp(np.exp(log_step) * finite)
        return weights.sum() ** 2 / (weights @ weights) - kept * len(finite)

    if spare(np.log(most)) >= 0:
        return most
    return float(np.exp(optimize.brentq(spare, np.log(0.01 / -finite.min()), np.log(most), xtol=1e-2)))


def _move(
    path: _Path,
    population: Population,
    power: float,
    autocorrelation: float,
    effort: Effort,
    rng: np.random.Generator,
    guide: Array | None = None,
    modes: Mixture | None = None,
) -> Population:
    """Metropolis–Hastings moves of two kinds, each given its share by how well it does.

    Independent draws from a mixture fitted to the population cross between modes, and decorrelate in one step where
    they are accepted. Differential evolution (ter Braak 2006) follows ridges that the mixture cannot.
    """
    given, guide = guide is not None, population.points if guide is None else guide
    size, mixture = len(population.points), proposal(guide, rng, modes)
    points, log_prior, log_likelihood = (
        population.points.copy(),
        population.log_prior.copy(),
        population.log_likelihood.copy(),
    )
    height, share = path.log_density(population, power), 0.9
    left, autocorrelation_of, proposed = np.inf, _autocorrelation(guide), mixture.log_density(points)
    for move in range(effort.most_moves):
        jump = rng.random(size) < share
        gap = guide[rng.integers(len(guide), size=size)] - guide[rng.integers(len(guide), size=size)]
        walked = points + gap * 10 ** rng.uniform(-1.3, 0, (size, 1))
        trial = evaluated(path.target, np.where(jump[:, None], mixture.draw(size, rng), walked))
        trial_height = path.log_density(trial, power)
        trial_proposed = mixture.log_density(trial.points)
        odds = trial_height - height + jump * (proposed - trial_proposed)
        take = -rng.exponential(size=size) < odds
        rise = np.where(take, trial_height, height) - height
        points[take], height[take], proposed[take] = trial.points[take], trial_height[take], trial_proposed[take]
        log_prior[take], log_likelihood[take] = trial.log_prior[take], trial.log_likelihood[take]
        share = float(np.clip(4 * (take & jump).sum() / max(jump.sum(), 1), 0.3, 0.9))
        left = autocorrelation_of(points - population.points)
        # Particles that still climb or sink on average have not arrived, however well they have forgotten their start.
        if abs(rise.sum()) > 2.5 * np.linalg.norm(rise) and not given and move + 1 < effort.most_moves:
            guide, mixture, autocorrelation_of = points.copy(), proposal(points, rng, modes), _autocorrelation(points)
            proposed = mixture.log_density(points)
        elif left <= autocorrelation:
            break
    return replace(
        population,
        points=points,
        log_prior=log_prior,
        log_likelihood=log_likelihood,
        mixed=left <= 0.5,
        autocorrelation=left,
    )


def _autocorrelation(guide: Array) -> Callable[[Array], float]:
    """From how far particles have moved, about their correlation with where they were, in the worst coordinate.

    Jumps are capped, so that a few far-flung particles cannot pass for the mixing of all, or hold it up.
    """
    whitener = np.linalg.inv(spread(guide))

    def size(jumps: Array) -> Array:
        return np.minimum((whitener @ jumps.T) ** 2, 4.0).mean(1)

    apart = np.maximum(size(guide - np.roll(guide, 1, 0)), 1e-300)
    return lambda jumps: float((1 - size(jumps) / apart).max())
