"""Where the field vector comes from: the emulator, the emulator's mean alone, or the simulator itself."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from torch import Tensor

from seqdesign.emulator.covariance import Covariance
from seqdesign.emulator.field import FieldEmulator
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import chunks, tensor
from seqdesign.problem.problem import Problem
from seqdesign.problem.simulator import Simulator, arguments_at, read_value

# For each output, the field vector's mean (P, n) and, if it is uncertain, its covariance.
Forecast = dict[str, tuple[Tensor, Covariance | None]]


class Source(Protocol):
    @property
    def problem(self) -> Problem: ...

    def forecasts(self, theta: Array) -> Iterator[Forecast]:
        """The field vector at θ (P, p), a few rows at a time so that memory stays flat."""

    def run_near(self, theta: Array) -> Array:
        """What the simulator returns (outputs, G) at or near θ (p,)."""


@dataclass(frozen=True)
class Emulated:
    emulator: FieldEmulator
    uncertain: bool = True  # False takes the emulator's mean for the simulator

    @property
    def problem(self) -> Problem:
        return self.emulator.problem

    def forecasts(self, theta: Array) -> Iterator[Forecast]:
        views = self.emulator.views.items()
        for piece in self.emulator.pieces(tensor(theta)):
            if self.uncertain:
                beliefs = {name: view.belief(piece) for name, view in views}
                yield {name: (belief.mean, belief.covariance) for name, belief in beliefs.items()}
            else:
                yield {name: (view.mean(piece), None) for name, view in views}

    def run_near(self, theta: Array) -> Array:
        runs, scale = self.emulator.runs, self.problem.prior.scale
        gaps = scale.to_unit(self.problem.theta(runs.points)) - scale.to_unit(theta)
        return runs.values[np.argmin((gaps**2).sum(1))]


@dataclass(frozen=True)
class Direct:
    problem: Problem
    simulator: Simulator

    def forecasts(self, theta: Array) -> Iterator[Forecast]:
        problem = self.problem
        m, outputs = len(problem.field.conditions), problem.field.outputs
        for piece in chunks(tensor(theta), m * len(problem.grid) * len(outputs)):
            points = problem.at_every_condition(piece.numpy())
            values = np.array([self._run(point) for point in points])
            forecast: Forecast = {}
            for i, (name, measured) in enumerate(outputs.items()):
                curves = problem.grid.at_field(values[:, i]).reshape(len(piece), m, -1)
                forecast[name] = tensor(curves[:, measured.condition, measured.position]), None
            yield forecast

    def run_near(self, theta: Array) -> Array:
        return self._run(self.problem.at_every_condition(theta[None])[0])

    def _run(self, point: Array) -> Array:
        return read_value(self.problem, self.simulator(**arguments_at(self.problem, point)))
