"""Steering the first design: toward the user's guesses, and away from where the simulator fails."""

from __future__ import annotations

import numpy as np

from seqdesign.design.hypercube import farthest
from seqdesign.numerics.arrays import Array, distinct_rows
from seqdesign.simulator.design_space import DesignSpace
from seqdesign.surrogate.failures import Failures

NEAR_A_GUESS = 0.1  # how far the first design reaches from a guess, as a share of each parameter's range
CANDIDATES = 1000


def steered(
    points: Array, space: DesignSpace, guesses: Array, failures: Failures, made: Array, rng: np.random.Generator
) -> Array:
    """The points (n, d + p) of a first design, with other values of θ if there is reason for that.

    Given `guesses` (k, p), they lie about those. Otherwise, once failures mark a region, they lie about the runs that
    worked. Either way they are as far apart as they can be without coming near a failure.
    """
    prior, unit = space.parameters, space.parameters.scale.to_unit
    avoiding = len(failures.regional) and len(failures.succeeded)
    if not len(guesses) and not avoiding:
        return points
    anchors = rng.choice(unit(guesses if len(guesses) else space.theta(failures.succeeded)), CANDIDATES)
    if len(guesses):
        steps = NEAR_A_GUESS * rng.uniform(-1, 1, anchors.shape)
    else:
        steps = unit(prior.draw(CANDIDATES, rng)) - anchors
    theta = prior.interior_at(anchors + steps * (rng.random((CANDIDATES, 1)) if len(failures.failed) else 1.0))
    theta = theta[prior.feasible(theta) & failures.safe(theta, by_chance_too=True)]
    distinct, which = distinct_rows(space.theta(points))
    if len(np.unique(theta, axis=0)) < len(distinct):
        return points
    points = points.copy()
    space.theta(points)[:] = theta[farthest(unit(theta), unit(space.theta(made)), len(distinct))][which]
    return points
