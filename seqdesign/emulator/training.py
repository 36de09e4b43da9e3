"""What one output's emulator is fitted to, and how."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import gpytorch
import numpy as np
import torch
from torch import Tensor

from seqdesign.emulator.basis import Basis
from seqdesign.emulator.focus import Focus
from seqdesign.gp.evidence import Evidence
from seqdesign.gp.families import ISOTROPIC
from seqdesign.gp.kernel import Kernel
from seqdesign.gp.levels import Levelled
from seqdesign.gp.means import Trend
from seqdesign.gp.nugget import Nugget
from seqdesign.gp.separable import Hyperprior, Separable
from seqdesign.gp.sites import Sites
from seqdesign.gp.supplied import Supplied
from seqdesign.gp.warps import LARGEST_BEND
from seqdesign.parameters.scale import Scale

METHODS = ("map", "mle", "reference", "bayes")
# Log scales to try, by what is first added to the values, in units of the resolution. Unshifted, a power law is a
# plane; shifted, values far below the noise cannot dominate, and zeros are allowed.
SHIFTS = (0.0, 1.0)
# With no noise to say what matters, errors below this share of an output's spread are taken not to.
RESOLUTION = 1e-4


@dataclass(frozen=True)
class Recipe:
    families: tuple[str, ...] = ISOTROPIC  # to choose among
    supplied: gpytorch.kernels.Kernel | None = None  # the user's own kernel, in their place
    trend: Trend = field(default_factory=Trend)
    method: str = "map"
    stochastic: bool = False
    warped: bool = True
    log: bool | None = None  # None: whichever predicts better
    levels: int = 1  # of the fidelity that the first coordinate holds, if more than one
    power: float = 0.0  # with `log`, a Box–Cox exponent in place of the log's zero
    integrated: bool = True  # whether the mean and the variance are integrated out, rather than plugged in
    quick: bool = False  # short climbs, for a kernel that is chosen many times over
    local: bool = False  # for a calibration: one kernel with a metric, fitted to the sum of squares


@dataclass(frozen=True)
class Training:
    u: Tensor  # (M, D)
    values: Tensor  # (M, G)
    resolution: Tensor  # (G,): errors well below this do not matter
    split: int  # how many of the coordinates are inputs rather than parameters
    scale: Scale
    recipe: Recipe = field(default_factory=Recipe)
    axes: tuple[int, ...] = ()  # the coordinates along which there are derivatives
    slopes: Tensor | None = None  # (M, axes, G), per unit coordinate; NaN where there is none
    focus: Focus | None = None  # which runs matter most; None if all do alike

    @property
    def shifts(self) -> list[float | None]:
        """The scales that the values and the recipe allow; None is the values as they are."""
        least = float((self.values / self.resolution).min())
        logs: list[float | None] = [shift for shift in SHIFTS if least > -shift / 2]
        logs = logs[:1] if least > 10 else logs  # far above the resolution, the two are the same
        return [None, *logs] if self.recipe.log is None else logs[:1] if self.recipe.log else [None]

    @cached_property
    def trend(self) -> Trend:
        return self.recipe.trend.reduced(self.sites)

    @cached_property
    def sites(self) -> Sites:
        """The runs' values, followed by their derivatives."""
        (run, place), along = self._sloped, None
        if len(run):
            directions = torch.eye(self.u.shape[1], dtype=self.u.dtype)[torch.tensor(self.axes)[place]]
            along = torch.cat([torch.zeros_like(self.u), directions])
        return Sites(self.u[self.run_of], along, None if self.focus is None else self.focus.remoteness[self.run_of])

    @property
    def run_of(self) -> Tensor:
        """Which run each site belongs to."""
        return torch.cat([torch.arange(len(self.u)), self._sloped[0]])

    def basis(self, shift: float | None) -> Basis:
        return Basis.of(
            self._winsorised(shift), self.resolution, shift, self._slopes_at_values, self.focus, self.recipe.power
        )

    def scores(self, basis: Basis) -> Tensor:
        """(sites, K)."""
        scores, sloped = basis.scores(self._winsorised(basis.shift)), self._slopes_at_values
        return scores if sloped is None else torch.cat([scores, basis.slope_scores(*sloped)])

    def evidence(self, columns: Tensor) -> Evidence:
        """Of some scores (J or 1, sites, k)."""
        return Evidence(self.sites, self.trend.regressors(self.sites.u, self.sites.along), columns, self.recipe.local)

    def kernel(
        self, families: tuple[str, str], prior: Hyperprior | None = None, smooth: tuple[int, ...] | None = None
    ) -> Kernel:
        """One of that form, at the centre of its prior; or the user's own, as it was given."""
        recipe, nugget = self.recipe, Nugget(self.recipe.stochastic, shaped=self.focus is not None)
        if recipe.supplied is not None:
            return Supplied(recipe.supplied, nugget)
        smooth = self.axes if smooth is None else smooth
        kind = Separable if recipe.levels == 1 else partial(Levelled, recipe.levels)
        return kind(families, self.split, prior or self.hyperprior, nugget, smooth, metric=recipe.local)

    @cached_property
    def hyperprior(self) -> Hyperprior:
        """Lengths about the cube's own, which grows as √D. Bends between none and a log, where there can be one."""
        scale = self.scale.embedded
        dimension, positive = len(scale.width), (scale.origin > 0) & ~scale.logged
        log = np.minimum(np.log1p(scale.width / np.where(positive, scale.origin, np.inf)), LARGEST_BEND)
        least_sd = 1.0 if self.recipe.local else np.where(scale.origin == 0, 1.0, 0.5)
        lengths = np.array([[math.log(0.5 * math.sqrt(dimension))], [1.5]]).repeat(dimension, 1)
        bends = np.stack([log / 2, np.maximum(least_sd, log / 2)]) if self.recipe.warped else None
        return Hyperprior(lengths, bends, flat=self.recipe.method != "map")

    def of_runs(self, which: Tensor) -> Training:
        slopes, focus = None if self.slopes is None else self.slopes[which], self.focus and self.focus.of_runs(which)
        return replace(self, u=self.u[which], values=self.values[which], slopes=slopes, focus=focus)

    def at_positions(self, which: Tensor) -> Training:
        slopes = None if self.slopes is None else self.slopes[..., which]
        return replace(self, values=self.values[:, which], resolution=self.resolution[which], slopes=slopes)

    def _winsorised(self, shift: float | None) -> Tensor:
        """The values, with outliers moved toward the best run. A log scale needs no such help."""
        return self.values if self.focus is None or shift is not None else self.focus.winsorised(self.values)

    @cached_property
    def _sloped(self) -> tuple[Tensor, ...]:
        """The run and the place in `axes` of each derivative."""
        given = torch.zeros(0, 0) if self.slopes is None else self.slopes.isfinite().all(-1)
        return given.nonzero(as_tuple=True)

    @property
    def _slopes_at_values(self) -> tuple[Tensor, Tensor] | None:
        run, place = self._sloped
        return (self.slopes[run, place], self.values[run]) if self.slopes is not None and len(run) else None


def resolution_of(values: Tensor) -> Tensor:
    """The resolution (G,) of values (M, G) that no measurement goes with."""
    largest = float(values.abs().max()) or 1.0
    spread = float((values / largest).std(0, correction=0).max())
    return values.new_full(values.shape[1:], RESOLUTION * largest * (spread if spread > 1e-14 else 1.0))
