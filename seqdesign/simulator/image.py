"""The layout of an image: which of the curve's positions each pixel is at."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from seqdesign.numerics.arrays import Array, Index


@dataclass(frozen=True, eq=False)
class Image:
    """The curve's positions are kept sorted. The simulator sees them in the shape that the user gave.

    Attributes:
        positions: An array of the image's shape, with the index of each pixel's position. It is −1 for a pixel that
            has no coordinates.
        dims: The name of each of its axes, or an empty string.
    """

    positions: Index
    dims: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.positions.shape

    def among(self, positions: Index) -> Image | None:
        """This image, with its indices counted among these sorted `positions`. None unless it covers just those."""
        placed = self.positions >= 0
        if not np.array_equal(np.unique(self.positions[placed]), positions):
            return None
        return replace(self, positions=np.where(placed, positions.searchsorted(self.positions), -1))

    def shaped(self, values: Any) -> Any:
        """Values (N,) at the positions, as a new array of the image's shape."""
        pixels = values[self.positions]
        if pixels.dtype.kind in "fMU":
            pixels[self.positions < 0] = {"f": np.nan, "M": np.datetime64("NaT"), "U": ""}[pixels.dtype.kind]
        return pixels

    def flat(self, pixels: Array) -> Array:
        """The way back. Of several pixels at one position, the last that has a value counts."""
        pixels, values = pixels.reshape(self.shape), np.full(self.positions.max() + 1, np.nan)
        filled = (self.positions >= 0) & ~np.isnan(pixels)
        values[self.positions[filled]] = pixels[filled]
        return values

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Whether an array has this image's shape, but for axes of length one."""
        return [n for n in shape if n != 1] == [n for n in self.shape if n != 1]
