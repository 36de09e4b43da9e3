"""From images to tables that have a row for each pixel.

An image is a dict of arrays of one shape, an xarray object, or a file that holds either.
"""

from __future__ import annotations

import contextlib
import math
import os
import sys
import zipfile
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seqdesign import limits
from seqdesign.errors import InputError, listed, suggestion
from seqdesign.tables.labels import header_key
from seqdesign.tables.text import check_file

NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")
WITH_AXES = (*NETCDF, ".npz")
WITHOUT_AXES = (".npy", ".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp")
GIVE_AXES = (
    'For an image, give the coordinates too, in arrays of the same shape: {"x": X, "y": Y, "u": values}, with X and '
    "Y from numpy.meshgrid. An .npz file of those arrays, an xarray DataArray or a NetCDF file will also do."
)
EXTRA = "which comes with seqdesign's extra: pip install '.[images]'."


@dataclass(frozen=True)
class Pixels:
    """An image as a table, whose rows are the pixels in C order."""

    frame: pd.DataFrame
    shape: tuple[int, ...]
    dims: tuple[str, ...] = ()  # the names of its axes, if it has any


def is_xarray(value: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.DataArray | xarray.Dataset)


def is_image(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        return Path(source).suffix.lower() in (*WITH_AXES, *WITHOUT_AXES)
    if is_xarray(source):
        return True
    if isinstance(source, Mapping):
        return any(_dimensions(one) > 1 for one in source.values())
    return isinstance(source, np.ndarray) and source.ndim > 1


def read_image(source: Any, argument: str, wanted: Collection[str], outputs: Collection[str] = ()) -> list[Pixels]:
    """The tables of an image. A Dataset has one for each set of dimensions that its `outputs` lie along.

    Of a Dataset's data variables, only those that are `wanted` are read. `argument` names the source in an error.
    """
    if isinstance(source, str | os.PathLike):
        source, argument = read_arrays(Path(source).expanduser()), Path(source).name
    if isinstance(source, np.ndarray):
        raise InputError(
            f"{argument} is an array with no axes, so nothing says where its values are. For a table, give a path, a "
            f"DataFrame or a dict of columns. {GIVE_AXES}"
        )
    if not is_xarray(source) and any(map(is_xarray, source.values())):
        source = _as_dataset(source, argument)
    return _of_xarray(source, argument, wanted, outputs) if is_xarray(source) else [_of_arrays(source, argument)]


def read_arrays(path: Path) -> Any:
    """What a file holds: an array for .npy, a dict of arrays for .npz, and a Dataset for NetCDF."""
    check_file(path)
    if path.suffix.lower() in NETCDF:
        return _read_netcdf(path)
    if path.suffix.lower() not in (".npy", ".npz"):
        raise InputError(f"{path.name} is a picture, whose pixels have no coordinates or units. {GIVE_AXES}")
    try:
        with path.open("rb") as file:
            found = np.load(file, allow_pickle=False)
            if isinstance(found, np.ndarray):
                return found
            _check_size(path, sum(member.file_size for member in found.zip.infolist()))
            return dict(found)
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        cause = str(error).partition(". ")[0]  # NumPy goes on to suggest unpickling it
        raise InputError(f"{path} cannot be read as NumPy arrays of numbers: {cause}.") from None


def coordinates(array: Any, name: Hashable) -> Any:
    """A coordinate or a variable of an xarray object, at each of the `array`'s pixels in C order."""
    return _column(array[name].variable, dict(array.sizes))


def _read_netcdf(path: Path) -> Any:
    try:
        import xarray
    except ImportError:
        raise InputError(f"{path.name} is a NetCDF file, and reading it needs xarray, {EXTRA}") from None
    with path.open("rb") as file:
        start = file.read(4)
    if not start.startswith((b"CDF", b"\x89HDF")):
        raise InputError(f"{path} is not a NetCDF file, in spite of its name. If it is a table, end its name in .csv.")
    if start == b"\x89HDF" and not {"h5netcdf", "netcdf4"} & set(xarray.backends.list_engines()):
        raise InputError(f"{path.name} is a NetCDF-4 file, and reading it needs h5netcdf, {EXTRA}")
    try:
        with xarray.open_dataset(path, decode_timedelta=False) as dataset:
            _check_size(path, dataset.nbytes)
            return dataset.load()
    except InputError:
        raise
    except ImportError as error:
        raise InputError(f"{path.name} cannot be read ({error}). It needs that package, {EXTRA}") from None
    except Exception as error:  # each of xarray's engines has errors of its own
        raise InputError(f"{path} cannot be read as NetCDF: {error}") from None


def _check_size(path: Path, size: int) -> None:
    limits.FILE.check(f"{path} unpacks to", math.ceil(size / 2**20))


def _dimensions(value: Any) -> int:
    try:
        return np.ndim(value)
    except ValueError:  # a ragged list
        return 2


def _of_arrays(arrays: Mapping[str, Any], argument: str) -> Pixels:
    """A single value holds for every pixel, and so does an axis of length one, as from a sparse meshgrid."""
    cells = {}
    for name, one in arrays.items():
        try:
            cells[name] = np.ma.filled(one.astype(float), np.nan) if np.ma.is_masked(one) else np.asarray(one)
        except ValueError:
            raise InputError(f'The rows of "{name}" in {argument} differ in length.') from None
    if all(one.shape[1:] in ((), (1,)) for one in cells.values()):  # column vectors are a table's columns
        cells = {name: one.ravel() if one.ndim else one for name, one in cells.items()}
    shape = _common_shape({name: one.shape for name, one in cells.items() if one.ndim}, argument)
    return Pixels(pd.DataFrame({name: np.broadcast_to(one, shape).ravel() for name, one in cells.items()}), shape)


def _common_shape(shapes: Mapping[str, tuple[int, ...]], argument: str) -> tuple[int, ...]:
    """An axis by itself is not broadcast, since it could be either axis of a square image."""
    dimensions = set(map(len, shapes.values()))
    if len(dimensions) <= 1 or 1 not in dimensions:
        with contextlib.suppress(ValueError):
            return np.broadcast_shapes((1,), *shapes.values())
    stated, remedy = ", ".join(f'"{name}" has {shape}' for name, shape in shapes.items()), ""
    if 1 in dimensions:
        remedy = " Give the coordinates of every pixel, as numpy.meshgrid makes them."
    elif any(shape != shape[::-1] and shape[::-1] in shapes.values() for shape in shapes.values()):
        remedy = ' One is transposed; see indexing="ij" of numpy.meshgrid.'
    raise InputError(f"The arrays of {argument} differ in shape: {stated}.{remedy}")


def _as_dataset(arrays: Mapping[str, Any], argument: str) -> Any:
    """A dict of DataArrays, which are aligned by their coordinates."""
    if plain := [name for name, one in arrays.items() if np.ndim(one) and not is_xarray(one)]:
        raise InputError(
            f"{argument} mixes DataArrays with the plain arrays {listed(plain)}, which have no coordinates to align. "
            "Give only one kind."
        )
    xarray = sys.modules["xarray"]
    labelled = {name: one for name, one in arrays.items() if is_xarray(one)}
    try:
        aligned = dict(zip(labelled, xarray.align(*labelled.values(), join="outer"), strict=True))
        coords = {name for one in aligned.values() for name in one.coords}
        return xarray.Dataset({name: aligned.get(name, one) for name, one in arrays.items() if name not in coords})
    except ValueError as error:
        raise InputError(f"The DataArrays of {argument} cannot be aligned: {error}") from None


def _of_xarray(source: Any, argument: str, wanted: Collection[str], outputs: Collection[str]) -> list[Pixels]:
    if not hasattr(source, "data_vars"):
        if source.name is None and len(outputs) > 1:
            raise InputError(f"{argument} is a DataArray with no name; call it one of {listed(outputs)}.")
        name = source.name or next(iter(outputs), "value")
        source, outputs = source.to_dataset(name=name), outputs or [name]
    wanted_keys, output_keys = ({header_key(name) for name in names} for names in (wanted, outputs))
    measured = [name for name in source.data_vars if header_key(name) in output_keys]
    if outputs and not measured:
        raise InputError(
            f"{argument} has none of the outputs {listed(outputs)}; it has {listed(source.data_vars)}."
            f"{suggestion(next(iter(outputs)), source.data_vars)} If one has another name there, map it in columns."
        )
    for dim in (dim for dim in source.dims if header_key(dim) in wanted_keys and dim not in source.coords):
        raise InputError(
            f'{argument} has the dimension "{dim}", but no coordinates along it. Give it some, with assign_coords.'
        )
    others = [name for name in (*source.data_vars, *source.coords) if name not in measured]
    others = [name for name in others if name in source.coords or header_key(name) in wanted_keys]
    groups: dict[frozenset[str], list[str]] = {}
    for name in measured:
        groups.setdefault(frozenset(source[name].dims), []).append(name)
    tables = []
    for names in groups.values() or [[name for name in others if header_key(name) in wanted_keys]]:
        sizes = {dim: size for name in names for dim, size in source[name].sizes.items()}
        held = [*(name for name in others if set(source[name].dims) <= set(sizes)), *names]
        frame = pd.DataFrame({name: _column(source[name].variable, sizes) for name in held})
        tables.append(Pixels(frame, tuple(sizes.values()), tuple(sizes)))
    return tables


def _column(variable: Any, sizes: Mapping[str, int]) -> Any:
    """An xarray Variable at each pixel of an image with these dimensions, in C order."""
    order = variable.copy(data=np.arange(variable.size).reshape(variable.shape))
    pixels = order.set_dims(dict(sizes)).values.ravel()
    if hasattr(variable.dtype, "tz"):  # NumPy's dates would lose the zone
        return variable.to_index()[pixels]
    values = variable.values.ravel()
    if values.dtype.kind == "S":
        values = np.char.decode(values, errors="replace")
    elif values.dtype.kind == "O" and hasattr(values[0], "calendar"):  # a date of cftime's
        values = np.array([date.isoformat() for date in values])
    return values[pixels]
