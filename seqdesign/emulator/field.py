"""An emulator as calibration and design see it.

It answers two questions: the mean and covariance of the field vector at a batch of θ, and how a run at a candidate
would shrink that covariance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from seqdesign.emulator.covariance import Covariance, Dense, LowRank
from seqdesign.emulator.emulator import Emulator
from seqdesign.emulator.response import Response, Training, fit_response
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import stream
from seqdesign.numerics.tensors import chunks, tensor
from seqdesign.problem.field import Measurements
from seqdesign.problem.problem import Problem
from seqdesign.problem.runs import Runs
from seqdesign.problem.scale import Scale


@dataclass(frozen=True)
class Belief:
    """One output's field vector at P values of θ."""

    mean: Tensor  # (P, n)
    covariance: Covariance


class FieldView:
    """One output's emulator at the settings where it was measured. Points and θ are in the user's units."""

    def __init__(self, response: Response, scale: Scale, conditions: Array, measured: Measurements) -> None:
        self.process, self.scale, self.measured = response.process, scale, measured
        kernel, d = self.process.kernel, conditions.shape[1]
        self._x = kernel.features(tensor(scale[:d].to_unit(conditions)))
        self._x_with_runs = kernel.over_x(self._x, self.process.features[..., :d])  # (J, m, M)
        self._x_with_x = kernel.over_x(self._x, self._x)
        self._condition = torch.tensor(measured.condition)
        self._basis = response.basis.at(torch.tensor(measured.position))
        self._loadings = self._basis.loadings

    @property
    def footprint(self) -> int:
        """About how many numbers the work on one θ takes."""
        (n, k), m = self._loadings.shape, self._x.shape[1]
        return self._x_with_runs.numel() + n * k + k * m * m + (n * n if m > 1 else 0)

    @property
    def rank(self) -> int:
        """How many columns the root of the covariance has."""
        return self._loadings.shape[1] * self._x.shape[1]

    def mean(self, theta: Tensor) -> Tensor:
        """μ(θ), (P, n), without the cost of the covariance."""
        return self._mean(self._with_runs(self._features(theta)))[0]

    def belief(self, theta: Tensor) -> Belief:
        correlation = self._with_runs(self._features(theta))
        mean, slope = self._mean(correlation)
        latent = self.process.covariance_from(self._x_with_x[:, None], self._explained(correlation))
        loadings = self._loadings[None] if slope is None else self._loadings * slope[..., None]
        if latent.shape[-1] == 1:
            return Belief(mean, LowRank(loadings, latent[..., 0, 0]))
        return Belief(mean, Dense(loadings, self._condition, latent))

    def shrinkage(self, theta: Tensor, noise: Tensor) -> Callable[[Tensor], Tensor]:
        """A function from candidates (C, d + p) to kᵀ(V + Σ)⁻¹k / v for each component, θ and candidate: (K, P, C).

        k is the covariance between the component at the candidate and the field vector at θ (P, p), and v its variance
        at the candidate. A run there multiplies det(V + Σ) by one less this.
        """
        process, kernel, d = self.process, self.process.kernel, self._x.shape[-1]
        features = self._features(theta)
        explained = self._explained(self._with_runs(features))  # (J, P, m, M)
        precision = self.belief(theta).covariance.plus(noise).precision().transpose(0, 1)
        precision = precision * process.variance[:, None, None, None]  # (K, P, m, m)

        def shares(points: Tensor) -> Tensor:
            at = kernel.features(self.scale.to_unit(points, torch))
            theirs = process.explained(kernel.between(at, process.features))  # (J, C, M)
            prior = kernel.over_theta(features, at[..., d:])[:, :, None] * kernel.over_x(self._x, at[..., :d])[:, None]
            k = prior - (explained.flatten(1, 2) @ theirs.mT).unflatten(1, explained.shape[1:3])
            k = k * process.unexplained(theirs).rsqrt()[:, None, None]  # (J, P, m, C)
            if len(k) > 1:
                k = k[process.group]
            return precision[..., 0] * k[:, :, 0].square() if k.shape[2] == 1 else (k * (precision @ k)).sum(2)

        size = precision[..., 0].numel() + len(process.cholesky) * len(process.u)
        return lambda points: torch.cat([shares(piece) for piece in chunks(points, size)], -1)

    def _features(self, theta: Tensor) -> Tensor:
        d = self._x.shape[-1]
        return self.process.kernel.features(self.scale[d:].to_unit(theta, torch), start=d)

    def _with_runs(self, features: Tensor) -> Tensor:
        """The correlation (J, P, m, M) of each (condition, θ) with the runs: the kernel's two factors multiplied."""
        over_theta = self.process.kernel.over_theta(features, self.process.features[..., self._x.shape[-1] :])
        return over_theta[:, :, None] * self._x_with_runs[:, None] if self._x.shape[-1] else over_theta[:, :, None]

    def _explained(self, correlation: Tensor) -> Tensor:
        return self.process.explained(correlation.flatten(1, 2)).unflatten(1, correlation.shape[1:3])

    def _mean(self, correlation: Tensor) -> tuple[Tensor, Tensor | None]:
        scores = self.process.mean_from(correlation.flatten(1, 2)).unflatten(0, correlation.shape[1:3])  # (P, m, K)
        if scores.shape[1] == 1:
            return self._basis.linearised(scores[:, 0] @ self._loadings.T)
        return self._basis.linearised((scores[:, self._condition] * self._loadings).sum(-1))


