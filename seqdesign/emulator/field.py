"""An emulator as calibration and design see it.

It answers two questions: the mean and covariance of the field vector at a batch of θ, and how a run at a candidate
would shrink that covariance.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from seqdesign.emulator.covariance import Covariance, Dense, LowRank
from seqdesign.emulator.emulator import Emulator
from seqdesign.emulator.fitting import fit_response
from seqdesign.emulator.kernel import ANOVA, FAMILIES
from seqdesign.emulator.noise import Noise
from seqdesign.emulator.response import Response
from seqdesign.emulator.training import Recipe, Training, resolution_of
from seqdesign.emulator.trend import Trend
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
        self.conditions, kernel, d = conditions, self.process.kernel, self.process.kernel.split
        self._x = kernel.features(tensor(scale[: conditions.shape[1]].embed(conditions)))
        self._x_with_runs = kernel.over_x(self._x, self.process.features[..., :d], None, self.process.directions)
        # What is calibrated of a stochastic simulator is its mean response.
        self.noise = not response.stochastic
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
        return self._values(self._scores(self._with_runs(self._features(theta))))[0]

    def belief(self, theta: Tensor) -> Belief:
        correlation = self._with_runs(self._features(theta))
        latent = self.process.covariance_from(self._x_with_x[:, None], self._explained(correlation), self.noise)
        return self.belief_from(self._scores(correlation), latent)

    def belief_from(self, scores: Tensor, latent: Tensor) -> Belief:
        """The field vector, from the components' means (P, m, K) and covariances (P, K, m, m) at the conditions."""
        mean, slope = self._values(scores)
        loadings = self._loadings[None] if slope is None else self._loadings * slope[..., None]
        if latent.shape[-1] == 1:
            return Belief(mean, LowRank(loadings, latent[..., 0, 0]))
        return Belief(mean, Dense(loadings, self._condition, latent))

    def shrinkage(self, theta: Tensor, noise: Noise) -> Callable[[Tensor], Tensor]:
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
            at = kernel.features(self.scale.embed(points, torch))
            theirs = process.explained(kernel.between(at, process.features, None, process.directions))  # (J, C, M)
            prior = kernel.over_theta(features, at[..., d:])[:, :, None] * kernel.over_x(self._x, at[..., :d])[:, None]
            k = prior - (explained.flatten(1, 2) @ theirs.mT).unflatten(1, explained.shape[1:3])
            k = k * process.unexplained(theirs).rsqrt()[:, None, None]  # (J, P, m, C)
            if len(k) > 1:
                k = k[process.group]
            return precision[..., 0] * k[:, :, 0].square() if k.shape[2] == 1 else (k * (precision @ k)).sum(2)

        size = precision[..., 0].numel() + len(process.cholesky) * len(process.u)
        return lambda points: torch.cat([shares(piece) for piece in chunks(points, size)], -1)

    def _features(self, theta: Tensor) -> Tensor:
        u = self.scale[self.conditions.shape[1] :].to_unit(theta, torch)
        return self.process.kernel.features(u, start=self._x.shape[-1])

    def _with_runs(self, features: Tensor) -> Tensor:
        """The correlation (J, P, m, M) of each (condition, θ) with the runs: the kernel's two factors multiplied."""
        process, d = self.process, self._x.shape[-1]
        over_theta = process.kernel.over_theta(features, process.features[..., d:], None, process.directions)
        return over_theta[:, :, None] * self._x_with_runs[:, None] if d else over_theta[:, :, None]

    def _explained(self, correlation: Tensor) -> Tensor:
        return self.process.explained(correlation.flatten(1, 2)).unflatten(1, correlation.shape[1:3])

    def _scores(self, correlation: Tensor) -> Tensor:
        return self.process.mean_from(correlation.flatten(1, 2)).unflatten(0, correlation.shape[1:3])

    def _values(self, scores: Tensor) -> tuple[Tensor, Tensor | None]:
        if scores.shape[1] == 1:
            return self._basis.linearised(scores[:, 0] @ self._loadings.T)
        return self._basis.linearised((scores[:, self._condition] * self._loadings).sum(-1))


