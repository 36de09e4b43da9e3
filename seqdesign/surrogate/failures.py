"""Where the simulator fails, learnt from the runs that did.

Failures either fall by chance, or fill a region. Three tests for a region are tried in turn: a limit in one argument,
a separating plane, and clustering. The region is then where the nearest run is such a failure. Beyond a limit or a
plane, distance is measured mostly across it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from seqdesign.numerics.arrays import Array, Mask
from seqdesign.simulator.design_space import DesignSpace

ASIDE = 0.03  # the weight of the other directions, in a metric that follows one
NEIGHBOURS = 4
REACH = 0.6  # of a success's trust region, as a share of its distance from the nearest failure
FEWEST = 3  # failures that can make a region by lying together
# A direction is believed when chance would separate the failures as well along any of those tried less often than this.
COINCIDENCE = 0.02


@dataclass(frozen=True)
class Failures:
    space: DesignSpace
    failed: Array  # the points (F, d + p) of the runs that failed
    succeeded: Array

    @classmethod
    def at_level(cls, space: DesignSpace, failed: Array, succeeded: Array, level: int) -> Failures:
        """From the runs at one fidelity level alone, since a coarse mesh may fail where a fine one does not."""
        return cls(space, failed[space.level_of(failed) == level], succeeded[space.level_of(succeeded) == level])

    def at(self, particles: Array) -> Mask:
        """For each row, which begins with θ in the user's units: whether the simulator fails there."""
        bad, good = self._distances(particles)
        return bad < good

    def near(self, particles: Array) -> Mask:
        """Whether each is in that region, or borders on it: under three times as far from a failure as from a
        success."""
        bad, good = self._distances(particles)
        return bad < 3 * good

    def safe(self, theta: Array, by_chance_too: bool = False) -> Mask:
        """Whether each θ lies in a success's trust region, which reaches part of the way to the nearest failure.

        Usually only the failures of a region count.
        """
        failed, unit = self.failed if by_chance_too else self._in_theta[0], self.space.parameters.scale.to_unit
        if not len(failed) or not len(self.succeeded):
            return np.ones(len(theta), bool)
        good, bad = (unit(self.space.theta(points)) for points in (self.succeeded, failed))
        return np.logical_or.reduce(cdist(unit(theta), good) <= REACH * cdist(good, bad).min(1), axis=1)

    def at_points(self, points: Array) -> Mask:
        """The same as `at` for whole points (N, d + p), which may also fail for their inputs."""
        return self.at(self.space.theta(points)) | self._beyond_inputs(points)

    def of_inputs_alone(self) -> Failures:
        """Without the failures that are put down to θ."""
        return replace(self, failed=self.failed[self._beyond_inputs(self.failed)])

    def avoided(self, particles: Array) -> Array:
        """The rows where it does not fail, unless hardly any are left."""
        kept = particles[~self.at(particles)]
        return kept if len(kept) >= 8 else particles

    @cached_property
    def regional(self) -> Array:
        """The failed points that are not put down to chance."""
        return np.vstack([self._in_theta[0], self.failed[self._beyond_inputs(self.failed)]])

    @property
    def described(self) -> str:
        """A clause for after "runs failed"."""
        limits = [limit for limit in (self._input_limit, self._theta_limit) if limit is not None]
        clauses = [
            f'"{self.space.arguments[j]}" is {"above" if side > 0 else "below"} about {at:.3g}'
            for j, side, at in limits
        ]
        return f", mostly where {' or '.join(clauses)}" if clauses else ", in part of the parameters' range"

    def _distances(self, particles: Array) -> tuple[Array, Array]:
        """To the nearest regional failure, and to the nearest success."""
        failed, metric = self._in_theta
        if not len(failed):
            return np.full(len(particles), np.inf), np.zeros(len(particles))
        space, unit = self.space, self.space.parameters.scale.to_unit
        u = unit(particles[:, : len(metric)]) @ metric
        bad, good = (
            cdist(u, unit(space.theta(runs)) @ metric).min(1, initial=np.inf) for runs in (failed, self.succeeded)
        )
        return bad, good

    def _beyond_inputs(self, points: Array) -> Mask:
        if self._input_limit is None:
            return np.zeros(len(points), bool)
        j, side, at = self._input_limit
        return side * (points[:, j] - at) > 0

    @cached_property
    def _input_limit(self) -> tuple[int, int, float] | None:
        return self._limit(self.failed, range(len(self.space.inputs))[self.space.condition_columns])

    @cached_property
    def _theta_limit(self) -> tuple[int, int, float] | None:
        return self._limit(self._not_for_inputs, range(len(self.space.inputs), len(self.space.arguments)))

    @property
    def _not_for_inputs(self) -> Array:
        return self.failed[~self._beyond_inputs(self.failed)]

    def _limit(self, failed: Array, columns: range) -> tuple[int, int, float] | None:
        """The argument, the side and the value beyond which every run failed, if chance would hardly have done that."""
        best, found, successes = COINCIDENCE / (2 * len(self.space.arguments)), None, len(self.succeeded)
        for j, side in ((j, side) for j in columns for side in (1, -1) if len(failed) and successes):
            edge = (side * self.succeeded[:, j]).max()
            beyond = side * failed[:, j][side * failed[:, j] > edge]
            chance = math.comb(len(failed), len(beyond)) / math.comb(len(failed) + successes, len(beyond))
            if chance < best and len(beyond) > 1:
                best, found = chance, (j, side, side * (edge + beyond.min()) / 2)
        return found

    @cached_property
    def _in_theta(self) -> tuple[Array, Array]:
        """The failed points that make a region in θ, and the matrix that takes unit θ to where distances are
        measured."""
        space, failed, metric = self.space, self._not_for_inputs, np.eye(len(self.space.parameters.names))
        # If most runs fail, it is the successes that make a region, and the tests below have no power.
        if not len(failed) or len(self.succeeded) < max(2, len(failed)):
            return failed[: len(failed) * (len(failed) >= FEWEST)], metric
        bad, good = (space.parameters.scale.to_unit(space.theta(points)) for points in (failed, self.succeeded))
        direction = None
        if self._theta_limit is not None:
            direction = self._theta_limit[1] * metric[self._theta_limit[0] - len(space.inputs)]
        slanted = _separating(bad, good)
        if slanted is not None and (direction is None or (bad @ direction).min() <= (good @ direction).max()):
            direction = slanted
        beyond = np.zeros(len(bad), bool) if direction is None else bad @ direction > (good @ direction).max()
        if direction is not None and beyond.all():
            return failed, ASIDE * metric + np.outer(direction, direction)
        return failed[beyond | _clustered(bad, good)], metric


