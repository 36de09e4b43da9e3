"""How far the simulator is from the measurements at given values of θ, by the runs where there are any."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from seqdesign.numerics.arrays import Array, Mask, find_rows
from seqdesign.numerics.tensors import tensor
from seqdesign.observation.distribution import ErrorDistribution
from seqdesign.surrogate.emulated import Emulated
from seqdesign.surrogate.groups import at_locations


@dataclass(frozen=True)
class Misfits:
    """The field vector at T values of θ. It is a last-level run's own where there is one, and else the emulator's."""

    theta: Array  # (T, p)
    values: dict[str, Array]  # each output's field vector, (T, n)
    by_output: Array  # (outputs, T): rᵀΣ⁻¹r of those values
    unseen: Array  # (T,): tr Σ⁻¹V over the values that no run has given
    run: Mask  # (T,): whether a last-level run was made there

    @classmethod
    def at(cls, surrogate: Emulated, theta: Array, particle: Array) -> Misfits:
        """Σ is that of the particle."""
        space, runs = surrogate.space, surrogate.runs
        run_at = find_rows(space.at_every_condition(theta), runs.points).reshape(len(theta), -1)
        run_at = np.full_like(run_at, -1) if space.stochastic else run_at
        values, by_output, unseen = {}, [], np.zeros(len(theta))
        for name, view in surrogate.views.items():
            errors = ErrorDistribution(surrogate.observations, name, particle[None])
            run = run_at[:, view.measured.condition]
            found = np.take_along_axis(at_locations(surrogate.interface, runs, errors), run, 0)
            lacking = np.flatnonzero((run < 0).any(1))
            for rows in (
                surrogate.pieces(torch.tensor(lacking), view.rank * len(view.measured.mean)) if len(lacking) else ()
            ):
                some, (mean, covariance) = rows.numpy(), view.moments(tensor(theta)[rows])
                found[some] = np.where(run[some] < 0, mean.numpy(), found[some])
                misfit = errors.compare(tensor(found[some]))
                root = covariance.scaled(misfit.slope).root() * tensor(run[some] < 0)[..., None]
                unseen[some] += misfit.noise.whiten(root).square().sum((1, 2)).numpy()
            values[name] = found
            by_output.append(errors.compare(tensor(found)).squares.numpy())
        terms = np.nan_to_num([*by_output, unseen], nan=1e200, posinf=1e200)
        return cls(theta, values, terms[:-1], terms[-1], run_at.max(1) >= 0)

    @classmethod
    def of_the_runs(cls, surrogate: Emulated) -> Misfits:
        """At each θ that has been run, in the order of the runs, and under the typical particle."""
        theta = surrogate.space.theta(surrogate.runs.points)
        first = np.sort(np.unique(theta, axis=0, return_index=True)[1])
        return cls.at(surrogate, theta[first], surrogate.typical)

    @property
    def expected(self) -> Array:
        """The expected sum of squares (T,). Where every condition has been run, it is the one that was seen."""
        return self.by_output.sum(0) + self.unseen
