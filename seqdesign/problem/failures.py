"""Where the simulator is taken to fail: at the parameter values whose nearest run did."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from seqdesign.numerics.arrays import Array
from seqdesign.problem.problem import Problem


@dataclass(frozen=True)
class Failures:
    problem: Problem
    failed: Array  # the points (F, d + p) of the runs that failed
    succeeded: Array

    def at(self, particles: Array) -> NDArray[np.bool_]:
        """For each row, which begins with θ in the user's units."""
        if not len(self.failed):
            return np.zeros(len(particles), bool)
        problem, unit = self.problem, self.problem.prior.scale.to_unit
        u = unit(particles[:, : len(problem.parameters)])
        bad, good = (cdist(u, unit(problem.theta(points))).min(1) for points in (self.failed, self.succeeded))
        return bad < good

    def avoided(self, particles: Array) -> Array:
        """The rows where it does not fail, unless hardly any are left."""
        kept = particles[~self.at(particles)]
        return kept if len(kept) >= 8 else particles
