"""The default criterion: the run that tells most about the simulator where the posterior lives."""

from __future__ import annotations

from dataclasses import replace

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from seqdesign.calibration.sigma import sigma
from seqdesign.design.search import best_point
from seqdesign.design.state import DesignState
from seqdesign.emulator.field import FieldEmulator
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor

SUPPORT = 32  # particles in the average


class Information(AcquisitionFunction):
    """gain(c) = −½ E_θ log(1 − kᵀ(V(θ) + Σ)⁻¹k / v(c)), in nats, summed over a run's independent components.

    It is the mutual information between the run at c and noisy measurements of the simulator at θ, averaged over
    `particles`. It needs no outcome, so a pending run counts through its location alone.
    """

    def __init__(self, field: FieldEmulator, particles: Array) -> None:
        super().__init__(model=field.emulator.model)
        theta = tensor(particles[:, : len(field.problem.parameters)])
        self._shrinkages = [
            view.shrinkage(theta, sigma(field.problem, name, particles)) for name, view in field.views.items()
        ]

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """The gain (...) of single runs X (..., 1, d + p)."""
        points = X.reshape(-1, X.shape[-1]).to(torch.float64)
        shares = torch.cat([shrinkage(points) for shrinkage in self._shrinkages])
        return -0.5 * torch.log1p(-shares.clamp(0, 1 - 1e-12)).sum(0).mean(0).reshape(X.shape[:-2])


def choose(state: DesignState) -> Array:
    """The run of greatest gain: over the posterior, or over what is in doubt."""
    if state.doubtful is not None:
        state = replace(state, particles=state.doubtful)
    support = state.rng.permutation(state.particles)[: SUPPORT // (1 + state.field.dear)]
    return best_point(Information(state.field, support), state, extra=support[:, : len(state.problem.parameters)])
