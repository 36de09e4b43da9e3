"""Which runs share an emulator, and what that emulator is fitted to.

Conditions along a numeric input share one Gaussian process over (x, θ). Unrelated experiments each get a process over
θ alone. That is far quicker, and it can concentrate on the runs that fit its own measurements best.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from seqdesign.emulator.building import with_kernel
from seqdesign.emulator.focus import Focus
from seqdesign.emulator.training import Recipe, Training, resolution_of
from seqdesign.gp.families import ANOVA, ISOTROPIC
from seqdesign.gp.levels import Offsets
from seqdesign.numerics.arrays import Array, Mask, distinct_rows
from seqdesign.numerics.tensors import tensor
from seqdesign.observation.distribution import ErrorDistribution
from seqdesign.observation.measurements import Measurements
from seqdesign.observation.model import ObservationModel
from seqdesign.parameters.scale import Scale
from seqdesign.simulator.design_space import DesignSpace
from seqdesign.simulator.interface import Interface
from seqdesign.simulator.runs import Runs

FEWEST_RUNS = 3  # that an emulator can be fitted to
SHORT_CURVE = 32  # positions, up to which one emulator of several conditions is quick enough
# On a log scale the work on a particle grows with the curve's length, so a longer one is calibrated as it stands.
LONGEST_LOG = 500
# Under errors on a log or a power scale, a value below this share of the measurements is only "far too small".
FAINTEST = 1e-6
# A sentinel such as 1e300 means only "far off", and its square would overflow.
FARTHEST = 1e30


def emulated_apart(interface: Interface, runs: Runs) -> bool:
    """Whether each condition should have an emulator of its own.

    It must, if runs return only their own part of the curve. It should, if categories alone tell the conditions apart,
    and those are stated as experiments, or have long curves, or were mostly measured at different positions.
    """
    space, needed = interface.space, interface.all_experiments.needed
    needed = needed & np.array([bool(interface.axis(name)) for name in interface.returned])[:, None]
    labels = space.conditions[:, [name in space.categories for name in space.inputs]]
    if len(space.conditions) == 1 or not space.measured:
        return False
    if not np.isfinite(runs.values[:, needed]).all():
        return True
    if len(distinct_rows(labels)[0]) < len(labels):
        return False
    own = np.mean([(interface.experiment_at(condition).needed & needed).sum() for condition in space.conditions])
    return bool(space.experiment_inputs or needed.any(0).sum() > SHORT_CURVE or 0 < own <= needed.sum() / 2)


def group_conditions(interface: Interface, runs: Runs) -> list[int | None]:
    """The index of each emulator's condition; or only None, if one emulator is shared by them all.

    Conditions are emulated apart only once each has enough runs for it.
    """
    conditions = range(len(interface.space.conditions))
    counts = np.bincount(interface.space.condition_of(runs.points) + 1, minlength=len(conditions) + 1)[1:]
    return [*conditions] if emulated_apart(interface, runs) and counts.min() >= FEWEST_RUNS else [None]


def by_experiment(interface: Interface, runs: Runs) -> DesignSpace:
    """The design space, in which conditions that are emulated apart count as experiments, stated or not."""
    space = interface.space
    return replace(space, experiment_inputs=space.condition_inputs) if emulated_apart(interface, runs) else space


@dataclass(frozen=True, eq=False)
class RunGroup:
    """The runs that one emulator is fitted to.

    Attributes:
        condition: The index of their condition; or None, if the emulator is shared by all the conditions.
        kernel: The user's choice.
        typical: The particle whose noise and discrepancy weigh the runs' misfits.
    """

    interface: Interface
    observations: ObservationModel
    all_runs: Runs
    condition: int | None
    kernel: Any
    typical: Array

    def holds(self, points: Array) -> Mask:
        """Which points belong to this group. Only their inputs are read."""
        if self.condition is None:
            return np.ones(len(points), bool)
        columns = self.interface.space.condition_columns
        return (points[:, columns] == self.interface.space.conditions[self.condition, columns]).all(1)

    @cached_property
    def runs(self) -> Runs:
        return self.all_runs[self.holds(self.all_runs.points)]

    @cached_property
    def columns(self) -> list[int]:
        """The columns of a point that its emulator takes."""
        every = list(range(len(self.interface.space.arguments)))
        constant = [] if self.condition is None else every[self.interface.space.condition_columns]
        return [column for column in every if column not in constant]

    @cached_property
    def scale(self) -> Scale:
        """The map from those columns to the unit cube."""
        return self.interface.space.scale[np.array(self.columns)]

    def unit(self, points: Array) -> Tensor:
        """The emulator's coordinates for whole points (N, d + p)."""
        return tensor(self.scale.embed(points[:, self.columns]))

    @cached_property
    def outputs(self) -> list[str]:
        """Those that are measured under its conditions; or all, if there are no measurements."""
        measured = self.observations.field.outputs
        return [name for name in self.interface.outputs if name not in measured or self._own(measured[name]).any()]

    @cached_property
    def single_condition(self) -> bool:
        """Whether all its runs and measurements are of one condition. Each run then has a sum of squares."""
        space = self.interface.space
        inputs = np.vstack([space.conditions, self.runs.points[:, : len(space.inputs)]])
        alike = self.condition is not None or not np.ptp(inputs[:, space.condition_columns], axis=0).any()
        return alike and space.measured and not space.stochastic

    def curves(self, runs: Runs, output: str, on_grid: bool = False) -> Array:
        """An output's values and derivatives (M, 1 + derivatives, G) in any runs, with NaN where it is not emulated.

        They are at the field's positions, or `on_grid` at the simulator's own.
        """
        interface, rows = self.interface, [name == output for name in self.interface.returned.values()]
        lacking: Any = False
        if self.condition is not None or self.single_condition:
            lacking = ~np.isfinite(self.runs.values[:, interface.outputs.index(output)]).all(0)
        if self.condition is not None and not on_grid:
            experiment = interface.experiment_at(interface.space.conditions[self.condition])
            lacking = ~experiment.needed[interface.outputs.index(output)]
        curves = np.where(lacking | ~np.isfinite(runs.values[:, rows]), np.nan, runs.values[:, rows])
        return curves if on_grid else interface.grid.at_field(curves)

    def training(self, output: str, local: bool = True, on_grid: bool = False) -> Training:
        """What an output's emulator is fitted to. If it is `local`, it need only be right near the best runs."""
        interface, space, curves = self.interface, self.interface.space, self.curves(self.runs, output, on_grid)
        kept = ~np.isnan(curves[:, 0]).all(1)  # an experiment may lack this output
        points, curves = self.runs.points[kept], _filled(curves[kept])
        local = local and space.measured and not space.stochastic
        resolution = self._resolution(output, curves[:, 0])
        if on_grid and interface.grid.weights is not None:
            resolution = np.full(len(interface.grid), np.median(resolution))
        log = False if local and len(resolution) > LONGEST_LOG else None
        if (power := self.observations.errors[output].power if local else None) is not None:
            log, curves = True, self._positive(output, curves, resolution)
        shares_inputs = not space.measured or (self.condition is None and space.condition_inputs)
        families = (*ISOTROPIC, ANOVA) if shares_inputs else ISOTROPIC
        recipe = Recipe(
            families,
            stochastic=space.stochastic,
            log=log,
            power=power or 0.0,
            integrated=False,
            quick=True,
            local=local,
        )
        if space.last_level:
            recipe = replace(recipe, levels=space.last_level + 1, trend=Offsets())
        scale, names = self.scale, [space.arguments[j] for j in self.columns]
        u, p = self.unit(points), len(space.parameters.names)
        sloped = [names.index(name) for name in interface.derivatives if name in names]
        slopes = curves[:, 1:][:, np.isin(interface.derivatives, names)]
        return Training(
            u,
            tensor(np.clip(curves[:, 0], -FARTHEST * resolution, FARTHEST * resolution)),
            tensor(resolution),
            u.shape[1] - p,
            scale,
            with_kernel(recipe, self.kernel),
            tuple(map(scale.axis, sloped)),
            tensor(slopes * scale.stretch(points[:, self.columns])[:, sloped, None]) if sloped else None,
            Focus.of(self.squares, u[:, -p:].numpy(), self.runs.aimed) if local and self.single_condition else None,
        )

    @cached_property
    def squares(self) -> Array:
        """Each run's rᵀΣ⁻¹r (M,) over the measurements of the group's one condition."""
        total = np.zeros(len(self.runs))
        for name in self.outputs:
            errors = ErrorDistribution(self.observations, name, self.typical[None])
            own, values = self._own(errors.measured), at_locations(self.interface, self.runs, errors)
            misfit = errors.compare(tensor(np.where(own, values, errors.centre)))
            total += replace(misfit, residual=misfit.residual * tensor(own)).squares.numpy()
        return np.nan_to_num(total, nan=1e200, posinf=1e200)

    def _own(self, measured: Measurements) -> Mask:
        """Which of an output's locations are of this group."""
        return self.holds(self.observations.field.conditions)[measured.condition]

    def _resolution(self, output: str, values: Array) -> Array:
        """The noise at each of the field's positions."""
        field = self.observations.field
        if output not in field.outputs:
            return resolution_of(tensor(values)).numpy()
        own, sds = self._own(field.outputs[output]), self.observations.resolution(output, self.typical)
        position, unit = field.outputs[output].position[own], sds[own].max()
        # Precisions are averaged over the conditions. A position without a measurement gets the largest noise.
        counts = np.bincount(position, minlength=len(field.positions))
        precision = np.bincount(position, (unit / sds[own]) ** 2, minlength=len(field.positions))
        return unit * np.sqrt(np.maximum(counts, 1) / np.maximum(precision, 1))

    def _positive(self, output: str, curves: Array, resolution: Array) -> Array:
        """The curves, with a floor under their values. A log or a power scale needs one."""
        errors, curves = ErrorDistribution(self.observations, output, self.typical[None]), curves.copy()
        size = errors.centre / np.abs(errors.settings.get("gain", 1.0)).ravel()
        curves[:, 0] = np.maximum(curves[:, 0], FAINTEST * size[size > 0].min(initial=resolution.max()))
        return curves


def at_locations(interface: Interface, runs: Runs, errors: ErrorDistribution) -> Array:
    """The runs' values (M, n) at the position of each of an output's measurements, whatever its condition."""
    measured, curves = errors.measured, runs.values[:, interface.outputs.index(errors.output)]
    farthest = FARTHEST * (np.abs(measured.rows.z).max() + measured.noise)
    return np.clip(interface.grid.at_field(curves)[:, measured.position], -farthest, farthest)


def _filled(curves: Array) -> Array:
    """Curves (M, 1 + derivatives, G) with a constant for each missing value, which an emulator knows exactly."""
    missing = np.isnan(curves[:, 0])
    constant = np.ma.median(np.ma.masked_array(curves[:, 0], missing), 0).filled(np.nanmedian(curves[0, 0]))
    fill = np.vstack([constant, np.zeros((curves.shape[1] - 1, len(constant)))])
    return np.where(missing[:, None], fill, curves)
