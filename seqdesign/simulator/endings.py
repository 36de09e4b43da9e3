"""Curves that end early, as a battery's does at its cut-off."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from seqdesign.errors import InputError, by_name
from seqdesign.numerics.arrays import Array
from seqdesign.simulator.grid import Grid

REMEDY = 'If it may end early, say how to pad it: Problem(after_end="hold"), or a number.'


class EndedEarly(InputError):
    """A curve with too few values. That may be the fault of one run's arguments, and not of the set-up."""


def after_end_of(stated: Any, grid: Grid, axes: Mapping[str, tuple[str, ...]]) -> dict[str, str | float]:
    """Output → ``"hold"`` or a number, for those that may end early. `axes` has each output's own."""
    found: dict[str, str | float] = {}
    for name, one in by_name("after_end", stated, tuple(axes)).items():
        if one is None or (not axes[name] and grid.names and not isinstance(stated, Mapping)):
            continue
        number = isinstance(one, numbers.Real) and not isinstance(one, bool) and math.isfinite(one)
        if not number and not (isinstance(one, str) and one == "hold"):
            raise InputError(f'after_end is {one!r}; give "hold", a number, or output → either.')
        if len(axes[name]) != 1 or axes[name][0] in grid.words:
            raise InputError(f'after_end needs a curve along one input of numbers or dates, which "{name}" is not.')
        found[name] = float(one) if number else one
    return found


def padded(values: Array, how: str | float) -> Array:
    """The curve with the NaN at its end filled in. A curve that has no value at all stays as it is."""
    known = np.flatnonzero(~np.isnan(values))
    if len(known):
        values[known[-1] + 1 :] = values[known[-1]] if how == "hold" else how
    return values
