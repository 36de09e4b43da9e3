"""What one output's emulator is fitted to, and how."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from seqdesign.emulator.basis import Basis
from seqdesign.emulator.evidence import Sites
from seqdesign.emulator.kernel import FAMILIES
from seqdesign.emulator.trend import Trend
from seqdesign.problem.scale import Scale

METHODS = ("map", "mle", "reference", "bayes")
# Log scales to try, by what is first added to the values, in units of the resolution. Unshifted, a power law is a
# plane; shifted, values far below the noise cannot dominate, and zeros are allowed.
SHIFTS = (0.0, 1.0)
# With no noise to say what matters, errors below this share of an output's spread are taken not to.
RESOLUTION = 1e-4


@dataclass(frozen=True)
class Recipe:
    families: tuple[str, ...] = FAMILIES
    trend: Trend | None = None  # None: a constant that is plugged in, as is the variance
    method: str = "map"
    stochastic: bool = False
    bent: bool = True
    log: bool | None = None  # None: whichever predicts better


@dataclass(frozen=True)
class Training:
    u: Tensor  # (M, D)
    values: Tensor  # (M, G)
    resolution: Tensor  # (G,): errors well below this do not matter
    split: int  # how many of the coordinates are inputs rather than parameters
    scale: Scale
    recipe: Recipe = Recipe()
    axes: tuple[int, ...] = ()  # the coordinates along which there are derivatives
    slopes: Tensor | None = None  # (M, axes, G), per unit coordinate; NaN where there is none

    @property
    def shifts(self) -> list[float | None]:
        """The scales that the values and the recipe allow; None is the values as they are."""
        least = float((self.values / self.resolution).min())
        logs: list[float | None] = [shift for shift in SHIFTS if least > -shift / 2]
        logs = logs[:1] if least > 10 else logs  # far above the resolution, the two are the same
        return [None, *logs] if self.recipe.log is None else logs[:1] if self.recipe.log else [None]

    @cached_property
    def trend(self) -> Trend | None:
        return self.recipe.trend and self.recipe.trend.reduced(*self._placed)

    @cached_property
    def sites(self) -> Sites:
        """The runs' values, followed by their derivatives."""
        return Sites(*self._placed, (self.trend or Trend()).at(*self._placed))

    @property
    def run_of(self) -> Tensor:
        """Which run each site belongs to."""
        return torch.cat([torch.arange(len(self.u)), self._sloped[0]])

    def basis(self, shift: float | None) -> Basis:
        return Basis.of(self.values, self.resolution, shift, self._slopes_at_values)

    def scores(self, basis: Basis) -> Tensor:
        """(sites, K)."""
        scores, sloped = basis.scores(self.values), self._slopes_at_values
        return scores if sloped is None else torch.cat([scores, basis.slope_scores(*sloped)])

    def of_runs(self, which: Tensor) -> Training:
        slopes = None if self.slopes is None else self.slopes[which]
        return replace(self, u=self.u[which], values=self.values[which], slopes=slopes)

    @cached_property
    def _sloped(self) -> tuple[Tensor, ...]:
        """The run and the place in `axes` of each derivative."""
        given = torch.zeros(0, 0) if self.slopes is None else self.slopes.isfinite().all(-1)
        return given.nonzero(as_tuple=True)

    @property
    def _slopes_at_values(self) -> tuple[Tensor, Tensor] | None:
        run, place = self._sloped
        return (self.slopes[run, place], self.values[run]) if self.slopes is not None and len(run) else None

    @cached_property
    def _placed(self) -> tuple[Tensor, Tensor | None]:
        run, place = self._sloped
        if not len(run):
            return self.u, None
        along = torch.eye(self.u.shape[1], dtype=self.u.dtype)[torch.tensor(self.axes)[place]]
        return self.u[self.run_of], torch.cat([torch.zeros_like(self.u), along])


def resolution_of(values: Tensor) -> Tensor:
    """The resolution (G,) of values (M, G) that no measurement goes with."""
    largest = float(values.abs().max()) or 1.0
    spread = float((values / largest).std(0, correction=0).max())
    return values.new_full(values.shape[1:], RESOLUTION * largest * (spread if spread > 1e-14 else 1.0))
