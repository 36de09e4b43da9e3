"""The distribution of the measurements, given the simulator's values.

Every model of the errors is put in a Gaussian form: residuals r with a covariance Σ, such that rᵀΣ⁻¹r is the deviance
and Σ⁻¹ is the Fisher information. The criteria and the stopping rule see only this form. The terms of the log
likelihood that it leaves out are kept beside it, so the posterior is exact.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from scipy import special
from torch import Tensor

from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor
from seqdesign.observation.covariance import Noise, bias
from seqdesign.observation.errors import Errors
from seqdesign.observation.field import Series
from seqdesign.observation.laplace import laplace
from seqdesign.observation.measurements import Measurements
from seqdesign.observation.model import ObservationModel
from seqdesign.observation.noise.model import GAIN_AND_OFFSET, without_gain
from seqdesign.observation.noise.scales import IDENTITY
from seqdesign.observation.projected import Projected
from seqdesign.observation.series import Autoregressive, StateSpace, correlation_half_log_det

# A value that the errors cannot take counts as a miss of at least so many sds. An emulator may only have overshot, so
# its likelihood is not zero outright.
IMPOSSIBLE = 100.0
ROUNDING = 1e-6  # as a share of the smallest readings: a solver's value that is no further beyond a bound is on it


@dataclass(frozen=True)
class Misfit:
    """One output's measurements against P field vectors. log L = Σ sites − ½ rᵀΣ⁻¹r − ½ log det Σ, and a constant."""

    residual: Tensor  # (P, n)
    noise: Noise
    slope: Tensor | None = None  # (P or 1, n or 1): how the scale of these changes with the simulator's value
    sites: Tensor | None = None  # (P, n)
    impossible: Tensor | None = None  # (P,)
    derivative: Callable[[], Array] | None = None  # of the log likelihood, where that is not Σ⁻¹r

    @property
    def white(self) -> Tensor:
        return self.noise.whiten(self.residual[..., None])[..., 0]

    @cached_property
    def squares(self) -> Tensor:
        return self.white.square().sum(1)

    @property
    def score(self) -> Tensor:
        """The log likelihood's gradient in the simulator's values: (P, n)."""
        pull = self.noise.solve(self.residual) if self.derivative is None else tensor(self.derivative())
        return pull if self.slope is None else pull * self.slope


