"""Where the field vector comes from: the simulator itself, its emulator, or an emulator for each particle."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import chunks, tensor
from seqdesign.observation.distribution import ErrorDistribution
from seqdesign.observation.measurements import Measurements
from seqdesign.parameters.space import ParameterSpace
from seqdesign.problem.problem import Problem
from seqdesign.simulator.returned import read_value
from seqdesign.simulator.signature import Simulator, arguments_at
from seqdesign.surrogate.covariance import Covariance
from seqdesign.surrogate.emulated import FieldEmulator
from seqdesign.surrogate.failures import Failures
from seqdesign.surrogate.joint import factor_priors, varied_moments


@dataclass(frozen=True)
class Forecast:
    """The field vector under P particles."""

    problem: Problem
    particles: Array
    measured: Mapping[str, Measurements]  # what the vector is to be compared with
    outputs: dict[str, tuple[Tensor, Covariance | None]]  # the mean (P, n) and, if it is uncertain, its covariance
    log_support: Tensor | float = 0.0  # what the runs add to the log likelihood
    usual: Mapping[str, ErrorDistribution] = field(default_factory=dict)

    def instrument(self, output: str) -> ErrorDistribution:
        return ErrorDistribution(
            self.problem, output, self.particles, self.measured[output], usual=self.usual.get(output)
        )


class Source(Protocol):
    @property
    def problem(self) -> Problem: ...

    @property
    def temperature(self) -> float: ...

    @property
    def conditional(self) -> bool:
        """Whether the likelihood is the conditional one."""

    @property
    def unknowns(self) -> ParameterSpace:
        """The prior of a particle: θ, then what is unknown of the errors, then of the source."""

    def forecasts(self, particles: Array, extra: int = 0, compact: bool = False) -> Iterator[Forecast]:
        """A few particles at a time, so that memory stays flat if each takes `extra` more numbers.

        If `compact`, fewer combinations of the measurements may stand for them, with the same sums of squares.
        """

    def posed(self, problem: Problem) -> Source:
        """The same source, for a variation on its problem."""

    def certain(self) -> Source:
        """The source taken at its word, with no uncertainty. Its particles may be shorter."""

    def run_near(self, theta: Array) -> Array:
        """What the simulator returns (outputs, G) at or near θ (p,)."""


def _pieces(
    particles: Array, size: int, problem: Problem, outputs: Mapping[str, Measurements] | None = None
) -> tuple[Tensor, ...]:
    """Few enough at a time to keep memory flat, if each takes `size` numbers besides its Σ."""
    errors, sizes = problem.errors.outputs, {y: len(one.mean) for y, one in (outputs or problem.field.outputs).items()}
    size += max(3 * n * n if errors[y].dense else n // 2 for y, n in sizes.items())
    # A Kalman filter's steps are taken one by one, so it needs many particles to a step.
    return chunks(tensor(particles), size // 4 if any(errors[y].filtered for y in sizes) else size)


@dataclass(frozen=True)
class Emulated:
    emulator: FieldEmulator
    uncertain: bool = True
    failures: Failures | None = None
    conditional: bool = False
    temperature: float = 1.0

    @property
    def problem(self) -> Problem:
        return self.emulator.problem

    @property
    def unknowns(self) -> ParameterSpace:
        return self.problem.unknowns

    def forecasts(self, particles: Array, extra: int = 0, compact: bool = False) -> Iterator[Forecast]:
        problem, views = self.problem, self.emulator.compact if compact else self.emulator.views
        measured, size = {y: view.measured for y, view in views.items()}, max(v.footprint for v in views.values())
        for piece in _pieces(particles, size + extra, problem, measured):
            theta, outputs = problem.parameters_of(piece), dict[str, tuple[Tensor, Covariance | None]]()
            for name, view in views.items():
                moments = view.moments(theta) if self.uncertain else None
                outputs[name] = (view.mean(theta), None) if moments is None else (moments.mean, moments.covariance)
            yield Forecast(problem, piece.numpy(), measured, outputs, usual=self.emulator.usual if compact else {})

    def posed(self, problem: Problem) -> Emulated:
        return replace(self, emulator=self.emulator.posed(problem))

    def certain(self) -> Emulated:
        return Emulated(self.emulator, uncertain=False)

    def run_near(self, theta: Array) -> Array:
        runs, scale = self.emulator.runs, self.problem.prior.scale
        gaps = scale.to_unit(self.problem.theta(runs.points)) - scale.to_unit(theta)
        return runs.values[
            np.argmin(np.where(self.problem.at_last_level(runs.points), (gaps**2).sum(1), np.inf)),
            : len(self.problem.outputs),
        ]


@dataclass(frozen=True)
class Joint(Emulated):
    """Each particle carries hyperparameters for the emulator too, as in Kennedy and O'Hagan (2001)."""

    @cached_property
    def unknowns(self) -> ParameterSpace:
        priors: dict[str, Any] = {}
        for name in self.problem.outputs:
            *lengths, variance = factor_priors(self.emulator.emulator.responses[name])
            priors |= {f"emulator_length_{name}_{i}": prior for i, prior in enumerate(lengths)}
            priors[f"emulator_variance_{name}"] = variance
        return self.problem.unknowns.joined(priors)

    def forecasts(self, particles: Array, extra: int = 0, compact: bool = False) -> Iterator[Forecast]:
        problem, views = self.problem, self.emulator.views
        size = max(3 * view.process.cholesky.numel() for view in views.values())
        width = len(problem.scale.embedded.width) + 1
        for piece in _pieces(particles, self.emulator.footprint + extra + size, problem):
            outputs: dict[str, tuple[Tensor, Covariance | None]] = {}
            support = torch.zeros(len(piece), dtype=torch.float64)
            for name, view in views.items():
                start = len(problem.unknowns.names) + width * problem.outputs.index(name)
                theta, factors = problem.parameters_of(piece), piece[:, start : start + width]
                moments, evidence = varied_moments(view, self.emulator.emulator.responses[name], theta, factors)
                outputs[name], support = (moments.mean, moments.covariance), support + evidence
            yield Forecast(problem, piece.numpy(), problem.field.outputs, outputs, support)


