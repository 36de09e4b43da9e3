"""The window: the part of very wide bounds that a campaign works in.

Bounds such as 10⁻¹⁰ to 10¹⁰ only say that a parameter is positive, and no emulator could cover them. Given a guess, the
campaign cuts such a prior to a window about it. The window grows whenever the fit comes up against one of its edges.
So the posterior is that of the whole prior, unless there is another mode outside the window.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from seqdesign.numerics.arrays import Array, Index, Mask
from seqdesign.parameters.space import ParameterSpace

WIDE = 100.0  # bounds are very wide if they span this many times the guess; or, on a log scale, its square
RIM = 0.05  # the share of the window, at each end, that counts as its edge
PRESSING = 0.01  # the share of the draws that may lie there


@dataclass(frozen=True, eq=False)
class Window:
    """A window about the user's guesses.

    Attributes:
        prior: The whole prior.
        guesses: (k, p), with NaN where a guess omits a parameter.
        growths: How often the lower and the upper edge (2, p) have been moved out.
    """

    prior: ParameterSpace
    guesses: Array
    growths: Index

    @classmethod
    def about(cls, guesses: Array, prior: ParameterSpace) -> Window:
        return cls(prior, guesses, np.zeros((2, len(prior.names)), np.intp))

    @cached_property
    def space(self) -> ParameterSpace:
        """The prior within the window. It is the whole prior itself, unless some bounds are very wide."""
        cuts = {self.prior.names[j]: cut for j in range(len(self.prior.names)) if (cut := self._cut(j))}
        return self.prior.within(cuts) if cuts else self.prior

    @property
    def edges(self) -> Mask:
        """Which lower and upper ends (2, p) of the window lie inside the bounds."""
        return np.array([self.space.low > self.prior.low, self.space.high < self.prior.high])

    @property
    def described(self) -> str:
        """The ranges that differ from their bounds, by name. It is empty if none does."""
        ranges = zip(self.space.names, self.space.low, self.space.high, np.logical_or(*self.edges), strict=True)
        return ", ".join(f'"{name}" from {low:.3g} to {high:.3g}' for name, low, high, cut in ranges if cut)

    def grown_for(self, theta: Array) -> Window:
        """This window, with each edge moved out that the draws (N, p) press on. If there is none, it is this one."""
        u = self.space.scale.to_unit(theta)
        pressed = self.edges & (np.array([u < RIM, u > 1 - RIM]).mean(1) > PRESSING)
        return replace(self, growths=self.growths + pressed) if pressed.any() else self

    def _cut(self, j: int) -> tuple[float, float, bool] | None:
        """A parameter's range in the window, and whether that is on a log scale. None if its bounds will do."""
        prior, guesses = self.prior, self.guesses[~np.isnan(self.guesses[:, j]), j]
        if not len(guesses) or not prior.is_only_bounds(j):
            return None
        # The reach is squared at each growth, so that a parameter with no effect soon gets its whole range.
        low, high, (down, up) = prior.low[j], prior.high[j], 10.0 ** np.minimum(2.0 ** self.growths[:, j], 300)
        size, least, most = np.abs(guesses).max(), guesses.min(), guesses.max()
        with np.errstate(over="ignore"):
            if low >= 0 and least > 0:
                wide = high > WIDE * size if prior.flat[j] else high > WIDE**2 * low
                return (max(low, least / down), min(high, most * up), True) if wide else None
            step = (size or 1.0) / 5
            wide = high - low > WIDE * max(size, 1.0)
            return (max(low, least - step * down), min(high, most + step * up), False) if wide else None
