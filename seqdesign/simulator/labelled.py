"""What a function returns with labels of its own: a DataFrame, a dict of columns, a Series or an xarray object.

Such values go by their labels, and not by their order.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.errors import InputError, listed
from seqdesign.simulator.alignment import Alignment, Wanted
from seqdesign.simulator.image import at_every_pixel
from seqdesign.tables.images import coordinates, is_xarray
from seqdesign.tables.labels import header_key
from seqdesign.tables.table import Table


def placed(value: Any, wanted: Wanted, headers: Mapping[str, str | None], doubts: list[str]) -> Any:
    """One output of what a run returned, in the order and shape in which it was asked for.

    `headers` holds each of the problem's names, with its header in the field if that is another.
    """
    cells, how = value[wanted.name], Alignment(doubts=doubts)
    if is_xarray(cells):
        cells, labels = _of_data_array(cells, wanted, headers)
    elif isinstance(cells, pd.DataFrame) and wanted.image is not None and not _is_numbered(cells.columns):
        labels = _of_index(pd.MultiIndex.from_product(cells.axes), wanted)
        cells = cells.to_numpy()
    else:
        labels = _of_index(cells.index, wanted) if isinstance(cells, pd.Series) else {}
    if not is_xarray(value) and (shape := _shape(cells)):
        beside = {name: _flat(one) for name, one in value.items() if _shape(one) == shape}
        for name in (name for name in wanted.axis if name in value and name not in beside):
            if sum(size > 1 for size in shape) > 1:
                beside[name] = at_every_pixel(name, value[name], shape, wanted.image)
        labels = beside | {name: one for name, one in labels.items() if name not in beside}
    if not all(name in labels for name in wanted.axis):
        if not (isinstance(cells, pd.Series) and wanted.is_by_words and not _is_numbered(cells.index)):
            how.check_unplaced(labels, wanted, headers)
        return cells
    columns = {name: labels[name] for name in wanted.axis}
    as_asked = all(np.array_equal(columns[x], wanted.shaped(asked).ravel()) for x, asked in wanted.axis.items())
    if as_asked:
        return cells if wanted.image is None and np.ndim(cells) == 1 else _flat(cells).reshape(wanted.shape)
    frame = pd.DataFrame({name: np.asarray(column) for name, column in columns.items()} | {wanted.name: _flat(cells)})
    table = Table(frame.replace([np.inf, -np.inf], np.nan), "What the simulator returned")
    return wanted.shaped(how.of(table, wanted))


def _of_data_array(array: Any, wanted: Wanted, headers: Mapping[str, str | None]) -> tuple[Any, dict[Any, Any]]:
    """Its values, and the coordinates of each under the names of the inputs."""
    by_key = {header_key(name): name for name in (*array.dims, *array.coords)}
    names = {x: x if x in by_key.values() else by_key.get(header_key(headers[x] or x)) for x in wanted.axis}
    if all(name in array.coords for name in names.values()):
        return array.values.ravel(), {x: coordinates(array, name) for x, name in names.items()}
    labelled = [name for name, one in array.coords.items() if one.ndim]
    if len([size for size in array.shape if size > 1]) <= 1:
        line = array.squeeze() if array.size > 1 else array
        series = line.to_series() if line.ndim == 1 and line.dims[0] in labelled else None
        return (array.values, {}) if series is None else (series, _of_index(series.index, wanted))
    if labelled:
        raise InputError(
            f'The simulator returned a DataArray for "{wanted.name}" with the coordinates {listed(labelled)}. It '
            f"needs {listed(wanted.axis)}; rename them, or return a plain array in the order that was given."
        )
    if wanted.image is not None and set(array.dims) == set(wanted.image.dims):
        array = array.transpose(*wanted.image.dims)
    return array.values, {}


def _of_index(index: pd.Index, wanted: Wanted) -> dict[Any, Any]:
    """The columns that an index holds. An index that plainly is the curve's only input gets that input's name."""
    if index.nlevels > 1:
        return {name or f"index {i}": np.asarray(index.get_level_values(i)) for i, name in enumerate(index.names)}
    name, asked = next(iter(wanted.axis.items()))
    if len(wanted.axis) == 1 and _is_the_input(index, asked):
        return {name: np.asarray(index)}
    return {} if _is_numbered(index) else {index.name or "index": np.asarray(index)}


def _is_the_input(index: pd.Index, asked: Any) -> bool:
    if asked.dtype.kind == "M":
        return index.dtype.kind in "Mm" or isinstance(index, pd.PeriodIndex)
    if asked.dtype.kind == "U" or isinstance(index, pd.RangeIndex):
        return False
    return bool(index.dtype.kind == "f" or (index.dtype.kind in "iu" and np.isin(asked, index).all()))


def _is_numbered(index: pd.Index) -> bool:
    """Whether an index holds plain row numbers, such as those that a filter has left. They say nothing."""
    return index.name is None and index.dtype.kind in "iu"


def _shape(value: Any) -> tuple[int, ...]:
    """It is empty for anything but an array, or lists that make one."""
    try:
        return tuple(np.shape(value)) if isinstance(value, list | tuple) or hasattr(value, "ndim") else ()
    except (ValueError, RuntimeError):  # a ragged list, or a list of tensors
        return ()


def _flat(values: Any) -> Any:
    if hasattr(values, "detach"):
        values = values.detach().cpu().numpy()
    return np.ravel(np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else np.asarray(values))
