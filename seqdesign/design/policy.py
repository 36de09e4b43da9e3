"""The default criterion: how a calibration chooses its next runs.

It is the same for one experiment or many, and for points or curves. (`exploration` adds the runs that look for other
fits.)

1. While a better fit is likely, take a step downhill (`descent`). That gives a value of θ.
2. Otherwise take particles from the posterior; or, once the emulator is accurate enough there, from its fringe.
3. For each emulator, find the run with the most information for its cost: at that θ, or about those particles.
4. Make the best of these runs, and each other one that is nearly as good.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from seqdesign.calibration.tempering import VAGUE, TemperedSample
from seqdesign.design import descent
from seqdesign.design.information import Information
from seqdesign.design.search import best_point, worth_of
from seqdesign.design.state import DesignState, Knowledge
from seqdesign.numerics.arrays import Array

SUPPORT = 96  # particles that a run is chosen to tell about
FEW = 32  # of those, if each needs a matrix to be factorised
NEARLY_AS_GOOD = 0.5  # a share of the best run's gain
# To confirm the posterior, each draw is pushed away from another by this share of the gap between them. That makes the
# sample 1.6 times as wide. A tail that the emulator wrongly cuts off holds no draws, and so could not ask for a run.
FRINGE = 0.5


def choose(state: DesignState) -> Array:
    """The next runs (1 or more, d + p), with at most one for each emulator."""
    assert state.knowledge is not None
    sample, misfits = state.knowledge.sample, state.knowledge.misfits
    theta = descent.step(state, misfits, sample.overconfidence) if _better_fit_is_likely(state.knowledge) else None
    if theta is not None and len(points := runs_at(theta, state)):
        return points
    support = _support(sample, state.rng, FRINGE if sample.error < sample.tolerance else 0.0)
    # A vague posterior reaches far into where the simulator may fail. A sharper one must be followed to its ends.
    return runs_about(support, replace(state, cautious=sample.widening > VAGUE), sample.target.temperature)


def _better_fit_is_likely(known: Knowledge) -> bool:
    """Whether the emulator is vague, or nine tenths of the posterior fits better than any θ that has been run.

    A conditional posterior over many conditions already lies wherever a better fit is possible, so it needs no descent.
    """
    sample = known.sample
    if sample.target.conditional and not sample.target.surrogate.by_single_conditions:
        return False
    return sample.widening > VAGUE or known.misfits.expected.min() > np.quantile(sample.fit.squares, 0.9)


def _support(sample: TemperedSample, rng: np.random.Generator, push: float) -> Array:
    """Particles of the posterior, each pushed away from another of its mode by the share `push` of their gap."""
    points, parameters, theta_of = sample.population.points, sample.target.parameters, sample.target.observations.theta
    pairs = np.hstack([[rows, rng.permutation(rows)] for rows in sample.modes])
    u, others = points[rng.choice(pairs, SUPPORT, axis=1)]
    moved = theta_of(u) + theta_of(u - others) * push
    theta_of(u)[:] = np.clip(moved, *parameters.scale.to_unit(parameters.inner))
    return sample.target.natural(u)


def runs_at(theta: Array, state: DesignState) -> Array:
    """The conditions and levels at which to run one θ: those that tell most about the simulator there."""
    surrogate, particle = state.surrogate, state.surrogate.typical[None].copy()
    surrogate.observations.theta(particle)[:] = theta
    points = state.levels.variants(state.space.at_every_condition(theta[None]))
    gains = worth_of(Information(surrogate, particle), state, points)
    best = [np.where(one.group.holds(points), gains, -np.inf).argmax() for one in surrogate.emulators]
    return _nearly_as_good([(points[i], gains[i]) for i in dict.fromkeys(best) if gains[i] > 0])


def runs_about(particles: Array, state: DesignState, temperature: float | None = None) -> Array:
    """The runs that tell most about the simulator at these particles.

    If they are of the posterior, give its `temperature`. Otherwise they take its place as the source of candidates.
    """
    surrogate, space = state.surrogate, state.space
    factorises = not surrogate.by_single_conditions or surrogate.observations.has_discrepancy
    support = particles[: FEW // (1 + surrogate.costly) if factorises else None]
    score = Information(surrogate, support, temperature or 1.0)
    theta = surrogate.observations.theta(support)
    state = state if temperature else replace(state, particles=support)
    spaces = [space.restricted(np.flatnonzero(one.group.holds(space.conditions))) for one in surrogate.emulators]
    return _nearly_as_good([best_point(score, state, one, theta) for one in spaces])


def _nearly_as_good(candidates: Sequence[tuple[Array, float]]) -> Array:
    """Of points with their gains, the best and those that come near it; from the best. There may be none."""
    ranked = sorted(candidates, key=lambda candidate: -candidate[1])
    others = [candidate for candidate in ranked[1:] if candidate[1] >= NEARLY_AS_GOOD * ranked[0][1]]
    return np.array([point for point, _ in ranked[:1] + others])
