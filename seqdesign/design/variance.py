"""The criterion without field data: the run that most reduces the emulator's variance over the input distribution."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.utils.transforms import t_batch_mode_transform
from scipy.stats import qmc
from torch import Tensor

from seqdesign.design.first import from_cube
from seqdesign.design.search import refined, worth_of
from seqdesign.design.state import DesignState
from seqdesign.emulator.emulator import Emulator
from seqdesign.gp.sites import Sites
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import chunks, tensor
from seqdesign.simulator.design_space import DesignSpace
from seqdesign.surrogate.failures import Failures


class VarianceReduction(AcquisitionFunction):
    """E_x[cov(x, c)² / v(c)], by how much a run at c lowers the variance at the `reference` points x (Cohn 1996).

    It is summed along a curve, and over the outputs, each in units of its own variance over those points.
    """

    def __init__(self, emulator: Emulator, reference: Array) -> None:
        super().__init__(model=emulator.model)
        self._scale, self._parts, u = emulator.scale, [], tensor(emulator.scale.embed(reference))
        for response in emulator.responses.values():
            process, basis = response.process, response.basis
            correlation = process.with_sites(Sites(u))
            values, slope = basis.linearised(process.mean_at(u) @ basis.loadings.T)
            squares = (torch.ones_like(values) if slope is None else slope.square()) @ basis.loadings.square()
            weights = squares * process.variance / (values.var(0).sum() + basis.resolution.square().sum())
            by_kernel = weights.new_zeros(len(correlation), len(u)).index_add_(0, process.group, weights.T) / len(u)
            self._parts.append((process, process.kernel.features(u), process.explained(correlation), by_kernel))

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """The reduction (...) by single runs X (..., 1, d + p)."""
        u = self._scale.embed(X.reshape(-1, X.shape[-1]).to(torch.float64), torch)
        size = max(weights.numel() for *_, weights in self._parts)
        return torch.cat([self._at(piece) for piece in chunks(u, size)]).reshape(X.shape[:-2])

    def _at(self, u: Tensor) -> Tensor:
        total = u.new_zeros(len(u))
        for process, features, explained, weights in self._parts:
            theirs = process.explained(process.with_sites(Sites(u)))
            link = process.kernel.between(features, process.kernel.features(u)) - explained @ theirs.mT
            total = total + ((weights[:, None] @ link.square())[:, 0] / process.unexplained(u, theirs)).sum(0)
        return total


def reference_points(space: DesignSpace, failures: Failures, n: int, rng: np.random.Generator) -> Array:
    """About n points from the inputs' distribution, where the simulator works: uniform inputs, and the priors."""
    points = from_cube(space, qmc.Sobol(len(space.arguments), rng=rng).random(n))
    works = ~failures.at_points(points)
    return points[works] if works.sum() >= 8 else points


def choose(state: DesignState) -> Array:
    """The best of many candidates, then of ever smaller steps from the best so far."""
    space, rng = state.space, state.rng
    score = VarianceReduction(state.surrogate.shared.emulator, reference_points(space, state.failures, 1024, rng))

    def near(step: float, leaders: Array) -> Array:
        return rng.normal(np.repeat(leaders, 16, 0), step).clip(1e-4, 1 - 1e-4)

    cube, steps = qmc.Sobol(len(space.arguments), rng=rng).random(256), [partial(near, 0.15), partial(near, 0.05)]
    return from_cube(space, refined(lambda rows: worth_of(score, state, from_cube(space, rows)), cube, steps)[0][:1])
