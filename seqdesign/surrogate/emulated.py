"""The emulators of a problem's runs, as the surrogate."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from seqdesign.emulator.basis import Basis
from seqdesign.emulator.emulator import Emulator
from seqdesign.emulator.response import Response
from seqdesign.emulator.selection import fit_response, restored, saved
from seqdesign.errors import InputError
from seqdesign.numerics.arrays import Array, Index
from seqdesign.numerics.streams import stream
from seqdesign.numerics.tensors import chunks
from seqdesign.observation.distribution import ErrorDistribution
from seqdesign.observation.model import ObservationModel
from seqdesign.parameters.space import ParameterSpace
from seqdesign.simulator.interface import Interface
from seqdesign.simulator.runs import Runs
from seqdesign.surrogate.groups import RunGroup, group_conditions
from seqdesign.surrogate.surrogate import Forecast, pieces
from seqdesign.surrogate.view import Part, View


@dataclass(frozen=True, eq=False)
class GroupEmulator:
    """A group of runs, with an emulator of each of its outputs at the field's positions."""

    group: RunGroup
    responses: Mapping[str, Response]

    @classmethod
    def fit(cls, group: RunGroup, rng: np.random.Generator, previous: GroupEmulator | None = None) -> GroupEmulator:
        earlier = previous.responses if previous else {}
        return cls(group, {y: fit_response(group.training(y), rng, earlier.get(y)) for y in group.outputs})

    @cached_property
    def emulator(self) -> Emulator:
        interface = self.group.interface
        return self._wrapped(self.responses, self.group.observations.field.positions if interface.grid.names else None)

    @cached_property
    def on_grid(self) -> Mapping[str, Response]:
        """The responses on the simulator's own grid, from which predictions are interpolated."""
        if self.group.condition is None and self.group.interface.grid.weights is None:
            return self.responses
        trainings = {name: self.group.training(name, on_grid=True) for name in self.responses}
        return {name: fit_response(one, stream(0, "grid"), self.responses[name]) for name, one in trainings.items()}

    def condition_on_pending(self, points: Array) -> GroupEmulator:
        if not len(u := self.group.unit(points[self.group.holds(points)])):
            return self
        return replace(self, responses={name: one.condition_on_pending(u) for name, one in self.responses.items()})

    def for_users(self) -> Emulator:
        """An emulator that passes through every run, on the simulator's own grid. Given four runs it is Student-t."""
        group, grid, responses = self.group, self.group.interface.grid, {}
        absent = np.isnan([group.curves(group.runs, name, on_grid=True)[:, 0] for name in self.responses])
        conditions = group.interface.space.condition_of(group.runs.points)
        # A position is emulated under a condition only if every run of that condition has a value there.
        for alike in (conditions == one for one in np.unique(conditions)):
            absent[:, alike] = absent[:, alike].any(1, keepdims=True)
        rows = np.arange(len(grid)) if group.condition is None else np.flatnonzero(~absent.all((0, 1)))
        for name, response in self.responses.items():
            training = group.training(name, local=False, on_grid=True).at_positions(torch.tensor(rows))
            if (
                response.training.recipe.local
                or training.values.shape != response.training.values.shape
                or grid.weights is not None
            ):
                response = fit_response(training, stream(0, "everywhere"))
            recipe = replace(training.recipe, integrated=len(training.u) >= 4, quick=False)
            responses[name] = response.under(replace(training, recipe=recipe))
        emulator = self._wrapped(responses, grid.rows[rows] if grid.names else None)
        emulator._parameters = group.interface.space.parameters
        emulator._absent = group.runs.points[:, group.columns], dict(zip(responses, absent[..., rows], strict=True))
        return emulator

    def _wrapped(self, responses: Mapping[str, Response], positions: Array | None) -> Emulator:
        space, grid = self.group.interface.space, self.group.interface.grid
        inputs = tuple(space.arguments[j] for j in self.group.columns)
        categories = {name: space.categories[name] for name in inputs if name in space.categories}
        frame = None if positions is None else grid.frame(positions)
        return Emulator(inputs, self.group.scale, responses, frame, categories)


