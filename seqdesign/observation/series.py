"""Covariances along one input whose cost is linear in the number of settings."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor
from seqdesign.observation.covariance import Noise
from seqdesign.observation.field import Series

FARTHEST = 60.0  # in correlation lengths; beyond this nothing is left of a correlation


def apart(series: Series, length: Array) -> Array:
    """The distinct gaps in units of each particle's length: (P, gaps)."""
    return np.clip(series.gaps[0] / np.reshape(length, (-1, 1)), 1e-15, FARTHEST)


def correlation_half_log_det(series: Series, length: Array) -> Array:
    """Of the matrix exp(−|Δ| / ℓ): (P,)."""
    return np.log(-np.expm1(-2 * apart(series, length))) @ series.gaps[2] / 2


@dataclass(frozen=True, kw_only=True)
class Autoregressive(Noise):
    """Errors of these variances that correlate as exp(−|Δ| / ℓ). Each depends on the rest through the last alone."""

    series: Series
    length: Array  # (P or 1,)

    independent = False

    @cached_property
    def half_log_det(self) -> Tensor:
        return self.variance.log().sum(-1) / 2 + tensor(correlation_half_log_det(self.series, self.length))

    def whiten(self, columns: Tensor) -> Tensor:
        (own, last), x = self._weights, columns * self.variance.rsqrt()[..., None]
        return own[..., None] * x - last[..., None] * x.index_select(1, self._previous)

    def solve(self, residual: Tensor) -> Tensor:
        (own, last), white = self._weights, self.whiten(residual[..., None])[..., 0]
        return (own * white).index_add(1, self._previous, -last * white) * self.variance.rsqrt()

    def gram(self, loadings: Tensor, slope: Tensor) -> Tensor:
        (own, last), size = self._weights, slope * self.variance.rsqrt()
        own, last, before = own * size, last * size.index_select(1, self._previous), loadings[self._previous]
        squares = own.square().index_add(1, self._previous, last.square()) @ loadings.square()
        return (squares - 2 * (own * last) @ (loadings * before)).clamp_min(0)

    def added_to(self, matrix: Tensor) -> Tensor:
        sd, which, x = self.variance.sqrt(), self.series.which, self.series.x
        near = (-tensor(np.abs(x[:, None] - x)) / tensor(self.length).reshape(-1, 1, 1)).exp()
        return matrix + near * tensor(which[:, None] == which) * sd[..., None] * sd[:, None]

    def draw(self, n: int, rng: np.random.Generator) -> Tensor:
        (own, last), x = (part.numpy().T for part in self._weights), rng.standard_normal((len(self.series.gap), n))
        previous = self.series.previous
        for i in np.argsort(self.series.x, kind="stable"):
            x[i] = (x[i] + last[i] * x[previous[i]]) / own[i]
        return tensor(x.T) * self.variance.sqrt()

    @cached_property
    def _previous(self) -> Tensor:
        return torch.from_numpy(self.series.previous)

    @cached_property
    def _weights(self) -> tuple[Tensor, Tensor]:
        """Each setting's innovation is the first of these times its error, less the second times the last error."""
        x, which = apart(self.series, self.length), torch.from_numpy(self.series.gaps[1])
        own = (-np.expm1(-2 * x)) ** -0.5
        return tensor(own).index_select(1, which), tensor(own * np.exp(-x)).index_select(1, which)


