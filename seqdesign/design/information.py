"""The default criterion: the run that tells most about the simulator where the posterior lives."""

from __future__ import annotations

from dataclasses import replace

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from seqdesign.design import descent, restarts
from seqdesign.design.levels import Levels
from seqdesign.design.search import admissible, best_point
from seqdesign.design.state import DesignState
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor
from seqdesign.surrogate.emulated import FieldEmulator

FEW = 32  # particles in the average, where each is costly


class Information(AcquisitionFunction):
    """gain(c) = −½ E_θ log(1 − kᵀ(V(θ) + Σ)⁻¹k / v(c)), in nats, summed over a run's independent components.

    It is the mutual information between the run at c and noisy measurements of the simulator at θ, averaged over
    `particles`. It needs no outcome, so a pending run counts through its location alone.
    """

    def __init__(self, field: FieldEmulator, particles: Array, temperature: float = 1.0) -> None:
        super().__init__(model=field.emulator.model)
        theta, instruments = tensor(field.problem.parameters_of(particles)), field.instruments(particles)
        self._shrinkages = [view.shrinkage(theta, instruments[y], temperature) for y, view in field.compact.items()]

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """The gain (...) of single runs X (..., 1, d + p)."""
        points = X.reshape(-1, X.shape[-1]).to(torch.float64)
        shares = torch.cat([shrinkage(points) for shrinkage in self._shrinkages])
        return -0.5 * torch.log1p(-shares.clamp(0, 1 - 1e-12)).sum(0).mean(0).reshape(X.shape[:-2])


def choose(state: DesignState) -> Array:
    """A step downhill while there is a good one; then the run of greatest gain, over the particles it is to serve."""
    aim, field = state.aim, state.field
    if state.levels is not None and (twin := state.levels.twin(field, state.made)) is not None:
        return twin
    if aim.distrust is not None and (again := restarts.step(state)) is not None:
        return again
    if aim.distrust is not None and (downhill := descent.step(state, aim.distrust)) is not None:
        return downhill if state.levels is None else _at_the_best_level(state, state.levels, downhill)
    # One condition and independent noise leave no matrix to factorise for each particle.
    support = aim.support[
        : None if field.fitted_to.whole and not state.problem.errors.biased else FEW // (1 + field.costly)
    ]
    around = replace(state, aim=replace(aim, particles=support)) if aim.elsewhere else state
    return best_point(
        Information(field, support, aim.temperature),
        around,
        extra=state.problem.parameters_of(support),
        levels=state.levels,
    )


def _at_the_best_level(state: DesignState, levels: Levels, point: Array) -> Array:
    """The one that tells most, for its cost, of the last level at that very point."""
    particle, points = state.field.fitted_to.typical[None].copy(), levels.variants(point)
    state.problem.parameters_of(particle)[:] = state.problem.theta(point)
    return points[admissible(levels.per_cost(Information(state.field, particle)), state, points).argmax()]