class Emulated:
    """The emulators of a problem's runs: one for all the conditions, or one for each.

    Attributes:
        everything: All the runs as one group, with the kernel and the typical particle.
        emulators: One for each group that is emulated.
    """

    exact = False

    def __init__(self, everything: RunGroup, emulators: Sequence[GroupEmulator]) -> None:
        self.everything, self.emulators, self.runs = everything, emulators, everything.runs
        self.interface, self.observations = everything.interface, everything.observations
        self.space, self.typical = self.interface.space, everything.typical
        self._pending = self.runs.points[:0]

    @classmethod
    def fit(
        cls,
        interface: Interface,
        observations: ObservationModel,
        runs: Runs,
        rng: np.random.Generator,
        kernel: Any = "auto",
        typical: Array | None = None,
        previous: Emulated | None = None,
    ) -> Emulated:
        """The measurements say only which runs and which errors matter. The hyperparameters come from the runs.

        Args:
            typical: The particle whose noise weighs the runs' misfits; by default the prior's median.
            previous: Gives warm starts. If there are new runs, a group that has none of them keeps its emulator.
        """
        _check_coverage(interface, runs)
        if typical is None:
            typical = observations.unknowns.quantile(np.full((1, len(observations.unknowns.names)), 0.5))[0]
        everything = RunGroup(interface, observations, runs, None, kernel, typical)
        earlier = {one.group.condition: one for one in previous.emulators} if previous else {}
        grown, emulators = previous is not None and len(runs) > len(previous.runs), []
        for condition in group_conditions(interface, runs):
            group, last = replace(everything, condition=condition), earlier.get(condition)
            unchanged = grown and last is not None and len(last.group.runs) == len(group.runs)
            emulators.append(last if last and unchanged else GroupEmulator.fit(group, rng, last))
        return cls(everything, emulators)

    def saved(self) -> dict[str, Any]:
        """What `restored` needs besides the runs, as numbers and arrays."""
        groups = [
            (
                one.group.condition,
                one.group.typical,
                [(name, saved(response)) for name, response in one.responses.items()],
            )
            for one in self.emulators
        ]
        return {"typical": self.typical, "groups": groups}

    @classmethod
    def restored(
        cls, plain: dict[str, Any], interface: Interface, observations: ObservationModel, runs: Runs, kernel: Any
    ) -> Emulated:
        everything, emulators = RunGroup(interface, observations, runs, None, kernel, plain["typical"]), []
        for condition, typical, responses in plain["groups"]:
            group = replace(everything, condition=condition, typical=typical)
            emulators.append(
                GroupEmulator(group, {name: restored(one, group.training(name)) for name, one in responses})
            )
        return cls(everything, emulators)

    @property
    def unknowns(self) -> ParameterSpace:
        return self.observations.unknowns

    @property
    def costly(self) -> bool:
        return self.footprint > 5000

    @property
    def footprint(self) -> int:
        """About how many numbers the work on one θ takes."""
        return max(view.footprint for view in self.compact.values())

    @property
    def flat(self) -> bool:
        """Whether the runs all gave the same values, to within a tenth of the noise."""
        scores = [response.process.y for one in self.emulators for response in one.responses.values()]
        return max(float((y - y.mean(0)).abs().max()) for y in scores) < 0.1

    @property
    def apart(self) -> bool:
        """Whether each condition has an emulator of its own."""
        return len(self.emulators) > 1

    @property
    def by_single_conditions(self) -> bool:
        """Whether every emulator is of a single condition, and so of θ alone."""
        return all(one.group.single_condition for one in self.emulators)

    @cached_property
    def shared(self) -> GroupEmulator:
        """One emulator of all the runs, over whole points. If the conditions are emulated apart it is fitted here."""
        if not self.apart:
            return self.emulators[0]
        return GroupEmulator.fit(self.everything, stream(0, "shared")).condition_on_pending(self._pending)

    @cached_property
    def views(self) -> dict[str, View]:
        return {name: self._view(name) for name in self.observations.field.outputs}

    @cached_property
    def compact(self) -> dict[str, View]:
        """The views to take sums of squares in."""
        return {name: view.compact() for name, view in self.views.items()}

    def errors(self, particles: Array, compact: bool = True) -> dict[str, ErrorDistribution]:
        """What each of those views is compared with."""
        views, usual = (self.compact, self._usual) if compact else (self.views, {})
        return {
            name: ErrorDistribution(self.observations, name, particles, view.measured, usual=usual.get(name))
            for name, view in views.items()
        }

    def forecasts(
        self, particles: Array, extra: int = 0, compact: bool = False, uncertain: bool = True
    ) -> Iterator[Forecast]:
        views = self.compact if compact else self.views
        measured, size = {y: view.measured for y, view in views.items()}, max(v.footprint for v in views.values())
        for piece in pieces(particles, size + extra, self.observations, measured):
            theta = self.observations.theta(piece)
            outputs = {y: view.moments(theta) if uncertain else (view.mean(theta), None) for y, view in views.items()}
            roughness = {
                y: covariance.independent(views[y].roughness)
                for y, (_, covariance) in outputs.items()
                if covariance is not None and views[y].roughness.any()
            }
            yield Forecast(piece.numpy(), outputs, self.errors(piece.numpy(), compact), roughness=roughness)

    def marginal(self, output: str, points: Array, noise: bool = True) -> tuple[Array, Array]:
        """The mean and variance (n,) at an output's locations, from a point (m, d + p) for each condition."""
        measured = self.observations.field.outputs[output]
        found = np.zeros((2, len(points), len(self.observations.field.positions)))
        for part in self.views[output].parts:
            own = part.group.holds(points)
            found[:, own] = torch.stack(part.response.marginal(part.group.unit(points[own]), noise)).numpy()
        mean, variance = found[:, measured.condition, measured.position]
        return mean, variance

    def pieces(self, theta: Tensor, extra: int = 0) -> tuple[Tensor, ...]:
        """θ (P, ...) in pieces that keep memory flat, if each takes `extra` more numbers."""
        return chunks(theta, self.footprint + extra)

    def condition_on_pending(self, points: Array) -> Emulated:
        """This surrogate with the same mean, and the variance that it will have once runs at `points` are in."""
        if not len(points):
            return self
        other = Emulated(self.everything, [one.condition_on_pending(points) for one in self.emulators])
        other._pending = np.vstack([self._pending, points])
        return other

    def with_observations(self, observations: ObservationModel) -> Self:
        other = copy.copy(self)
        other.observations = observations
        if observations.field is self.observations.field:
            other.views, other.compact = self.views, self.compact
        for name in ["_usual", "unknowns"] + ["views", "compact"] * (observations.field is not self.observations.field):
            vars(other).pop(name, None)
        return other

    def run_near(self, point: Array) -> Array:
        space, points = self.space, self.runs.points
        distances = ((space.scale.to_unit(points) - space.scale.to_unit(point)) ** 2)[:, len(space.inputs) :].sum(1)
        other_condition = space.condition_of(points) != space.condition_of(point[None])
        nearest = np.lexsort((distances, other_condition & self.apart, ~space.at_last_level(points)))[0]
        return self.runs.values[nearest, : len(self.interface.outputs)]

    @cached_property
    def _usual(self) -> dict[str, ErrorDistribution]:
        """The errors under the typical particle, for outputs whose Σ is too costly to work with under each."""
        observations = self.observations
        filtered = (name for name in observations.field.outputs if observations.errors[name].filtered)
        return {name: ErrorDistribution(observations, name, self.typical[None]) for name in filtered}

    def _view(self, output: str) -> View:
        field, fitted = self.observations.field, self.everything.observations.field
        measured, locations = field.outputs[output], field.locations(output)
        known = (self.space.condition_of(field.conditions) >= 0).all()
        between = None if field.positions is fitted.positions else self.interface.weights_to(locations)
        parts, bases, rows, bounds = [], [], [], []
        for one in self.emulators if known else [self.shared]:
            if not len(own := np.flatnonzero(one.group.holds(locations))):
                continue
            if between is None:
                response, position = one.responses[output], torch.tensor(measured.position[own])
                bases.append(response.basis.at(position))
            else:
                _check_predictable(one.group, output, locations[own], between[own])
                response, position = one.on_grid[output], torch.tensor(between[own].argmax(1))
                bases.append(response.basis.interpolated(between[own]))
            parts.append(Part(one.group, response, field, output))
            rows.append(own)
            bounds.append(_limits(response, self.observations.errors[output].model.bounds)[:, position])
        order = torch.tensor(np.concatenate(rows).argsort())
        low, high = torch.cat(bounds, 1)[:, order]
        limits = (low, high) if low.isfinite().any() or high.isfinite().any() else None
        return View(self.observations, output, parts, Basis.side_by_side(bases).at(order), limits)


