"""The emulator of a problem's runs, fitted where the measurements were made."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from torch import Tensor

from seqdesign.emulator.emulator import Emulator
from seqdesign.emulator.fitting import fit_response
from seqdesign.emulator.kernel import ANOVA, FAMILIES
from seqdesign.emulator.response import Response
from seqdesign.emulator.training import Recipe, Training, resolution_of
from seqdesign.emulator.trend import Trend
from seqdesign.emulator.view import FieldView
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import stream
from seqdesign.numerics.tensors import chunks, tensor
from seqdesign.problem.field import Measurements
from seqdesign.problem.problem import Problem
from seqdesign.problem.runs import Runs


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
    def footprint(self) -> int:
        """About how many numbers the work on one θ takes."""
        return max(view.footprint for view in self.views.values())

    @property
    def dear(self) -> bool:
        """Whether a particle costs so much that fewer must do."""
        return self.footprint > 5000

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
        return chunks(theta, self.footprint + extra)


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
        Recipe(
            (*FAMILIES, ANOVA) if problem.conditions or not problem.calibrates else FAMILIES,
            stochastic=problem.stochastic,
        ),
        tuple(scale.axis(column) for column in columns),
        tensor(curves[:, 1:] * scale.stretch(points)[:, columns, None]) if columns else None,
    )


def _resolution(measured: Measurements, positions: int) -> Array:
    """The noise of a merged measurement at each position, over the conditions; the worst where there is none."""
    unit = measured.variance.max()
    counts = np.bincount(measured.position, minlength=positions)
    precision = np.bincount(measured.position, unit / measured.variance, minlength=positions)
    return np.sqrt(unit * np.maximum(counts, 1) / np.maximum(precision, 1))
