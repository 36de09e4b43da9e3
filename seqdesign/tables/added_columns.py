"""Adding columns to a table whose own names are the user's."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

from seqdesign.errors import InputWarning, listed


def free_name(name: str, taken: Collection[Any]) -> str:
    """`name`, with as many underscores after it as make it differ from all that are `taken`."""
    while name in taken:
        name += "_"
    return name


def with_gain(frame: pd.DataFrame, gains: Any) -> pd.DataFrame:
    """Chosen candidates with their gains. A ``gain`` of their own keeps its name, since it may be an input."""
    name = free_name("gain", [*frame.columns, *frame.index.names])
    if name != "gain":
        text = f'The candidates have a column "gain", which is kept. The expected information is in "{name}".'
        warnings.warn(text, InputWarning, stacklevel=4)
    return frame.assign(**{name: gains})


def with_predictions(frame: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """A table with these columns after its own. One of its own that is in the way is kept under a `free_name`.

    That is usually an earlier prediction, which must not pass for the new one.
    """
    moved = {name: free_name(name, [*frame.columns, *columns]) for name in columns if name in frame}
    if moved:
        text = f"The table has {listed(moved)} already. Its own values are kept as {listed(moved.values())}."
        warnings.warn(text, InputWarning, stacklevel=2)
    return frame.rename(columns=moved).assign(**columns)