def _limits(response: Response, bounds: tuple[float, float]) -> Tensor:
    """The noise model's bounds (2, G), where the better half of the runs keep to them. Elsewhere they are infinite."""
    training, (low, high) = response.training, bounds
    better = slice(None) if training.focus is None else training.focus.order[: len(training.u) // 2 + 1]
    values, unit = training.values[better], training.resolution
    above, below = (values > low - 1e-3 * unit).all(0), (values < high + 1e-3 * unit).all(0)
    return torch.stack([(low + 1e-9 * unit).where(above, -torch.inf), (high - 1e-9 * unit).where(below, torch.inf)])


def _check_coverage(interface: Interface, runs: Runs) -> None:
    for i, at in np.argwhere(interface.all_experiments.needed & ~np.isfinite(runs.values).any(0))[:1]:
        name = interface.outputs[i]
        where = f" at {interface.grid.described(interface.grid.rows[at])}" if interface.axis(name) else ""
        raise InputError(f'No run has given "{name}"{where} yet. Every experiment needs runs of its own.')


def _check_predictable(group: RunGroup, output: str, locations: Array, weights: Any) -> None:
    """Refuse locations that would be interpolated from a constant, which stands where runs returned nothing."""
    space, grid = group.interface.space, group.interface.grid
    missing = np.isnan(group.curves(group.runs, output, on_grid=True)[:, 0])
    run_condition, condition = space.condition_of(group.runs.points), space.condition_of(locations)
    for one in np.unique(condition):
        alike: Index = np.flatnonzero(run_condition == one)
        lacking: Any = missing[alike].any(0) if len(alike) else missing[~missing.all(1)].any(0) | missing.all(0)
        used = weights[np.flatnonzero(condition == one)].indices
        for at in used[lacking[used]][:1]:
            label = space.label(locations[condition == one][0], space.condition_inputs)
            raise InputError(
                f'Runs{f" of {label}" * bool(label)} have no value of "{output}" at {grid.described(grid.rows[at])}, '
                "which this prediction needs. Either the simulator gives NaN there, or that position was added after "
                "the runs were made. In the second case, withdraw those runs or leave them out of runs=, and run the "
                "campaign again."
            )
