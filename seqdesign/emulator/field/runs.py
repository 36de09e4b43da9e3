"""A problem's runs beside its measurements: how far each misses, and what its emulators are fitted to."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from seqdesign.emulator.building import with_kernel
from seqdesign.emulator.field.noise import noise_ratio, sigma
from seqdesign.emulator.focus import Focus
from seqdesign.emulator.training import Recipe, Training, resolution_of
from seqdesign.gp.families import ANOVA, ISOTROPIC
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor
from seqdesign.problem.field import Measurements
from seqdesign.problem.problem import Problem
from seqdesign.problem.runs import Runs

# On a log scale the work on a particle grows with the curve's length, so a longer one is calibrated as it stands.
LONGEST_LOG = 500
# A sentinel such as 1e300 means only "far off", and its square would overflow.
FARTHEST = 1e30


class FieldRuns:
    """A problem's runs, as its emulators are to be fitted to them.

    Attributes:
        typical: A particle whose noise and discrepancy weigh the runs' misfits; by default the prior's median.
    """

    def __init__(self, problem: Problem, runs: Runs, kernel: Any = "auto", typical: Array | None = None) -> None:
        self.problem, self.runs, self.kernel = problem, runs, kernel
        halves = np.full((1, len(problem.unknowns.names)), 0.5)
        self.typical: Array = problem.unknowns.quantile(halves)[0] if typical is None else typical

    @property
    def whole(self) -> bool:
        """Whether one run gives the whole field vector, and so has a sum of squares."""
        problem = self.problem
        return problem.calibrates and not problem.stochastic and not np.ptp(self._conditions, axis=0).any()

    def residuals(self, output: str) -> Array:
        """Each whole run's misses of one output's merged measurements: (M, n)."""
        measured = self.problem.field.outputs[output]
        curves = self.problem.grid.at_field(self.runs.values[:, self.problem.outputs.index(output)])
        farthest = FARTHEST * measured.noise
        return np.clip(measured.mean - curves[:, measured.position], -farthest, farthest)

    @cached_property
    def by_output(self) -> Array:
        """Each whole run's rᵀΣ⁻¹r, for each output: (outputs, M)."""
        white = (
            sigma(self.problem, name, self.typical[None]).whiten(tensor(self.residuals(name).T[None]))
            for name in self.problem.field.outputs
        )
        return np.array([one.square().sum((0, 1)).numpy() for one in white])

    @property
    def squares(self) -> Array:
        """Their sum over the outputs."""
        return self.by_output.sum(0)

    def training(self, output: str, local: bool = True, on_grid: bool = False) -> Training:
        """An output's values and derivatives: where it was measured, or on the simulator's own grid."""
        problem, curves = self.problem, self.runs.values[:, self.problem.returned_for(output)]
        at_field = problem.grid.at_field(curves.reshape(-1, curves.shape[-1])).reshape(*curves.shape[:2], -1)
        resolution = self._resolution(output, at_field[:, 0])
        if on_grid and problem.grid.weights is not None:
            resolution = np.full(len(problem.grid), np.median(resolution))
        else:
            curves = at_field
        local = local and problem.calibrates and not problem.stochastic
        families = (*ISOTROPIC, ANOVA) if problem.conditions or not problem.calibrates else ISOTROPIC
        log = False if local and len(resolution) > LONGEST_LOG else None
        recipe = Recipe(families, stochastic=problem.stochastic, log=log, integrated=False, quick=True, local=local)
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
        ratio = min(1.0, float(noise_ratio(self.problem, output, self.typical[None])[0]))
        return _noise_along(self.problem.field.outputs[output], len(self.problem.field.positions)) * ratio


def _noise_along(measured: Measurements, positions: int) -> Array:
    """The noise of a merged measurement at each position, over the conditions; the worst where there is none."""
    unit = measured.variance.max()
    counts = np.bincount(measured.position, minlength=positions)
    precision = np.bincount(measured.position, unit / measured.variance, minlength=positions)
    return np.sqrt(unit * np.maximum(counts, 1) / np.maximum(precision, 1))
