"""From an output's values to the uncorrelated scores that the processes model, and back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from seqdesign.emulator.focus import Focus
from seqdesign.numerics.tensors import tensor

# A component is dropped if, over the whole curve, its typical size is below this share of the resolution.
NEGLIGIBLE = 3e-3
# A derivative counts for the change that it makes over this share of the unit interval.
STRIDE = 0.1


@dataclass(frozen=True)
class Basis:
    """values = centre + loadings · scores; or, on a log scale, log(values + shift) is.

    Scores are in units of the resolution (the noise, in a calibration), so nothing downstream sees the user's units.
    A single value is a curve of one point.
    """

    resolution: Tensor  # (G,)
    shift: float | None  # in units of the resolution; None for the values as they are
    centre: Tensor  # (G,)
    unit: Tensor  # (G,): the resolution, on the scale of `centre`
    directions: Tensor  # (G, K), orthonormal
    power: float = 0.0  # with a shift of zero, the scale is values^power / power in place of their log
    linear: Tensor | None = None  # (G,): values that are taken as they are, although there is a shift

    @classmethod
    def of(
        cls,
        values: Tensor,
        resolution: Tensor,
        shift: float | None,
        sloped: tuple[Tensor, Tensor] | None = None,
        focus: Focus | None = None,
        power: float = 0.0,
    ) -> Basis:
        """The principal components of curves (M, G), whitened by `resolution` (G,).

        `sloped` holds derivatives (S, G) and the curves that they are of. They may show shapes that the curves do not.
        With a `focus`, a log scale takes the resolution at the best runs' values.
        """
        unit, usual = resolution, slice(None) if focus is None else focus.order[:3]
        if shift is not None:
            values = values + shift * resolution
            unit = resolution / values[usual].median(0).values.maximum(0.1 * resolution) ** (1 - power)
            values = _transformed(values, power)
        centre = values.mean(0)
        shapes = values - centre
        if sloped is not None:
            slopes = sloped[0] if shift is None else sloped[0] / (sloped[1] + shift * resolution) ** (1 - power)
            shapes = torch.cat([shapes, STRIDE * slopes])
        directions, sizes, _ = torch.linalg.svd((shapes / unit).T, full_matrices=False)
        kept = (sizes > NEGLIGIBLE * len(values) ** 0.5) & (sizes > 1e-13 * sizes[0])
        return cls(resolution, shift, centre, unit, _signed(directions[:, : max(1, int(kept.sum()))]), power)

    @classmethod
    def side_by_side(cls, bases: Sequence[Basis]) -> Basis:
        """The way back from several bases' scores to all their values, one basis after another. Their scales may
        differ."""
        shifts = [basis.shift for basis in bases if basis.shift is not None]
        resolution = torch.cat([basis.resolution * (basis.shift or 0.0) for basis in bases])
        linear = torch.cat([torch.full(basis.centre.shape, basis.shift is None) for basis in bases])
        centre, unit = torch.cat([basis.centre for basis in bases]), torch.cat([basis.unit for basis in bases])
        directions, shift = torch.block_diag(*(basis.directions for basis in bases)), max(shifts, default=None)
        return cls(resolution, shift, centre, unit, directions, bases[0].power, linear if linear.any() else None)

    def rotated(self, rotation: Tensor) -> Basis:
        """With other components of the same span, by an orthogonal matrix (K, K)."""
        return replace(self, directions=_signed(self.directions @ rotation))

    def at(self, positions: Tensor) -> Basis:
        """The way back from the same scores to some of the values."""
        return Basis(
            self.resolution[positions],
            self.shift,
            self.centre[positions],
            self.unit[positions],
            self.directions[positions],
            self.power,
            None if self.linear is None else self.linear[positions],
        )

    def interpolated(self, weights: Any) -> Basis:
        """The way back to values between these, by sparse `weights` (new, G), on this basis's own scale."""
        parts = self.resolution, self.centre, self.unit, self.loadings
        resolution, centre, unit, loadings = (tensor(weights @ part.numpy()) for part in parts)
        return Basis(resolution, self.shift, centre, unit, loadings / unit[:, None], self.power)

    @cached_property
    def loadings(self) -> Tensor:
        return self.unit[:, None] * self.directions

    def scores(self, values: Tensor) -> Tensor:
        """(N, K) for curves (N, G)."""
        if self.shift is not None:
            values = _transformed(values + self.shift * self.resolution, self.power)
        return (values - self.centre) / self.unit @ self.directions

    def slope_scores(self, slopes: Tensor, values: Tensor) -> Tensor:
        """The derivatives of the scores (N, K), from those of the curves `values` (N, G)."""
        if self.shift is not None:
            slopes = slopes / (values + self.shift * self.resolution) ** (1 - self.power)
        return slopes / self.unit @ self.directions

    def values(self, scores: Tensor) -> Tensor:
        """Curves (..., G) from scores (..., K)."""
        return self.linearised(scores @ self.loadings.T)[0]

    def linearised(self, offset: Tensor) -> tuple[Tensor, Tensor | None]:
        """The values at `offset` = loadings · scores, and their derivative in it (None for one).

        Noise is Gaussian in the user's units, so a log-scale emulator is linearised about its own mean.
        """
        if self.shift is None:
            return self.centre + offset, None
        if self.power:
            base = (self.power * (self.centre + offset)).maximum(1e-6 * abs(self.power) * self.unit)
            values = base ** (1 / self.power)
            return values, values / base
        slope = (self.centre + offset.clamp_max(100)).exp()
        values = slope - self.shift * self.resolution
        if self.linear is None:
            return values, slope
        return torch.where(self.linear, self.centre + offset, values), slope.masked_fill(self.linear, 1.0)

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The median and the linearised variance (..., G) of the values, from the scores' moments (..., K)."""
        values, slope = self.linearised(mean @ self.loadings.T)
        spread = variance @ self.loadings.square().T
        return values, spread if slope is None else spread * slope.square()

    def exact_moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Their mean and variance, which on a log scale are those of a log-normal distribution."""
        if self.shift is None or self.power:
            return self.moments(mean, variance)
        spread = (variance @ self.loadings.square().T).clamp_max(100)
        values, slope = self.linearised(mean @ self.loadings.T + spread / 2)
        assert slope is not None
        return values, slope.square() * spread.expm1()

    def slope_moments(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance (N, G) of a derivative, from those (N, K, 2) and (N, K, 2, 2) of the scores and
        theirs."""
        rate, squares = mean[..., 1] @ self.loadings.T, self.loadings.square().T
        slope, variance = self.linearised(mean[..., 0] @ self.loadings.T)[1], covariance[..., 1, 1] @ squares
        if slope is None:
            return rate, variance
        variance = variance + rate * (2 * covariance[..., 0, 1] @ squares + rate * (covariance[..., 0, 0] @ squares))
        return slope * rate, slope.square() * variance.clamp_min(0)


def _transformed(values: Tensor, power: float) -> Tensor:
    return values**power / power if power else values.log()


def _signed(directions: Tensor) -> Tensor:
    """A singular vector's sign is arbitrary; this one makes a run above its prediction a positive error."""
    return directions * torch.where(directions.sum(0) < 0, -1, 1)