@dataclass(frozen=True)
class Direct:
    problem: Problem
    simulator: Simulator
    conditional = False
    temperature = 1.0

    @property
    def unknowns(self) -> ParameterSpace:
        return self.problem.unknowns

    def forecasts(self, particles: Array, extra: int = 0, compact: bool = False) -> Iterator[Forecast]:
        problem = self.problem
        m, size = len(problem.field.conditions), len(problem.grid) * len(problem.outputs)
        for piece in _pieces(particles, m * size + extra, problem):
            # Particles that differ only in their noise share their runs.
            theta, which = np.unique(problem.parameters_of(piece.numpy()), axis=0, return_inverse=True)
            points, allowed = problem.at_every_condition(theta), problem.prior.allows(theta).repeat(m)
            values = np.full((len(points), len(problem.outputs), len(problem.grid)), np.nan)
            for i in np.flatnonzero(allowed):
                values[i] = self._run(points[i])
            outputs: dict[str, tuple[Tensor, Covariance | None]] = {}
            for name, measured in problem.field.outputs.items():
                curves = problem.grid.at_field(values[:, problem.outputs.index(name)]).reshape(len(theta), m, -1)
                outputs[name] = tensor(curves[:, measured.condition, measured.position][which.ravel()]), None
            yield Forecast(problem, piece.numpy(), problem.field.outputs, outputs)

    def posed(self, problem: Problem) -> Direct:
        return replace(self, problem=problem)

    def certain(self) -> Direct:
        return self

    def run_near(self, theta: Array) -> Array:
        return self._run(self.problem.at_every_condition(theta[None])[0])

    def _run(self, point: Array) -> Array:
        return read_value(self.problem, self.simulator(**arguments_at(self.problem, point)), derivatives=False)
