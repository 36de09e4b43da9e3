"""The emulator of a problem's runs, fitted where the measurements were made."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from torch import Tensor

from seqdesign.emulator.emulator import Emulator
from seqdesign.emulator.field.runs import FieldRuns
from seqdesign.emulator.field.view import FieldView
from seqdesign.emulator.response import Response
from seqdesign.emulator.selection import fit_response
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import stream
from seqdesign.numerics.tensors import chunks
from seqdesign.problem.problem import Problem


class FieldEmulator:
    """The emulator of a problem's runs at the field's own positions, with a view for each measured output."""

    def __init__(self, problem: Problem, emulator: Emulator, fitted_to: FieldRuns) -> None:
        self.problem, self.emulator, self.fitted_to, self.runs = problem, emulator, fitted_to, fitted_to.runs
        self.views = {
            name: FieldView(emulator.responses[name], problem.scale, problem.field.conditions, measured)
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
        grid = pd.DataFrame(problem.field.positions, columns=list(problem.curve)) if problem.curve else None
        return cls(problem, Emulator(problem.arguments, problem.scale, responses, grid, problem.levels), runs)

    @cached_property
    def compact(self) -> dict[str, FieldView]:
        """The views to take sums of squares in. A discrepancy needs the measurements where they are."""
        errors = self.problem.errors.outputs
        return {name: view if errors[name].sd else view.compact() for name, view in self.views.items()}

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
        return self.emulator._with(responses, self._grid)

    def at_field(self, values: Array) -> Array:
        """Runs' values (M, returned, G) at the positions that this emulates."""
        return np.stack([self.problem.grid.at_field(curves) for curves in values.swapaxes(0, 1)], 1)

    def expecting(self, points: Array) -> FieldEmulator:
        """This emulator with the variance it will have once runs at `points` (N, d + p) are in."""
        if not len(points):
            return self
        other = copy.copy(self)
        other.emulator = self.emulator._expecting(points)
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
            return other
        if problem.grid is self.problem.grid:
            return FieldEmulator(problem, self.emulator, self.fitted_to)
        responses = {y: replace(r, basis=r.basis.interpolated(problem.grid.weights)) for y, r in self._on_grid.items()}
        return FieldEmulator(problem, self.emulator._with(responses), self.fitted_to)

    def pieces(self, theta: Tensor, extra: int = 0) -> tuple[Tensor, ...]:
        """θ (P, ...) in pieces that keep memory flat, if each takes `extra` more numbers."""
        return chunks(theta, self.footprint + extra)

    @property
    def _grid(self) -> pd.DataFrame | None:
        return pd.DataFrame(self.problem.grid.rows, columns=list(self.problem.curve)) if self.problem.curve else None

    @cached_property
    def _on_grid(self) -> Mapping[str, Response]:
        """Of what the simulator itself returns, which on a grid of the user's own is more than this emulates."""
        responses, rng = self.emulator.responses, stream(0, "grid")
        if self.problem.grid.weights is None:
            return responses
        return {y: fit_response(self.fitted_to.training(y, on_grid=True), rng, r) for y, r in responses.items()}
