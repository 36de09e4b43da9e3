"""The emulator as a BoTorch model.

It answers from the emulator's own dense factors, and reads none of GPyTorch's global settings: those would swap in
iterative solves, clamp small variances and add absolute jitter, and are shared between threads.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling.pathwise import SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import RootLinearOperator
from scipy.stats import qmc
from torch import Tensor

from seqdesign.emulator.response import Response
from seqdesign.errors import InputError
from seqdesign.gp.paths import Paths
from seqdesign.numerics.tensors import tensor
from seqdesign.parameters.scale import Scale

ANCHORS = 512  # simulated runs behind a drawn function


class EmulatorModel(Model):
    """Takes and gives the user's units. Differentiable in its input, so BoTorch's optimisers work on it.

    Its posterior is Gaussian, so an output on a log scale is linearised about its median.
    """

    def __init__(self, scale: Scale, responses: tuple[Response, ...], seen: Observations | None = None) -> None:
        super().__init__()
        self._scale, self._responses, self._seen = scale, responses, seen

    @property
    def num_outputs(self) -> int:
        return sum(len(response.basis.centre) for response in self._responses)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size() if self._seen is None else self._seen[1].shape[:-2]

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> GPyTorchPosterior:
        """The joint distribution of the simulator's mean response at X (..., q, D).

        ``observation_noise=True`` adds the scatter of its runs, and a tensor adds those variances instead.
        """
        if X.ndim < 2 or X.shape[-1] != len(self._scale.width):
            raise InputError(f"X has shape {tuple(X.shape)}; the model takes (..., points, {len(self._scale.width)}).")
        mean, factor = self._given_what_was_seen(X.to(torch.float64), observation_noise is True)
        if output_indices is not None:
            mean, factor = mean[..., output_indices], factor[..., output_indices, :]
        if isinstance(observation_noise, Tensor):
            factor = _with_noise(factor, observation_noise.to(mean))
        if type(posterior_transform) is ScalarizedPosteriorTransform:  # its own result would have a variance floor
            weights = posterior_transform.weights.to(mean)
            mean, factor = posterior_transform.evaluate(mean, X)[..., None], (weights @ factor)[..., None, :]
            posterior_transform = None
        posterior = FactorPosterior(mean, factor.flatten(-3, -2))
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> EmulatorModel:
        """Given runs at X (..., q, D) that returned Y (..., q, outputs), with the hyperparameters as they are.

        `noise` holds their variances; by default they scatter as the emulator's own runs do.
        """
        seen = X.to(torch.float64), Y.to(torch.float64), Y.new_full(Y.shape[-2:], np.nan) if noise is None else noise
        seen = seen[0], seen[1], seen[2].to(torch.float64).expand(*seen[2].shape[:-2], *Y.shape[-2:])
        if self._seen is not None:
            seen = tuple(_joined(*pair) for pair in zip(self._seen, seen, strict=True))  # type: ignore[assignment]
        return EmulatorModel(self._scale, self._responses, seen)

    def fantasize(self, X: Tensor, sampler: Any, observation_noise: Tensor | None = None, **_: Any) -> EmulatorModel:
        """A model for each of the sampler's draws of runs at X."""
        posterior = self.posterior(X, observation_noise=True if observation_noise is None else observation_noise)
        return self.condition_on_observations(X, sampler(posterior), observation_noise)

    def _given_what_was_seen(self, X: Tensor, noisy: bool) -> tuple[Tensor, Tensor]:
        """The mean (..., q, outputs), and a factor (..., q, outputs, r) of the covariance."""
        scattered = torch.full(X.shape[-2:-1], noisy)
        if self._seen is None:
            return self._factorised(X, scattered)
        (where, values, noise), n = self._seen, self._seen[0].shape[-2]
        own = noise.isnan().any(-1).reshape(-1, n).any(0)
        mean, factor = self._factorised(_joined(where, X), torch.cat([own, scattered]))
        theirs, ours = factor[..., :n, :, :], factor[..., n:, :, :]
        if not own.all():
            theirs = _with_noise(theirs, noise.nan_to_num(0.0))
            ours = torch.nn.functional.pad(ours, (0, theirs.shape[-1] - ours.shape[-1]))
        theirs, gap = theirs.flatten(-3, -2), (values - mean[..., :n, :]).flatten(-2)[..., None]
        # A curve's values repeat each other, so the inverse is a pseudo-inverse, of rows that are put on one scale.
        size = theirs.detach().norm(dim=-1, keepdim=True).clamp_min(1e-300)
        gain = ours @ torch.linalg.pinv(theirs / size, rtol=1e-9)[..., None, :, :]
        shift = (gain @ (gap / size)[..., None, :, :])[..., 0]
        return mean[..., n:, :] + shift, ours - gain @ (theirs / size)[..., None, :, :]

    def _factorised(self, X: Tensor, scattered: Tensor) -> tuple[Tensor, Tensor]:
        u = self._scale.embed(X, torch)
        sets = u.reshape(-1, *u.shape[-2:])
        means, factors = zip(*(response.factorised(sets, scattered) for response in self._responses), strict=True)
        # Outputs are independent, so each has standard normals of its own.
        ends = torch.tensor([factor.shape[-1] for factor in factors]).cumsum(0).tolist()
        padded = [
            torch.nn.functional.pad(factor, (end - factor.shape[-1], ends[-1] - end))
            for factor, end in zip(factors, ends, strict=True)
        ]
        return torch.cat(means, -1).reshape(*X.shape[:-1], -1), torch.cat(padded, -2).reshape(
            *X.shape[:-1], -1, ends[-1]
        )


