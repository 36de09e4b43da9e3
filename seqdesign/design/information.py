"""The information that a run gives about the simulator where some particles lie."""

from __future__ import annotations

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor
from seqdesign.surrogate.emulated import Emulated


class Information(AcquisitionFunction):
    """gain(c) = −½ E_θ log(1 − kᵀ(V(θ) + TΣ)⁻¹k / v(c)), in nats, summed over a run's independent components.

    It is the mutual information between the run at c and noisy measurements of the simulator at θ, averaged over
    `particles`. It needs no outcome, so a pending run counts through its location alone.
    """

    def __init__(self, surrogate: Emulated, particles: Array, temperature: float = 1.0) -> None:
        super().__init__(model=surrogate.emulators[0].emulator.model)  # BoTorch wants one, but it is not used
        theta, errors = tensor(surrogate.observations.theta(particles)), surrogate.errors(particles)
        self._gains = [view.gain(theta, errors[name], temperature) for name, view in surrogate.compact.items()]

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """The gain (...) of single runs X (..., 1, d + p)."""
        points = X.reshape(-1, X.shape[-1]).to(torch.float64)
        return torch.stack([gain(points) for gain in self._gains]).sum(0).reshape(X.shape[:-2])
