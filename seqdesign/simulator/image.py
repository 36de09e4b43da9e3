"""The layout of an image: which of the curve's positions each pixel is at."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from seqdesign.errors import InputError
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


def at_every_pixel(name: str, coordinates: Any, shape: tuple[int, ...], image: Image | None) -> Any:
    """A result's coordinates as a flat array, with one for each pixel of a result of this shape.

    They may be given for every pixel, or along one axis. If several axes have that length, the input runs along the
    same one as in the `image` that the simulator was given.
    """
    values = np.asarray(coordinates)
    if values.ndim == 1 and len(shape) > 1:
        axes = [axis for axis, size in enumerate(shape) if size == len(values)]
        if len(axes) > 1 and image is not None:
            axes = [axis for axis in axes if image.dims[axis : axis + 1] == (name,)]
        if len(axes) == 1:
            values = values.reshape([-1 if axis == axes[0] else 1 for axis in range(len(shape))])
    if values.ndim != len(shape) or any(own not in (1, size) for own, size in zip(values.shape, shape, strict=True)):
        raise InputError(
            f'The result has "{name}" of shape {np.shape(coordinates)} beside values of shape {shape}, so it does not '
            "say where each value is. Give the coordinates of every pixel, as numpy.meshgrid makes them."
        )
    return np.broadcast_to(values, shape).ravel()