def _separating(bad: Array, good: Array) -> Array | None:
    """The normal of a plane with every failure on its far side, if there is one and chance would hardly give one."""
    (size, p), n = bad.shape, len(bad) + len(good)
    # Cover (1965) counts the ways in which a plane can divide n points.
    if 2 * sum(math.comb(n - 1, k) for k in range(p + 1)) > COINCIDENCE * n * math.comb(n, size):
        return None
    from sklearn.linear_model import LogisticRegression  # it takes half a second to import, and is seldom needed

    # All but unpenalised, so that it separates them if any plane does.
    x, model = np.vstack([bad, good]) - good.mean(0), LogisticRegression(C=1e6, tol=1e-10, max_iter=2000)
    normal = model.fit(x, np.arange(n) < size).coef_[0]
    return normal / np.linalg.norm(normal) if (bad @ normal).min() > (good @ normal).max() else None


def _clustered(bad: Array, good: Array) -> Mask:
    """Which failures may mark a region. If as a whole they are no more bunched than chance makes them, none does."""
    every, size = np.vstack([bad, good]), len(bad)
    distances = cdist(bad, every)
    distances[np.arange(size), np.arange(size)] = np.inf
    neighbours = np.argsort(distances, axis=1)[:, : min(NEIGHBOURS, len(every) - 1)] < size
    if size < 4 or len(every) < 12:
        return np.logical_and(neighbours[:, :2].any(1), size >= FEWEST)
    share = (size - 1) / (len(every) - 1)
    excess = (neighbours.mean() - share) / math.sqrt(2 * share * (1 - share) / neighbours.size)
    return neighbours.any(1) & (excess > 1)
