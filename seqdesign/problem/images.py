"""The layouts of the images among the field's tables."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from seqdesign import limits
from seqdesign.errors import listed
from seqdesign.numerics.arrays import Index, find_rows
from seqdesign.problem.field_tables import FieldTable
from seqdesign.simulator.grid import Grid
from seqdesign.simulator.image import Image


def check_sizes(tables: Sequence[FieldTable], curve: tuple[str, ...]) -> None:
    """Refuse an image of too many pixels at once, before they are sorted."""
    for one in (one for one in tables if len(one.table.shape) > 1):
        if along := [name for name in curve if name in one.inputs]:
            limits.CURVE.check(f"{one.table.title} has", len(one.table.frame[along].dropna().drop_duplicates()))


def images_of(tables: Sequence[FieldTable], grid: Grid) -> tuple[Image, ...]:
    """The layouts that a run might be given, with indices into the grid's rows.

    A stack of images, with one for each experiment, gives the layout of each. It also gives that of the whole stack,
    which is for a run that is given the positions of all of them.
    """
    found = []
    for one in (one for one in tables if len(one.table.shape) > 1):
        shape, positions = one.table.shape, np.full(len(one.table.frame), -1)
        positions[one.placed] = find_rows(one.matrix(grid.names, one.placed), grid.rows)
        positions = positions.reshape(shape)
        axes = {name: _axes_of(one, name) for name in one.inputs}
        dims = one.table.dims or tuple(next((x for x in axes if axes[x] == {i}), "") for i in range(len(shape)))
        stacked = sorted({axis for name in one.inputs if name not in grid.names for axis in axes[name]})
        slices = np.moveaxis(positions, stacked, range(len(stacked)))
        slice_dims = tuple(dim for axis, dim in enumerate(dims) if axis not in stacked)
        if len(slice_dims) > 1:
            found += [_without_repeats(slices[at], slice_dims) for at in np.ndindex(slices.shape[: len(stacked)])]
        found.append(_without_repeats(positions, dims))
    distinct = {(image.shape, image.positions.tobytes()): image for image in reversed(found) if len(image.shape) > 1}
    return tuple(reversed(distinct.values()))


def unused_dimensions(tables: Sequence[FieldTable]) -> Iterator[str]:
    """A warning for each dimension that has coordinates, but along which no input changes."""
    for one in tables:
        used = {axis for name in one.inputs for axis in _axes_of(one, name)} if one.table.dims else set()
        for axis, (dim, size) in enumerate(zip(one.table.dims, one.table.shape, strict=False)):
            if axis not in used and size > 1 and dim in one.table.frame:
                yield (
                    f'{one.table.title} has the dimension "{dim}", which is not among the inputs. Its {size} values '
                    f"are taken as replicates of {listed(one.outputs)}. If the simulator depends on it, add it to "
                    f'inputs; otherwise drop its coordinates, with drop_vars("{dim}").'
                )


def _axes_of(one: FieldTable, name: str) -> set[int]:
    """The axes of the image along which an input changes."""
    values = np.full(len(one.table.frame), np.nan)
    values[one.placed] = one.matrix((name,), one.placed)[:, 0]
    pixels = values.reshape(one.table.shape)
    return {i for i in range(pixels.ndim) if (np.fmax.reduce(pixels, i) > np.fmin.reduce(pixels, i)).any()}


def _without_repeats(positions: Index, dims: tuple[str, ...]) -> Image:
    """The image without the axes along which it only repeats itself, as a stack of replicates does."""
    for axis in range(positions.ndim):
        first = positions.max(axis)
        repeats = ((positions == np.expand_dims(first, axis)) | (positions < 0)).all()
        if repeats and (positions.shape[axis] > 1 or positions.ndim > 2):
            return _without_repeats(first, dims[:axis] + dims[axis + 1 :])
    return Image(positions, dims)