class FieldEmulator:
    """The emulator of a problem's runs at the field's own positions, with a view for each output."""

    def __init__(self, problem: Problem, emulator: Emulator, runs: Runs) -> None:
        self.problem, self.emulator, self.runs = problem, emulator, runs
        self.views = {
            name: FieldView(response, problem.scale, problem.field.conditions, problem.field.outputs[name])
            for name, response in emulator.responses.items()
        }

    @classmethod
    def fit(
        cls, problem: Problem, runs: Runs, rng: np.random.Generator, previous: FieldEmulator | None = None
    ) -> FieldEmulator:
        """The hyperparameters come from the runs alone; the noise says only which errors are too small to matter."""
        u, responses = tensor(problem.scale.to_unit(runs.points)), {}
        for i, (name, measured) in enumerate(problem.field.outputs.items()):
            # A sentinel such as 1e300 means only "far off", and its square would overflow.
            values = tensor(problem.grid.at_field(runs.values[:, i])).clamp(
                -1e30 * measured.noise, 1e30 * measured.noise
            )
            training = Training(
                u, values, tensor(_resolution(measured, values.shape[1])), len(problem.conditions), problem.scale
            )
            responses[name] = fit_response(training, rng, previous.emulator.responses[name] if previous else None)
        return cls(problem, Emulator(problem.arguments, problem.scale, responses, curve=bool(problem.curve)), runs)

    @property
    def contrast(self) -> float:
        """How far any run's values are from the runs' mean, in units of the noise."""
        return max(float(view.process.y.abs().max()) for view in self.views.values())

    @property
    def flat(self) -> bool:
        """Whether the runs all gave the same values, as far as the measurements could tell."""
        return self.contrast < 0.1

    def at_field(self, values: Array) -> Array:
        """Runs' values (M, outputs, G) at the positions that this emulates."""
        return np.stack([self.problem.grid.at_field(curves) for curves in values.swapaxes(0, 1)], 1)

    def expecting(self, points: Array) -> FieldEmulator:
        """This emulator with the variance it will have once runs at `points` (N, d + p) are in."""
        return FieldEmulator(self.problem, self.emulator._expecting(points), self.runs) if len(points) else self

    def pieces(self, theta: Tensor, extra: int = 1) -> tuple[Tensor, ...]:
        """θ (P, ...) in pieces that keep memory flat, if each measurement takes `extra` more numbers."""
        return chunks(theta, max(view.footprint + extra * len(view.measured.mean) for view in self.views.values()))

    @cached_property
    def on_grid(self) -> Emulator:
        """The emulator of what the simulator itself returns, which on a grid of the user's own is more than this."""
        problem, runs, rng = self.problem, self.runs, stream(0, "grid")
        if problem.grid.weights is None:
            return self.emulator
        u, responses = tensor(problem.scale.to_unit(runs.points)), {}
        for i, (name, measured) in enumerate(problem.field.outputs.items()):
            resolution = tensor(np.full(len(problem.grid), measured.noise))
            training = Training(u, tensor(runs.values[:, i]), resolution, len(problem.conditions), problem.scale)
            responses[name] = fit_response(training, rng)
        return Emulator(problem.arguments, problem.scale, responses, curve=True)


def _resolution(measured: Measurements, positions: int) -> Array:
    """The noise of a merged measurement at each position, over the conditions; the worst where there is none."""
    unit = measured.variance.max()
    counts = np.bincount(measured.position, minlength=positions)
    precision = np.bincount(measured.position, unit / measured.variance, minlength=positions)
    return np.sqrt(unit * np.maximum(counts, 1) / np.maximum(precision, 1))