Observations = tuple[Tensor, Tensor, Tensor]  # where, what, and with what variance: NaN for the emulator's own


def _joined(first: Tensor, second: Tensor) -> Tensor:
    """(..., n, any) and (..., n′, any), one after the other."""
    batch = torch.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    return torch.cat([part.expand(*batch, -1, -1) for part in (first, second)], -2)


def _with_noise(factor: Tensor, variance: Tensor) -> Tensor:
    """A factor (..., q, outputs, r), with further columns for independent noise."""
    factor, variance = torch.broadcast_tensors(factor, variance[..., None])
    columns = torch.diag_embed(variance[..., 0].flatten(-2).sqrt())
    return torch.cat([factor, columns.unflatten(-2, factor.shape[-3:-1])], -1)


class DrawnFunctions(SamplePath):
    """Functions drawn from the emulator, with BoTorch's shapes, and seeded by torch's generator as its own are."""

    def __init__(self, model: EmulatorModel, sample_shape: torch.Size) -> None:
        super().__init__()
        if model._seen is not None:
            raise InputError("Functions can be drawn from the emulator itself, but not from one that holds fantasies.")
        rng, scale, size = np.random.default_rng(int(torch.randint(2**62, ()))), model._scale, sample_shape.numel()
        cube = qmc.Sobol(len(scale.width), rng=rng).random(ANCHORS)
        anchors = tensor(
            scale.embed(
                np.where(scale.category_counts > 0, np.floor(cube * scale.category_counts), scale.from_unit(cube))
            )
        )
        self._scale, self._drawn = scale, []
        for response in model._responses:
            counts = np.bincount(rng.integers(len(response.members), size=size))
            members, gaussian = zip(response.members, counts, strict=False), response.basis.shift is not None
            self._drawn.append((response.basis, [Paths.drawn(m, anchors, n, rng, gaussian) for m, n in members if n]))
        shape = (*sample_shape, model.num_outputs) if model.num_outputs > 1 else sample_shape
        self._places = torch.arange(size * model.num_outputs).reshape(shape)

    def forward(self, x: Tensor) -> Tensor:
        """(..., n) at x (..., n, D). The axes of the draws, and then of any several outputs, broadcast against x's."""
        u = self._scale.embed(x.to(torch.float64), torch).flatten(0, -2)
        parts = [basis.values(torch.cat([one.at(u)[:, 1:] for one in paths], 1)) for basis, paths in self._drawn]
        every, places = torch.cat(parts, -1).reshape(*x.shape[:-1], -1), self._places[..., None, None]
        batch = torch.broadcast_shapes(every.shape[:-1], places.shape[:-1])
        return every.expand(*batch, -1).gather(-1, places.expand(*batch, 1))[..., 0]

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """There is no axis of members: each draw is from one of them."""


@DrawMatheronPaths.register(EmulatorModel)
def _draw(model: EmulatorModel, *, sample_shape: torch.Size, **_: Any) -> DrawnFunctions:
    return DrawnFunctions(model, torch.Size(sample_shape))


class FactorPosterior(GPyTorchPosterior):
    """mean (..., q, outputs) + factor (..., q · outputs, r) · ε, with no floor under its variance."""

    def __init__(self, mean: Tensor, factor: Tensor) -> None:
        self._factor = factor.expand(*mean.shape[:-2], -1, -1)
        covariance = RootLinearOperator(self._factor)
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
