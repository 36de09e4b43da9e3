"""Where the posterior may be wrong because the emulator has not looked there.

Two things spoil a posterior that seems settled: a thousandth of its mass straying far out where the emulator is
vague, and a second mode that an overconfident emulator rules out. Draws from the posterior see neither. So this
samples a density made to find them: the likelihood as it would be if the emulator's errors were several times what
it says, kept only where the emulator is unsure. Draws lean toward places far from the bulk, where a little mass moves
a variance most.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from seqdesign.calibration.likelihood import UnitPosterior, fit_of
from seqdesign.calibration.sigma import noise_ratio
from seqdesign.calibration.smc import ROUGH, Population, proposal, temper
from seqdesign.calibration.source import Emulated
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.mixture import whiten
from seqdesign.problem.failures import Failures

SCEPTICISM = 3.0  # the emulator's errors may be this many times its standard deviations
PARTICLES = 250
# An unexplored part of the prior is taken to hold this many times its share of the posterior.
CHANCE = 3.0


@dataclass(frozen=True)
class Doubt:
    points: Array  # (N, p), in unit coordinates
    weight: float  # the mass that could be there, relative to the posterior's


@dataclass(frozen=True)
class Reachable(UnitPosterior):
    """The posterior where runs can be made. Elsewhere it is only very unlikely, so a sampler can always start."""

    source: Emulated
    failures: Failures

    def log_likelihood(self, u: Array) -> Array:
        return super().log_likelihood(u) + self.log_access(u)

    def log_access(self, u: Array) -> Array:
        return -1e4 * self.failures.at(self.natural(u))


@dataclass(frozen=True)
class _Doubtful(Reachable):
    bulk: Array

    def log_likelihood(self, u: Array) -> Array:
        fit = fit_of(self.source, self.natural(u), SCEPTICISM)
        unsure = -np.log1p(np.clip(fit.hidden, 1e-100, 1e100) ** -2.0)
        return fit.log_likelihood + unsure + self.log_reach(u) + self.log_access(u)

    def log_reach(self, u: Array) -> Array:
        p = len(self.source.problem.parameters)
        return np.log1p((whiten(u[:, :p], self.bulk[:, :p]) ** 2).mean(1)) / 2


def doubt(
    source: Emulated, posterior: Population, failures: Failures, rng: np.random.Generator, earlier: Array | None = None
) -> Doubt:
    """The doubt about `posterior`. `earlier` holds places that were in doubt before."""
    bulk = posterior.points
    # The bulk's own fringe, and what was in doubt before, are the likeliest places; the prior's share finds the rest.
    guess = bulk + (bulk - bulk[rng.permutation(len(bulk))]) * rng.uniform(0, 1.5, (len(bulk), 1))
    if earlier is not None:
        guess = np.vstack([guess[: len(earlier) // 2], earlier])
    target = _Doubtful(source, failures, bulk)
    found = temper(target, PARTICLES, rng, ROUGH, proposal(guess, rng), fresh_share=0.5)
    weight = np.exp(min(found.log_evidence - posterior.log_evidence, 50.0))
    return Doubt(found.points, float(weight * np.exp(-target.log_reach(found.points)).mean()))


def unexplored(source: Emulated, posterior: Population, failures: Failures, rng: np.random.Generator) -> Doubt:
    """The share of the prior where the emulator is too vague to say whether the measurements fit.

    By the emulator's own odds a fit there is a long shot, so `doubt` passes it by. But it knows nothing of symmetry or
    aliasing, which make second modes far likelier than chance.
    """
    target, problem = UnitPosterior(source), source.problem
    u, p = posterior.points[rng.integers(len(posterior.points), size=2 * PARTICLES)], len(problem.parameters)
    u[:, :p] = target.draw_prior(len(u), rng)[:, :p]
    bulk, there = fit_of(source, target.natural(posterior.points[:50])), fit_of(source, target.natural(u))
    n, usual = sum(len(measured.mean) for measured in problem.field.outputs.values()), np.median(bulk.squares)
    # Noise that is inferred swells to cover any misfit, so there the sign of one is noise as large as the signal.
    outputs, particles = problem.field.outputs.items(), target.natural(posterior.points)
    swollen = any(
        not m.known and np.median(noise_ratio(problem, y, particles)) * m.noise > m.spread / 2 for y, m in outputs
    )
    if usual > 9 * n or swollen or source.emulator.contrast < 3:
        # Nothing fits yet, or nothing makes much difference: the answer may well lie between the runs.
        gaps = cdist(u[:, :p], problem.prior.scale.to_unit(problem.theta(source.emulator.runs.points))).min(1)
        gaps[failures.at(target.natural(u))] = 0
        return Doubt(u[np.argsort(-gaps)[: len(u) // 20]], 1.0)
    vague = (there.hidden > 1) & (there.squares < usual + stats.chi2.isf(0.01, min(n, 10)))
    vague &= ~failures.at(target.natural(u))
    return Doubt(u[vague], float(CHANCE * vague.mean()))


def long_shots(source: Emulated, posterior: Population, rng: np.random.Generator) -> Array:
    """Particles that the emulator rules out without being sure of them, and that would fit best if it were far wrong.

    An emulator that has seen too few runs to notice a fast variation is confidently wrong between them.
    """
    target, p = UnitPosterior(source), len(source.problem.parameters)
    u = posterior.points[rng.integers(len(posterior.points), size=PARTICLES)]
    u[:, :p] = target.draw_prior(len(u), rng)[:, :p]
    fit = fit_of(source, target.natural(u), SCEPTICISM**2)
    unsure = np.flatnonzero(fit.hidden > 0.1)
    return target.natural(u[unsure[np.argsort(fit.squares[unsure])[: PARTICLES // 20]]])
