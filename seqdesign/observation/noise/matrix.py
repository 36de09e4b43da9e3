"""A covariance matrix as a user states it: an array, or a table with labels."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from seqdesign.errors import InputError, listed
from seqdesign.numerics.arrays import Array
from seqdesign.tables.images import is_xarray
from seqdesign.tables.labels import are_row_numbers, find_labels


def read_covariance(stated: Any) -> tuple[Array, tuple[Any, ...]]:
    """The checked matrix, and the labels of its rows and columns. It has none if they only count from zero."""
    if is_xarray(stated) and getattr(stated, "ndim", 0) == 2:
        stated = stated.to_pandas()
    if not isinstance(stated, pd.DataFrame):
        return _checked(stated), ()
    if stated.shape[1] == len(stated) + 1:  # as in a file, whose first column names the rows
        stated = stated.set_index(stated.columns[0])
    elif stated.index.name == "line":
        stated = stated.reset_index(drop=True)
    rows, columns = (() if are_row_numbers(one, 0) else tuple(one) for one in stated.axes)
    for labels in (one for one in (rows, columns) if len(set(one)) < len(one)):
        raise InputError(f'covariance has the label "{next(one for one in labels if labels.count(one) > 1)}" twice.')
    if columns and rows and len(rows) == len(columns):
        if ((order := find_labels(rows, columns)) < 0).any():
            raise InputError(
                f"covariance has the rows {listed(rows)} and the columns {listed(columns)}; give both the same labels."
            )
        stated = stated.iloc[order.argsort()]
    return _checked(stated), columns or rows


def _checked(covariance: Any) -> Array:
    try:
        matrix = np.array(covariance, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not matrix.size or not np.isfinite(matrix).all():
        raise InputError("covariance must be a square matrix of finite numbers, with a row for each measurement.")
    sd = np.sqrt(np.abs(matrix.diagonal()))
    if (np.abs(matrix - matrix.T) > 1e-6 * np.outer(sd, sd)).any():
        raise InputError("covariance is not symmetric.")
    matrix = (matrix + matrix.T) / 2
    if not sd.all() or np.linalg.eigvalsh(matrix / np.outer(sd, sd))[0] < 1e-14 * len(matrix):
        raise InputError(
            "covariance is not positive definite: it gives some combination of the measurements no variance, or less. "
            "Check its entries, or add the instrument's independent variance to its diagonal."
        )
    return matrix