class FieldEmulator:
    """The emulator of a problem's runs at the field's own positions, with a view for each measured output."""

    def __init__(
        self, problem: Problem, emulator: Emulator, runs: Runs, finer: Mapping[str, float] | None = None
    ) -> None:
        self.problem, self.emulator, self.runs, self.finer = problem, emulator, runs, finer or {}
        self.views = {
            name: FieldView(emulator.responses[name], problem.scale, problem.field.conditions, measured)
            for name, measured in problem.field.outputs.items()
        }

    @classmethod
    def fit(
        cls,
        problem: Problem,
        runs: Runs,
        rng: np.random.Generator,
        previous: FieldEmulator | None = None,
        finer: Mapping[str, float] | None = None,
    ) -> FieldEmulator:
        """The hyperparameters come from the runs alone; the noise says only which errors are too small to matter.

        `finer` has, for an output whose noise is proving less than its nominal level, the ratio of the two.
        """
        responses = {
            name: fit_response(
                training_at_field(problem, runs, name, (finer or {}).get(name, 1.0)),
                rng,
                previous.emulator.responses[name] if previous else None,
            )
            for name in problem.outputs
        }
        return cls.of(problem, responses, runs, finer)

    @classmethod
    def of(
        cls, problem: Problem, responses: Mapping[str, Response], runs: Runs, finer: Mapping[str, float] | None
    ) -> FieldEmulator:
        grid = pd.DataFrame(problem.field.positions, columns=list(problem.curve)) if problem.curve else None
        return cls(problem, Emulator(problem.arguments, problem.scale, responses, grid, problem.levels), runs, finer)

    @property
    def contrast(self) -> float:
        """How far any run's values are from the runs' mean, in units of the noise."""
        return max(float(response.process.y.abs().max()) for response in self.emulator.responses.values())

    @property
    def flat(self) -> bool:
        """Whether the runs all gave the same values, as far as the measurements could tell."""
        return self.contrast < 0.1

    @cached_property
    def on_grid(self) -> Emulator:
        """The emulator of what the simulator itself returns, which on a grid of the user's own is more than this."""
        problem, runs, responses = self.problem, self.runs, {}
        if problem.grid.weights is None:
            return self.emulator
        for name, response in self.emulator.responses.items():
            resolution = np.full(len(problem.grid), float(response.basis.resolution.median()))
            training = _training(problem, runs.points, runs.values[:, problem.returned_for(name)], resolution)
            responses[name] = fit_response(training, stream(0, "grid"))
        return self.emulator._with(responses, pd.DataFrame(problem.grid.rows, columns=list(problem.curve)))

    @cached_property
    def integrated(self) -> Emulator:
        """That emulator in the Student-t form, given the four runs that it needs."""
        if len(self.runs) < 4:
            return self.on_grid
        recipe = Recipe((*FAMILIES, ANOVA), Trend(), stochastic=self.problem.stochastic)
        responses = self.on_grid.responses.items()
        return self.on_grid._with({y: replace(r, training=replace(r.training, recipe=recipe)) for y, r in responses})

    def at_field(self, values: Array) -> Array:
        """Runs' values (M, returned, G) at the positions that this emulates."""
        return np.stack([self.problem.grid.at_field(curves) for curves in values.swapaxes(0, 1)], 1)

    def expecting(self, points: Array) -> FieldEmulator:
        """This emulator with the variance it will have once runs at `points` (N, d + p) are in."""
        return FieldEmulator(self.problem, self.emulator._expecting(points), self.runs) if len(points) else self

    def posed(self, problem: Problem) -> FieldEmulator:
        """The same emulator for a variation on the problem, which may want the curve at other positions."""
        if problem.grid is self.problem.grid:
            return FieldEmulator(problem, self.emulator, self.runs)
        responses = {
            y: replace(r, basis=r.basis.interpolated(problem.grid.weights)) for y, r in self.on_grid.responses.items()
        }
        return FieldEmulator(problem, self.emulator._with(responses), self.runs)

    def pieces(self, theta: Tensor, extra: int = 0) -> tuple[Tensor, ...]:
        """θ (P, ...) in pieces that keep memory flat, if each takes `extra` more numbers."""
        return chunks(theta, max(view.footprint for view in self.views.values()) + extra)


def training_at_field(problem: Problem, runs: Runs, output: str, finer: float) -> Training:
    """What an output's emulator is fitted to: its values and derivatives, where it was measured."""
    curves = runs.values[:, problem.returned_for(output)]
    curves = problem.grid.at_field(curves.reshape(-1, curves.shape[-1])).reshape(*curves.shape[:2], -1)
    if output not in problem.field.outputs:
        return _training(problem, runs.points, curves, resolution_of(tensor(curves[:, 0])).numpy())
    resolution = _resolution(problem.field.outputs[output], len(problem.field.positions)) * finer
    return _training(problem, runs.points, curves, resolution)


def _training(problem: Problem, points: Array, curves: Array, resolution: Array) -> Training:
    """`curves` (M, 1 + derivatives, G) holds the values, and then their derivatives."""
    scale, columns = problem.scale, [problem.arguments.index(name) for name in problem.derivatives]
    # A sentinel such as 1e300 means only "far off", and its square would overflow.
    u, values = scale.embed(points), np.clip(curves[:, 0], -1e30 * resolution, 1e30 * resolution)
    return Training(
        tensor(u),
        tensor(values),
        tensor(resolution),
        u.shape[1] - len(problem.parameters),
        scale,
        Recipe((*FAMILIES, ANOVA) if problem.conditions or not problem.calibrates else FAMILIES, stochastic=problem.stochastic),
        tuple(scale.axis(column) for column in columns),
        tensor(curves[:, 1:] * scale.stretch(points)[:, columns, None]) if columns else None,
    )


def _resolution(measured: Measurements, positions: int) -> Array:
    """The noise of a merged measurement at each position, over the conditions; the worst where there is none."""
    unit = measured.variance.max()
    counts = np.bincount(measured.position, minlength=positions)
    precision = np.bincount(measured.position, unit / measured.variance, minlength=positions)
    return np.sqrt(unit * np.maximum(counts, 1) / np.maximum(precision, 1))