@dataclass(frozen=True, kw_only=True)
class StateSpace(Noise):
    """Independent noise plus a Matérn-5/2 process, by a Kalman filter (Hartikainen and Särkkä 2010).

    For a lag x ≥ 0, in units of ℓ / √5, the kernel is the first entry of F(x) v, with F the exponential of a Jordan
    block. What is carried along is the covariance that has been explained, so no process noise is ever formed.
    """

    series: Series  # a single one, in order
    sd: Array  # (P or 1,)
    length: Array
    usual: Noise | None = field(default=None, compare=False)  # one that stands for all in `gram`

    independent = False

    @cached_property
    def half_log_det(self) -> Tensor:
        return tensor(np.log(self._filter[1]).sum(0) / 2)

    def whiten(self, columns: Tensor) -> Tensor:
        innovations = self._innovations(columns.detach().numpy())
        innovations /= np.sqrt(self._filter[1])[..., None]
        return torch.from_numpy(innovations).transpose(0, 1)

    def solve(self, residual: Tensor) -> Tensor:
        (gains, variances), which = self._filter, self.series.gaps[1]
        pulls = self._innovations(residual.detach().numpy()[..., None])[..., 0] / variances
        later = np.zeros((3, pulls.shape[1]))
        for i in reversed(range(len(pulls))):
            pulls[i] -= (gains[i] * later).sum(0)
            later[0] += pulls[i]
            later = np.einsum("jip,jp->ip", self._steps[which[i]], later)
        return tensor(pulls.T)

    def gram(self, loadings: Tensor, slope: Tensor) -> Tensor:
        """Filtering every column for every particle would cost far more than the likelihood does."""
        return slope.square() @ (self.usual or self).whiten(loadings[None]).square().mean(0)

    def times(self, factor: float) -> Noise:
        if factor == 1:
            return self
        return replace(self, variance=self.variance * factor, sd=self.sd * factor**0.5, usual=None)

    def added_to(self, matrix: Tensor) -> Tensor:
        x = tensor(np.abs(self.series.x[:, None] - self.series.x)) * tensor(5**0.5 / self.length)[:, None, None]
        return super().added_to(matrix + (1 + x + x**2 / 3) * (-x).exp() * tensor(self.sd)[:, None, None] ** 2)

    def diagonal(self) -> Tensor:
        return self.variance + tensor(self.sd)[:, None] ** 2

    def draw(self, n: int, rng: np.random.Generator) -> Tensor:
        (gains, variances), which = self._filter, self.series.gaps[1]
        x, state = rng.standard_normal((len(which), n)) * np.sqrt(variances), np.zeros((3, n))
        for i, step in enumerate(which):
            state = np.einsum("ijp,jp->ip", self._steps[step], state)
            x[i], state = x[i] + state[0], state + gains[i] * x[i]
        return tensor(x.T)

    @cached_property
    def _steps(self) -> Array:
        """F for each distinct gap: (gaps, 3, 3, P or 1)."""
        x = apart(self.series, self.length / 5**0.5).T
        zero, one = np.zeros_like(x), np.ones_like(x)
        steps = np.array([[one, x, x**2 / 2], [zero, one, x], [zero, zero, one]]) * np.exp(-x)
        return np.ascontiguousarray(steps.transpose(2, 0, 1, 3))

    @cached_property
    def _filter(self) -> tuple[Array, Array]:
        """The gains (n, 3, P) and the innovations' variances (n, P)."""
        size, which = max(len(self.variance), len(self.sd), len(self.length)), self.series.gaps[1]
        prior = np.outer([1, 1, 2 / 3], np.broadcast_to(self.sd, size) ** 2)
        # Less noise than this would be lost in rounding what has been explained.
        variances = np.maximum(self.variance.numpy().T, 1e-12 * prior[0], order="C")
        gains, explained = np.empty((len(which), 3, size)), np.zeros((3, 3, size))
        for i, step in enumerate(self._steps[j] for j in which):
            explained = np.einsum("ikp,jkp->ijp", np.einsum("ijp,jkp->ikp", step, explained), step)
            left = prior - explained[0]
            variances[i] += np.maximum(left[0], 0)
            np.divide(left, variances[i], out=gains[i])
            explained += gains[i][:, None] * left
        return gains, variances

    def _innovations(self, columns: Array) -> Array:
        """(n, P, k), of columns (P or 1, n, k)."""
        gains, size = self._filter[0], max(len(columns), self._filter[0].shape[-1])
        found = np.array(np.broadcast_to(columns, (size, *columns.shape[1:])).transpose(1, 0, 2), order="C")
        state = np.zeros((3, *found.shape[1:]))
        for row, gain, j in zip(found, gains[..., None], self.series.gaps[1], strict=True):
            state = np.einsum("ijp,jpk->ipk", self._steps[j], state)
            row -= state[0]
            state += gain * row
        return found
