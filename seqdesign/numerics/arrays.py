"""Names for the kinds of NumPy array that the package passes around, and comparisons of their rows."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]  # always float64, but NumPy's own annotations do not promise it
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]
Rows = TypeVar("Rows", bound=Any)  # an array or a tensor


def distinct_rows(rows: Array) -> tuple[Array, Index]:
    """The sorted distinct rows, and which of them each row is. Rows without columns are all one, and NaN comes last."""
    if rows.shape[1] == 0:
        return np.empty((1, 0)), np.zeros(len(rows), np.intp)
    # Adding zero turns −0 into 0.
    distinct, which = np.unique(np.where(np.isnan(rows), np.inf, rows + 0.0), axis=0, return_inverse=True)
    return np.where(distinct == np.inf, np.nan, distinct), which.ravel()


def find_rows(rows: Array, among: Array) -> Index:
    """For each of `rows`, the index of an equal row of `among`; or −1 if there is none."""
    index = {row.tobytes(): i for i, row in enumerate(among + 0.0)}
    return np.array([index.get(row.tobytes(), -1) for row in rows + 0.0], np.intp)
