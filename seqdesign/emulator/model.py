"""The emulator as a BoTorch model.

It answers from the emulator's own dense factors, and reads none of GPyTorch's global settings: those would swap in
iterative solves, clamp small variances and add absolute jitter, and are shared between threads.
"""

from __future__ import annotations

from typing import Any

import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import RootLinearOperator
from torch import Tensor

from seqdesign.emulator.response import Response
from seqdesign.errors import InputError
from seqdesign.problem.scale import Scale


class EmulatorModel(Model):
    """Takes and gives the user's units. Differentiable in its input, so BoTorch's optimisers work on it."""

    def __init__(self, scale: Scale, responses: tuple[Response, ...]) -> None:
        super().__init__()
        self._scale, self._responses = scale, responses

    @property
    def num_outputs(self) -> int:
        return sum(len(response.basis.centre) for response in self._responses)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> GPyTorchPosterior:
        """The joint distribution of runs at X (..., q, D).

        Any noise of the simulator's own is in it, so ``observation_noise=True`` adds nothing; a tensor adds those
        variances.
        """
        if X.ndim < 2 or X.shape[-1] != len(self._scale.width):
            raise InputError(f"X has shape {tuple(X.shape)}; the model takes (..., points, {len(self._scale.width)}).")
        u = self._scale.embed(X.to(torch.float64), torch).reshape(-1, *X.shape[-2:])
        means, factors = zip(*(response.factorised(u) for response in self._responses), strict=True)
        # Outputs are independent, so each has standard normals of its own.
        ends = torch.tensor([factor.shape[-1] for factor in factors]).cumsum(0).tolist()
        padded = [
            torch.nn.functional.pad(factor, (end - factor.shape[-1], ends[-1] - end))
            for factor, end in zip(factors, ends, strict=True)
        ]
        mean, factor = torch.cat(means, -1), torch.cat(padded, -2)
        if output_indices is not None:
            mean, factor = mean[..., output_indices], factor[..., output_indices, :]
        mean, factor = mean.reshape(*X.shape[:-1], -1), factor.reshape(*X.shape[:-2], -1, ends[-1])
        if isinstance(observation_noise, Tensor):
            noise = observation_noise.to(mean).expand(mean.shape).flatten(-2).sqrt()
            factor = torch.cat([factor, torch.diag_embed(noise)], -1)
        posterior = FactorPosterior(mean, factor)
        return posterior if posterior_transform is None else posterior_transform(posterior)


class FactorPosterior(GPyTorchPosterior):
    """mean (..., q, outputs) + factor (..., q · outputs, r) · ε, with no floor under its variance."""

    def __init__(self, mean: Tensor, factor: Tensor) -> None:
        self._factor, covariance = factor, RootLinearOperator(factor)
        if mean.shape[-1] == 1:
            super().__init__(MultivariateNormal(mean[..., 0], covariance))
        else:
            super().__init__(MultitaskMultivariateNormal(mean, covariance))

    @property
    def variance(self) -> Tensor:
        return self._factor.square().sum(-1).reshape(self.mean.shape)

    @property
    def base_sample_shape(self) -> torch.Size:
        return self._factor.shape[:-2] + self._factor.shape[-1:]

    @property
    def batch_range(self) -> tuple[int, int]:
        return 0, -1

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        shift = torch.einsum("...ir,s...r->s...i", self._factor, base_samples.reshape(-1, *self.base_sample_shape))
        return self.mean + shift.reshape(sample_shape + self.mean.shape)

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        shape = torch.Size([1] if sample_shape is None else sample_shape)
        return self.rsample_from_base_samples(shape, torch.randn(shape + self.base_sample_shape, dtype=torch.float64))
