"""Where the field vector comes from: the simulator itself, its emulator, or an emulator for each particle."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from seqdesign.emulator.covariance import Covariance
from seqdesign.emulator.field import FieldEmulator
from seqdesign.emulator.varied import factor_priors, varied_belief
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import chunks, tensor
from seqdesign.problem.failures import Failures
from seqdesign.problem.priors import Prior
from seqdesign.problem.problem import Problem
from seqdesign.problem.simulator import Simulator, arguments_at, read_value


@dataclass(frozen=True)
class Forecast:
    """The field vector under P particles."""

    particles: Array
    outputs: dict[str, tuple[Tensor, Covariance | None]]  # the mean (P, n) and, if it is uncertain, its covariance
    log_support: Tensor | float = 0.0  # what the runs add to the log likelihood


class Source(Protocol):
    @property
    def problem(self) -> Problem: ...

    @property
    def unknowns(self) -> Prior:
        """The prior of a particle: θ, then what is unknown of the errors, then of the source."""

    def forecasts(self, particles: Array, extra: int = 0) -> Iterator[Forecast]:
        """A few particles at a time, so that memory stays flat if each takes `extra` more numbers."""

    def posed(self, problem: Problem) -> Source:
        """The same source, for a variation on its problem."""

    def certain(self) -> Source:
        """The source taken at its word, with no uncertainty. Its particles may be shorter."""

    def run_near(self, theta: Array) -> Array:
        """What the simulator returns (outputs, G) at or near θ (p,)."""


def _error_size(problem: Problem) -> int:
    """The numbers that one particle's Σ takes."""
    sizes = {name: len(measured.mean) for name, measured in problem.field.outputs.items()}
    return max(3 * n * n if problem.errors.outputs[name].sd else n // 2 for name, n in sizes.items())


@dataclass(frozen=True)
class Emulated:
    emulator: FieldEmulator
    uncertain: bool = True
    failures: Failures | None = None

    @property
    def problem(self) -> Problem:
        return self.emulator.problem

    @property
    def unknowns(self) -> Prior:
        return self.problem.unknowns

    def forecasts(self, particles: Array, extra: int = 0) -> Iterator[Forecast]:
        views, p = self.emulator.views.items(), len(self.problem.parameters)
        for piece in self.emulator.pieces(tensor(particles), extra + _error_size(self.problem)):
            if self.uncertain:
                beliefs = {name: view.belief(piece[:, :p]) for name, view in views}
                yield Forecast(piece.numpy(), {name: (b.mean, b.covariance) for name, b in beliefs.items()})
            else:
                yield Forecast(piece.numpy(), {name: (view.mean(piece[:, :p]), None) for name, view in views})

    def posed(self, problem: Problem) -> Emulated:
        return replace(self, emulator=self.emulator.posed(problem))

    def certain(self) -> Emulated:
        return Emulated(self.emulator, uncertain=False)

    def run_near(self, theta: Array) -> Array:
        runs, scale = self.emulator.runs, self.problem.prior.scale
        gaps = scale.to_unit(self.problem.theta(runs.points)) - scale.to_unit(theta)
        return runs.values[np.argmin((gaps**2).sum(1)), : len(self.problem.outputs)]


@dataclass(frozen=True)
class Joint(Emulated):
    """Each particle carries hyperparameters for the emulator too, as in Kennedy and O'Hagan (2001)."""

    @cached_property
    def unknowns(self) -> Prior:
        priors: dict[str, Any] = {}
        for name in self.problem.outputs:
            *lengths, variance = factor_priors(self.emulator.emulator.responses[name], self.problem.scale)
            priors |= {f"emulator_length_{name}_{i}": prior for i, prior in enumerate(lengths)}
            priors[f"emulator_variance_{name}"] = variance
        return self.problem.unknowns.joined(priors)

    def forecasts(self, particles: Array, extra: int = 0) -> Iterator[Forecast]:
        problem, views = self.problem, self.emulator.views
        size = max(3 * view.process.cholesky.numel() for view in views.values())
        width = len(problem.scale.embedded.width) + 1
        for piece in self.emulator.pieces(tensor(particles), extra + size + _error_size(problem)):
            outputs: dict[str, tuple[Tensor, Covariance | None]] = {}
            support = torch.zeros(len(piece), dtype=torch.float64)
            for name, view in views.items():
                start = len(problem.unknowns.names) + width * problem.outputs.index(name)
                belief, evidence = varied_belief(
                    view, piece[:, : len(problem.parameters)], piece[:, start : start + width]
                )
                outputs[name], support = (belief.mean, belief.covariance), support + evidence
            yield Forecast(piece.numpy(), outputs, support)


@dataclass(frozen=True)
class Direct:
    problem: Problem
    simulator: Simulator

    @property
    def unknowns(self) -> Prior:
        return self.problem.unknowns

    def forecasts(self, particles: Array, extra: int = 0) -> Iterator[Forecast]:
        problem = self.problem
        m, size = len(problem.field.conditions), len(problem.grid) * len(problem.outputs)
        for piece in chunks(tensor(particles), m * size + extra + _error_size(problem)):
            # Particles that differ only in their noise share their runs.
            theta, which = np.unique(piece.numpy()[:, : len(problem.parameters)], axis=0, return_inverse=True)
            values = np.array([self._run(point) for point in problem.at_every_condition(theta)])
            outputs: dict[str, tuple[Tensor, Covariance | None]] = {}
            for name, measured in problem.field.outputs.items():
                curves = problem.grid.at_field(values[:, problem.outputs.index(name)]).reshape(len(theta), m, -1)
                outputs[name] = tensor(curves[:, measured.condition, measured.position][which.ravel()]), None
            yield Forecast(piece.numpy(), outputs)

    def posed(self, problem: Problem) -> Direct:
        return replace(self, problem=problem)

    def certain(self) -> Direct:
        return self

    def run_near(self, theta: Array) -> Array:
        return self._run(self.problem.at_every_condition(theta[None])[0])

    def _run(self, point: Array) -> Array:
        return read_value(self.problem, self.simulator(**arguments_at(self.problem, point)), derivatives=False)