@dataclass(frozen=True)
class ErrorDistribution:
    """The distribution of one output's errors under P particles, or under one particle that stands for all."""

    observations: ObservationModel
    output: str
    particles: Array
    compact: Measurements | None = None  # what a view compares with, in place of the field's own
    biased: bool = True  # False leaves out any discrepancy
    usual: ErrorDistribution | None = None  # under a typical particle

    @property
    def measured(self) -> Measurements:
        return self.compact or self.observations.field.outputs[self.output]

    @cached_property
    def settings(self) -> dict[str, Array]:
        return self.observations.settings(self.output, self.particles)

    @property
    def noise_settings(self) -> dict[str, Array]:
        """The settings other than the gain and the offset, which the noise model takes."""
        return without_gain(self.settings)

    @cached_property
    def noise(self) -> Noise:
        """Σ of Gaussian errors whose size does not depend on the value."""
        variance = self.observations.noise_ratio(self.output, self.particles)[:, None] ** 2 * self.measured.variance
        if not isinstance(self.measured, Projected):
            return self._gaussian_noise(variance)
        if self.spec.correlated:
            variance = variance / self.measured.precisions(self._series, self.settings["correlation"])
        return Noise(tensor(variance))

    def half_log_det(self, misfit: Misfit) -> Tensor:
        """Of Σ, less its nominal variances' part. Any site's term is taken off it."""
        field = self.observations.field.outputs[self.output]
        if not isinstance(self.measured, Projected):
            sites = 0.0 if misfit.sites is None else misfit.sites.sum(1)
            return misfit.noise.half_log_det - np.log(field.variance).sum() / 2 - sites
        found = len(field.mean) * np.log(self.observations.noise_ratio(self.output, self.particles))
        if self.spec.correlated:
            found = found + correlation_half_log_det(self._series, self.settings["correlation"])
        return tensor(found + self.measured.half_log_det)

    def log_normaliser(self) -> Array:
        """The part (P or 1,) of −log L that does not depend on θ: the constants, and the scatter of replicates."""
        measured = self.observations.field.outputs[self.output]
        constant = np.log(measured.rows.sigma).sum() + self.spec.gaussian * measured.count / 2 * math.log(math.tau)
        ratio = self.observations.noise_ratio(self.output, self.particles) if measured.replicates else np.ones(1)
        return constant + measured.scatter / (2 * ratio**2) + measured.replicates * np.log(ratio)

    def reading(self, y: Array) -> Array:
        """What a faultless instrument with this gain and offset would show."""
        return y * self.settings.get("gain", 1.0) + self.settings.get("offset", 0.0) if self._scaled else y

    def compare(self, mean: Tensor) -> Misfit:
        """With the simulator's values (P, n)."""
        errors, measured = self.spec, self.measured
        if errors.plain or (isinstance(measured, Projected) and not self._scaled):
            return Misfit(tensor(measured.mean) - mean, self.noise)
        if isinstance(measured, Projected):
            gain, ones = tensor(self.settings.get("gain", np.ones((1, 1)))), tensor(measured.ones)
            if errors.scale is not IDENTITY:
                return Misfit(tensor(measured.mean) - mean - gain.log() * ones, self.noise)
            offset = tensor(self.settings.get("offset", 0.0)) * ones
            return Misfit(tensor(measured.mean) - gain * mean - offset, self.noise, gain)
        with np.errstate(all="ignore"):
            y = self._on_bounds(self.reading(mean.detach().numpy()))
            return self._gaussian(y) if errors.gaussian else self._by_row(y)

    def log_densities(self, y: Array) -> Array:
        """Of each row by itself, where the instrument should read y (P, n). Nothing may be pooled."""
        model, rows = self.spec.model, self.measured.rows
        found = model.log_density(rows.z, y, **self.noise_settings)
        for side in (-1, 1) if self.measured.censored else ():
            if (at := rows.side == side).any():
                own = {key: one if one.shape[-1] == 1 else one[:, at] for key, one in self.noise_settings.items()}
                found = np.array(found)
                found[:, at] = model.log_tail(rows.z[at], y[:, at], side > 0, **own)
        return found

    def normal_scores(self, y: Array) -> Array:
        """The least and the greatest standard normal quantile (2, P, n) that each row may stand for.

        They differ for a count, and for a measurement that is censored.
        """
        model, rows, y = self.spec.model, self.measured.rows, self.inside(y)

        def score(z: Array) -> Array:
            below, above = (model.log_tail(z, y, upper, **self.noise_settings) for upper in (False, True))
            return np.where(below < above, special.ndtri_exp(below), -special.ndtri_exp(above)).clip(-38, 38)

        with np.errstate(all="ignore"):
            if not model.tails:
                return np.array([model.residual(rows.z, y, self.log_densities(y), **self.noise_settings)] * 2)
            high = score(rows.z)
            low = score(rows.z - 1) if model.is_count else high
        return np.array(
            [np.select([rows.side < 0, rows.side > 0], [-38.0, high], low), np.where(rows.side > 0, 38.0, high)]
        )

    def bias_given(self, misfit: Misfit) -> Tensor:
        """The discrepancy's posterior mean (P, n) at the locations."""
        pull = misfit.noise.solve(misfit.residual)
        if self.spec.filtered:
            return misfit.residual - misfit.noise.variance * pull
        return pull * 0 if self._bias is None else (self._bias @ pull[..., None])[..., 0]

    def inside(self, y: Array) -> Array:
        """Readings, with any that are on the errors' bounds or beyond them moved just within."""
        low, high = self.spec.model.bounds
        if not np.isfinite(low):
            return y
        hair = 1e-9 * self._size
        return np.where(y <= low, low + hair, np.where(y >= high, high - hair, y))

    @property
    def spec(self) -> Errors:
        return self.observations.errors[self.output]

    @property
    def _scaled(self) -> bool:
        return bool(self.spec.model.settings.keys() & GAIN_AND_OFFSET)

    @property
    def _series(self) -> Series:
        assert self.spec.along is not None
        return self.observations.field.series(self.output, self.spec.along)

    @property
    def centre(self) -> Array:
        """The reading that each location's measurements suggest."""
        return self.spec.scale.inverse(self.measured.mean)

    @cached_property
    def _size(self) -> float:
        """That of the smallest readings."""
        return float(self.centre[self.centre > 0].min(initial=1.0))

    @cached_property
    def _bias(self) -> Tensor | None:
        return bias(self.observations, self.output, self.particles) if self.biased else None

    def _on_bounds(self, y: Array) -> Array:
        """Readings, with those that pass the errors' bounds harmlessly put on the bound.

        That is so if they pass it only by rounding; or at a censored measurement, on the side where it is known to lie.
        """
        (low, high), side = self.spec.model.bounds, self.measured.rows.side if self.measured.censored else 0
        if not np.isfinite(low):
            return y
        slack = ROUNDING * self._size
        harmless = np.where(y < low, (y > low - slack) | (side < 0), (y < high + slack) | (side > 0))
        return np.where(harmless & np.isfinite(y), y.clip(low, high), y)

    def _gaussian_noise(self, variance: Array) -> Noise:
        errors, zero = self.spec, torch.zeros(1, variance.shape[-1], dtype=torch.float64)
        if errors.sd and errors.filtered and self.biased:
            (length,) = (
                name for one, name in zip(errors.inputs, errors.lengths, strict=True) if one.column == errors.along
            )
            return StateSpace(
                tensor(variance),
                series=self._series,
                sd=self.observations.nuisance(errors.sd, self.particles),
                length=self.observations.nuisance(length, self.particles),
                usual=None if self.usual is None else self.usual.noise,
            )
        if errors.model.covariance is not None:
            index = self.measured.rows.given["covariance"]
            known = tensor(errors.model.covariance[np.ix_(index, index)])[None]
            return Noise(zero, known if self._bias is None else known + self._bias)
        if not errors.correlated:
            return Noise(tensor(variance), self._bias)
        noise = Autoregressive(tensor(variance), series=self._series, length=self.settings["correlation"].ravel())
        return noise if self._bias is None else Noise(zero, noise.added_to(self._bias))

    def _gaussian(self, y: Array) -> Misfit:
        errors, scale, impossible = self.spec, self.spec.scale, None
        relative = "relative" in self.settings
        noise = self._gaussian_noise(errors.model.variance(y, **self.noise_settings)) if relative else self.noise
        residual = self.measured.mean - scale.forward(y)
        if (wrong := np.isfinite(y) & ~np.isfinite(residual)).any():
            y, impossible = np.where(wrong, self.inside(y), y), torch.from_numpy(wrong.any(1))
            residual = self.measured.mean - scale.forward(y) + wrong * IMPOSSIBLE * noise.diagonal().sqrt().numpy()
        slope = scale.slope(y, np.sqrt(self.measured.variance)) * self.settings.get("gain", 1.0)
        return Misfit(torch.from_numpy(residual), noise, tensor(slope), impossible=impossible)

    def _by_row(self, y: Array) -> Misfit:
        model, rows, (low, high) = self.spec.model, self.measured.rows, self.spec.model.bounds
        densities = self.log_densities(y)
        if (wrong := np.isfinite(y) & ~(np.isfinite(densities) & (y >= low) & (y <= high))).any():
            y = np.where(wrong, self.inside(y), y)
            y = np.where(np.isfinite(y) & ~np.isfinite(self.log_densities(y)), self.centre, y)
            densities = self.log_densities(y)
        gain, impossible = self.settings.get("gain", np.ones((1, 1))), torch.from_numpy(wrong.any(1))
        if self._bias is not None:
            residual, noise, slope, sites = self._with_bias(self.inside(y))
            sites = sites - wrong * IMPOSSIBLE**2 / 2
            return Misfit(tensor(residual), noise, tensor(slope * gain), tensor(sites), impossible)
        root, variance = (
            model.residual(rows.z, y, densities, **self.noise_settings),
            model.variance(y, **self.noise_settings),
        )
        if self.measured.censored:
            root = np.where(rows.side == 0, root, rows.side * np.sqrt(np.maximum(-2 * densities, 0)))
            # The further a value lies beyond its limit, the less exactly it needs to be known.
            variance = variance + np.maximum(rows.side * (y - self.centre), 0) ** 2
        variance = np.clip(np.broadcast_to(variance, (len(variance), y.shape[1])), 1e-300, 1e300)
        sites = densities + (root**2 + np.log(variance)) / 2
        residual = np.where(wrong, np.copysign(np.hypot(root, IMPOSSIBLE), root), root) * np.sqrt(variance)
        derivative = partial(self._derivative, y, densities, np.sqrt(variance))
        return Misfit(tensor(residual), Noise(tensor(variance)), tensor(gain), tensor(sites), impossible, derivative)

    def _derivative(self, y: Array, densities: Array, sd: Array) -> Array:
        step = np.where(y + 1e-4 * sd < self.spec.model.bounds[1], 1e-4, -1e-4) * sd
        with np.errstate(all="ignore"):
            return np.nan_to_num((self.log_densities(y + step) - densities) / step, posinf=0.0, neginf=0.0)

    def _with_bias(self, y: Array) -> tuple[Array, Noise, Array, Array]:
        model, link, centre = self.spec.model, self.spec.model.link, self.inside(self.centre[None])
        assert self._bias is not None
        sd = np.sqrt(model.variance(centre, **self.noise_settings)) * link.slope(centre)
        eta, peaked = link.forward(y), self.measured.rows.side == 0
        known = np.isfinite(eta)
        residual, noise, sites = laplace(
            lambda at: self.log_densities(link.inverse(at)),
            np.where(known, eta, link.forward(centre)),
            self._bias,
            link.forward(centre),
            sd,
            peaked,
        )
        return np.where(known, residual, np.nan), noise, link.slope(y, sd), sites
