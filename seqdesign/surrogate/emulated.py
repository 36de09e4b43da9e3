"""The emulator of a problem's runs, fitted where the measurements were made."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from seqdesign.emulator.emulator import Emulator
from seqdesign.emulator.response import Response
from seqdesign.emulator.selection import fit_response
from seqdesign.errors import InputError
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import stream
from seqdesign.numerics.tensors import chunks, tensor
from seqdesign.observation.distribution import ErrorDistribution
from seqdesign.problem.problem import Problem
from seqdesign.surrogate.groups import FieldRuns
from seqdesign.surrogate.view import FieldView


class FieldEmulator:
    """The emulator of a problem's runs at the field's own positions, with a view for each measured output."""

    def __init__(self, problem: Problem, emulator: Emulator, fitted_to: FieldRuns) -> None:
        self.problem, self.emulator, self.fitted_to, self.runs = problem, emulator, fitted_to, fitted_to.runs
        self.views = {
            name: FieldView(
                emulator.responses[name], problem.scale, problem.field.conditions, measured, self._limits(name)
            )
            for name, measured in problem.field.outputs.items()
        }

    @classmethod
    def fit(cls, runs: FieldRuns, rng: np.random.Generator, previous: FieldEmulator | None = None) -> FieldEmulator:
        """The measurements say only which runs and which errors matter; the hyperparameters come from the runs."""
        earlier = previous.emulator.responses if previous else {}
        return cls.of(runs, {y: fit_response(runs.training(y), rng, earlier.get(y)) for y in runs.problem.outputs})

    @classmethod
    def of(cls, runs: FieldRuns, responses: Mapping[str, Response]) -> FieldEmulator:
        problem = runs.problem
        grid = problem.grid.frame(problem.field.positions) if problem.curve else None
        levels = {name: labels for name, labels in problem.levels.items() if name in problem.conditions}
        return cls(problem, Emulator(problem.arguments, problem.scale, responses, grid, levels), runs)

    @cached_property
    def compact(self) -> dict[str, FieldView]:
        """The views to take sums of squares in."""
        found = {}
        for name, view in self.views.items():
            errors = self.problem.errors.outputs[name]
            found[name] = view.compact(
                errors, None if errors.along is None else self.problem.field.series(name, errors.along)
            )
        return found

    def instruments(self, particles: Array) -> dict[str, ErrorDistribution]:
        """What the compact views are compared with."""
        return {y: ErrorDistribution(self.problem, y, particles, view.measured) for y, view in self.compact.items()}

    @cached_property
    def usual(self) -> dict[str, ErrorDistribution]:
        """The instruments under the typical particle, where Σ is too costly to work with under each."""
        errors, typical = self.problem.errors.outputs, self.fitted_to.typical[None]
        return {y: ErrorDistribution(self.problem, y, typical) for y in self.views if errors[y].filtered}

    @property
    def contrast(self) -> float:
        """How far apart the runs' values are, in units of the noise."""
        return max(float((r.process.y - r.process.y.mean(0)).abs().max()) for r in self.emulator.responses.values())

    @property
    def footprint(self) -> int:
        """About how many numbers the work on one θ takes."""
        return max(view.footprint for view in self.compact.values())

    @property
    def costly(self) -> bool:
        """Whether a particle costs so much that fewer must do."""
        return self.footprint > 5000

    @property
    def flat(self) -> bool:
        """Whether the runs all gave the same values, as far as the measurements could tell."""
        return self.contrast < 0.1

    @cached_property
    def everywhere(self) -> Emulator:
        """The emulator for its user: through every run, on the simulator's own grid, and Student-t given four runs."""
        responses = {}
        for name, response in self.emulator.responses.items():
            training = self.fitted_to.training(name, local=False, on_grid=True)
            if response.training.recipe.local or self.problem.grid.weights is not None:
                response = fit_response(training, stream(0, "everywhere"))
            recipe = replace(training.recipe, integrated=len(self.runs) >= 4, quick=False)
            responses[name] = response.under(replace(training, recipe=recipe))
        emulator = self.emulator._with(responses, self._grid)
        emulator._absent, emulator._prior = dict(zip(responses, self.fitted_to.blank, strict=True)), self.problem.prior
        return emulator

    def at_field(self, values: Array) -> Array:
        """Runs' values (M, returned, G) at the positions that this emulates."""
        return np.stack(
            [self.problem.grid.at_field(curves) for curves in self.fitted_to.filled(values).swapaxes(0, 1)], 1
        )

    def raised(self, runs: FieldRuns) -> FieldRuns:
        """Those runs, with each one's misfit as it would be at the last level, by how this emulator's levels differ."""
        problem = runs.problem
        if problem.fidelity is None or not runs.whole:
            return runs
        here, there, squares = runs.runs.points, problem.at_every_condition(problem.theta(runs.runs.points)), []
        for name, measured in problem.field.outputs.items():
            response, instrument = self.emulator.responses[name], ErrorDistribution(problem, name, runs.typical[None])
            low, high = (
                response.marginal(tensor(problem.scale.embed(one)))[0][:, measured.position] for one in (here, there)
            )
            squares.append(instrument.compare(tensor(runs.at_settings(name)) + high - low).squares.numpy())
        found = np.where(runs.last, runs.by_output, np.nan_to_num(squares, nan=1e200, posinf=1e200))
        return FieldRuns(problem, runs.runs, runs.kernel, runs.typical, found)

    def condition_on_pending(self, points: Array) -> FieldEmulator:
        """This emulator with the variance it will have once runs at `points` (N, d + p) are in."""
        if not len(points):
            return self
        other = copy.copy(self)
        other.emulator = self.emulator._condition_on_pending(points)
        other.views, other.compact = (
            {name: view.through(other.emulator.responses[name].process) for name, view in views.items()}
            for views in (self.views, self.compact)
        )
        return other

    def posed(self, problem: Problem) -> FieldEmulator:
        """The same emulator for a variation on the problem, which may want the curve at other positions."""
        if problem.field is self.problem.field:
            other = copy.copy(self)
            other.problem, other.compact = problem, self.compact
            vars(other).pop("usual", None)
            return other
        if problem.grid is self.problem.grid:
            return FieldEmulator(problem, self.emulator, self.fitted_to)
        for name in problem.field.outputs:
            if (problem.grid.weights @ self.fitted_to.blank[problem.outputs.index(name)].astype(float)).any():
                raise InputError(
                    f'The simulator gives NaN for "{name}" at some of these inputs, so they cannot be predicted.'
                )
        responses = {y: replace(r, basis=r.basis.interpolated(problem.grid.weights)) for y, r in self._on_grid.items()}
        return FieldEmulator(problem, self.emulator._with(responses), self.fitted_to)

    def pieces(self, theta: Tensor, extra: int = 0) -> tuple[Tensor, ...]:
        """θ (P, ...) in pieces that keep memory flat, if each takes `extra` more numbers."""
        return chunks(theta, self.footprint + extra)

    @property
    def _grid(self) -> pd.DataFrame | None:
        return self.problem.grid.frame(self.problem.grid.rows) if self.problem.curve else None

    def _limits(self, output: str) -> tuple[Tensor, Tensor] | None:
        """The bounds of the errors, wherever the better runs keep to them: beyond, the emulator has only overshot."""
        (low, high), measured = self.problem.errors.outputs[output].model.bounds, self.problem.field.outputs[output]
        training = self.emulator.responses[output].training
        if not np.isfinite(low):
            return None
        order = slice(None) if training.focus is None else training.focus.order[: len(training.u) // 2 + 1]
        values, unit = training.values[order], training.resolution
        if self.problem.grid is self.fitted_to.problem.grid:
            values, unit = values[:, measured.position], unit[measured.position]
        else:  # these are predictions, between the positions that were fitted
            values, unit = values.reshape(-1, 1), unit.min()
        above, below = (values > low - 1e-3 * unit).all(0), (values < high + 1e-3 * unit).all(0)
        return torch.where(above, low + 1e-9 * unit, -torch.inf), torch.where(below, high - 1e-9 * unit, torch.inf)

    @cached_property
    def _on_grid(self) -> Mapping[str, Response]:
        """Of what the simulator itself returns, which on a grid of the user's own is more than this emulates."""
        responses, rng = self.emulator.responses, stream(0, "grid")
        if self.problem.grid.weights is None:
            return responses
        return {y: fit_response(self.fitted_to.training(y, on_grid=True), rng, r) for y, r in responses.items()}
