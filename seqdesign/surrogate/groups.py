"""A problem's runs beside its measurements: how far each misses, and what its emulators are fitted to."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from seqdesign.emulator.building import with_kernel
from seqdesign.emulator.focus import Focus
from seqdesign.emulator.training import Recipe, Training, resolution_of
from seqdesign.gp.families import ANOVA, ISOTROPIC
from seqdesign.gp.levels import Offsets
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor
from seqdesign.observation.covariance import noise_ratio, resolution_at, settings_of
from seqdesign.observation.distribution import ErrorDistribution, Misfit
from seqdesign.observation.measurements import Measurements
from seqdesign.problem.problem import Problem
from seqdesign.simulator.runs import Runs

# On a log scale the work on a particle grows with the curve's length, so a longer one is calibrated as it stands.
LONGEST_LOG = 500
# Under errors on a log or a power scale, a value below this share of the measurements is only "far too small".
FAINTEST = 1e-6
# A sentinel such as 1e300 means only "far off", and its square would overflow.
FARTHEST = 1e30


class FieldRuns:
    """A problem's runs, as its emulators are to be fitted to them.

    Attributes:
        typical: A particle whose noise and discrepancy weigh the runs' misfits; by default the prior's median.
        at_last_level: What `by_output` would be at the last level, for runs at others; by default, what it is.
    """

    def __init__(
        self,
        problem: Problem,
        runs: Runs,
        kernel: Any = "auto",
        typical: Array | None = None,
        at_last_level: Array | None = None,
    ) -> None:
        self.at_last_level = at_last_level
        self.problem, self.runs, self.kernel = problem, runs, kernel
        halves = np.full((1, len(problem.unknowns.names)), 0.5)
        self.typical: Array = problem.unknowns.quantile(halves)[0] if typical is None else typical

    @property
    def whole(self) -> bool:
        """Whether one run gives the whole field vector, and so has a sum of squares."""
        problem = self.problem
        return (
            problem.calibrates
            and not problem.stochastic
            and not np.ptp(self._conditions[:, bool(problem.fidelity) :], axis=0).any()
        )

    @cached_property
    def blank(self) -> Any:
        """Where on the grid each output has no value, in one run or all: (outputs, G)."""
        return ~np.isfinite(self.runs.values[:, : len(self.problem.outputs)]).all(0)

    def filled(self, values: Array) -> Array:
        """Runs' values (M, returned, G), with a constant there, which an emulator knows exactly."""
        if not self.problem.several_tables:
            return values
        values = values.copy()
        for i, (name, blank) in enumerate(zip(self.problem.outputs, self.blank, strict=True)):
            values[:, i] = np.where(
                blank | ~np.isfinite(values[:, i]), np.median(self.runs.values[0, i, ~blank]), values[:, i]
            )
            for j in self.problem.returned_for(name)[1:]:
                values[:, j, blank] = 0.0
        return values

    def at_settings(self, output: str) -> Array:
        """Each whole run's values at one output's settings: (M, n)."""
        problem, measured = self.problem, self.problem.field.outputs[output]
        curves = problem.grid.at_field(self.runs.values[:, problem.outputs.index(output)])
        farthest = FARTHEST * (np.abs(measured.rows.z).max() + measured.noise)
        return np.clip(curves[:, measured.position], -farthest, farthest)

    @cached_property
    def misfits(self) -> dict[str, Misfit]:
        """Each whole run's, under the typical particle."""
        instruments = (ErrorDistribution(self.problem, name, self.typical[None]) for name in self.problem.field.outputs)
        return {one.output: one.compare(tensor(self.at_settings(one.output))) for one in instruments}

    @cached_property
    def by_output(self) -> Array:
        """Their rᵀΣ⁻¹r: (outputs, M)."""
        if self.at_last_level is not None:
            return self.at_last_level
        return np.nan_to_num([misfit.squares.numpy() for misfit in self.misfits.values()], nan=1e200, posinf=1e200)

    @cached_property
    def last(self) -> Any:
        """Which runs are of the last level."""
        return self.problem.at_last_level(self.runs.points)

    @property
    def squares(self) -> Array:
        """Their sum over the outputs."""
        return self.by_output.sum(0)

    def training(self, output: str, local: bool = True, on_grid: bool = False) -> Training:
        """An output's values and derivatives: where it was measured, or on the simulator's own grid."""
        problem, curves = self.problem, self.filled(self.runs.values)[:, self.problem.returned_for(output)]
        at_field = problem.grid.at_field(curves.reshape(-1, curves.shape[-1])).reshape(*curves.shape[:2], -1)
        resolution = self._resolution(output, at_field[:, 0])
        if on_grid and problem.grid.weights is not None:
            resolution = np.full(len(problem.grid), np.median(resolution))
        else:
            curves = at_field
        local = local and problem.calibrates and not problem.stochastic
        families = (
            (*ISOTROPIC, ANOVA) if problem.conditions[bool(problem.fidelity) :] or not problem.calibrates else ISOTROPIC
        )
        log = False if local and len(resolution) > LONGEST_LOG else None
        if (power := problem.errors.outputs[output].power if local else None) is not None:
            log, (curves, resolution) = True, self._for_a_power(output, power, curves, resolution)
        recipe = Recipe(
            families,
            stochastic=problem.stochastic,
            log=log,
            power=power or 0.0,
            integrated=False,
            quick=True,
            local=local,
        )
        if problem.fidelity is not None:
            recipe = replace(recipe, levels=len(problem.fidelity.levels), trend=Offsets())
        scale, columns = problem.scale, [problem.arguments.index(name) for name in problem.derivatives]
        u, p = scale.embed(self.runs.points), len(problem.parameters)
        return Training(
            tensor(u),
            tensor(np.clip(curves[:, 0], -FARTHEST * resolution, FARTHEST * resolution)),
            tensor(resolution),
            u.shape[1] - p,
            scale,
            with_kernel(recipe, self.kernel),
            tuple(scale.axis(column) for column in columns),
            tensor(curves[:, 1:] * scale.stretch(self.runs.points)[:, columns, None]) if columns else None,
            Focus.of(self.squares, p) if local and self.whole else None,
        )

    @property
    def _conditions(self) -> Array:
        return np.vstack([self.problem.field.conditions, self.runs.points[:, : len(self.problem.conditions)]])

    def _resolution(self, output: str, values: Array) -> Array:
        """The noise at each position; less, if it is inferred and is proving less than its nominal level."""
        if output not in self.problem.field.outputs:
            return resolution_of(tensor(values)).numpy()
        problem, typical, measured = self.problem, self.typical, self.problem.field.outputs[output]
        share = 1 / max(1.0, float(noise_ratio(problem, output, typical[None])[0]))
        return _noise_along(measured, resolution_at(problem, output, typical, share) ** 2, len(problem.field.positions))

    def _for_a_power(self, output: str, power: float, curves: Array, resolution: Array) -> tuple[Array, Array]:
        """Positive values; and the resolution at the best runs' own, where it was at the measurements."""
        problem, measured, curves = self.problem, self.problem.field.outputs[output], curves.copy()
        gain = np.abs(settings_of(problem, output, self.typical[None]).get("gain", 1.0)).ravel()
        size = problem.errors.outputs[output].scale.inverse(measured.mean) / gain
        curves[:, 0] = np.maximum(curves[:, 0], FAINTEST * size[size > 0].min(initial=resolution.max()))
        if self.whole and len(resolution) == len(problem.field.positions):
            shares = resolution[measured.position] / np.maximum(size, 0.1 * resolution[measured.position]) ** (
                1 - power
            )
            resolution = np.full(len(resolution), shares.max())
            resolution[measured.position] = shares
            best = np.median(curves[np.argsort(self.squares, kind="stable")[:3], 0], axis=0)
            resolution *= (np.maximum(best, (0.1 * resolution) ** (1 / power)) if power > 0 else best) ** (1 - power)
        return curves, resolution


def _noise_along(measured: Measurements, variance: Array, positions: int) -> Array:
    """The noise of a merged measurement at each position, over the conditions; the worst where there is none."""
    unit = variance.max()
    counts = np.bincount(measured.position, minlength=positions)
    precision = np.bincount(measured.position, unit / variance, minlength=positions)
    return np.sqrt(unit * np.maximum(counts, 1) / np.maximum(precision, 1))
