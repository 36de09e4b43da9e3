"""What a simulator may return, as an array."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.errors import InputError, listed, suggestion
from seqdesign.numerics.arrays import Array
from seqdesign.problem.problem import Problem
from seqdesign.simulator.alignment import Alignment, Wanted
from seqdesign.simulator.endings import REMEDY, EndedEarly, continued
from seqdesign.tables.table import Table, label_key


def read_value(problem: Problem, value: Any, derivatives: bool = True) -> Array:
    """What a run returned, as a new array (returned, G). Its shape is checked, but it may hold NaN.

    It does so off each output's own axis.
    """
    outputs = problem.returned if derivatives else problem.outputs
    if hasattr(value, "_asdict"):
        value = value._asdict()
    labelled = isinstance(value, pd.Series) and (len(outputs) > 1 or outputs[0] in value.index)
    by_words = (
        len(outputs) == 1 and _words(problem, outputs[0]) and isinstance(value, Mapping) and outputs[0] not in value
    )
    if by_words or not (labelled or isinstance(value, Mapping | pd.DataFrame)):
        if len(outputs) > 1:
            raise InputError(
                f"The simulator returned {_described(value)}, but the problem asks for {listed(outputs)}; "
                "return a dict by those names."
            )
        value = {outputs[0]: value}
    values = np.full((len(outputs), len(problem.grid)), np.nan)
    for name, row, own in zip(outputs, values, problem.along, strict=False):
        if name not in value:
            keys = list(value.keys())
            raise InputError(f'The simulator returned {listed(keys)}, but not "{name}".{suggestion(name, keys)}')
        row[own] = _values(problem, name, _placed(problem, name, value), int(np.count_nonzero(own)))
    return values


def wanted_of(problem: Problem) -> list[Wanted]:
    """For each of what a run returns. A derivative may be missing."""
    needed = [*problem.needed, *np.zeros_like(problem.along[len(problem.outputs) :])]
    return [
        Wanted(name, {x: problem.grid.given[x] for x in problem.axis(name)}, need[own], problem.after_end.get(name))
        for name, need, own in zip(problem.returned, needed, problem.along, strict=True)
    ]


def by_name(problem: Problem, values: Array) -> dict[str, Any]:
    """The way back from `read_value`."""
    rows = zip(problem.returned, values, problem.along, strict=True)
    return {name: row[own] if problem.axis(name) else row[own][0] for name, row, own in rows}


def not_finite(problem: Problem, values: Array) -> str:
    """Why values (returned, G) are no result; or nothing, if they are one."""
    lacking = problem.needed & ~np.isfinite(values[: len(problem.outputs)])
    if not lacking.any():
        return ""
    reason = f"The simulator returned NaN or infinity for {listed(np.array(problem.outputs)[lacking.any(1)])}"
    i, at = np.argwhere(lacking)[0]
    before, after = (
        part[own] for part, own in zip(*(np.split(a[i], [at]) for a in (values, problem.along)), strict=True)
    )
    if len(problem.axis(problem.outputs[i])) == 1 and np.isfinite(before).any() and np.isnan(after).all():
        return f"{reason}, from {problem.grid.described(problem.grid.rows[at])} to the curve's end. {REMEDY}"
    return reason


def _placed(problem: Problem, output: str, value: Any) -> Any:
    """An output's values. If they come with an axis of their own, they go by that and not by their order."""
    cells = value[output]
    if not problem.curve or (
        isinstance(value, dict) and type(cells) is np.ndarray and value.keys().isdisjoint(problem.curve)
    ):
        return cells
    given = {x: problem.grid.given[x] for x in problem.axis(output)}
    if hasattr(cells, "dims") and hasattr(cells, "to_series"):  # xarray's
        cells = cells.to_series() if set(cells.coords) & set(cells.dims) else cells
    own = {
        x: value[x] for x in given if x in value and np.ndim(value[x]) == 1 and np.shape(value[x]) == np.shape(cells)
    }
    if len(own) < len(given) and isinstance(cells, pd.Series):
        own = {x: found for x in given if (found := _level(cells.index, x, given)) is not None} | own
    if not given or len(own) < len(given) or all(np.array_equal(own[x], given[x]) for x in given):
        return cells
    frame = pd.DataFrame({name: np.asarray(column) for name, column in (own | {output: cells}).items()})
    wanted = wanted_of(problem)[problem.returned.index(output)]
    return Alignment().of(Table(frame.replace([np.inf, -np.inf], np.nan), "What the simulator returned"), wanted)


def _level(index: pd.Index, name: str, given: Mapping[str, Any]) -> Any:
    """What an index says of an input. Plain row numbers, even those that a filter has left, say nothing."""
    if name in index.names:
        return index.get_level_values(name)
    if len(given) > 1 or index.nlevels > 1 or (kind := given[name].dtype.kind) == "U":
        return None
    if kind == "M" or index.dtype.kind == "M":
        return index if kind == index.dtype.kind else None
    counted = index.dtype.kind in "iu" and not isinstance(index, pd.RangeIndex) and np.isin(given[name], index).all()
    return index if index.dtype.kind == "f" or counted else None


def _words(problem: Problem, output: str) -> str | None:
    """The input that names each of an output's values, if there is one."""
    return axis[0] if problem.levels and len(axis := problem.axis(output)) == 1 and axis[0] in problem.levels else None


def _values(problem: Problem, output: str, value: Any, size: int) -> Array:
    if size == 1 and isinstance(value, float):
        return np.array([value])
    if (x := _words(problem, output)) and isinstance(value, Mapping | pd.Series):
        value = _by_words(output, value, problem.grid.given[x])
    if hasattr(value, "detach"):
        value = value.detach().cpu().numpy()
    try:
        if value is None or isinstance(value, str | bytes) or np.iscomplexobj(value):
            raise TypeError
        values = np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else np.array(value, dtype=float)
    except (TypeError, ValueError):
        values = None
    flat = values is not None and values.size == max(values.shape, default=1)
    if values is not None and flat and values.size == size and output not in problem.after_end:
        return values.reshape(size)
    axis = problem.axis(output)
    if values is not None and flat and values.ndim and values.size <= size and output in problem.after_end:
        values = np.append(values, np.full(size - values.size, np.nan))
        order = np.argsort(problem.grid.given[axis[0]])
        values[order] = continued(values[order], problem.after_end[output])
        return values
    said = f'The simulator returned {_described(value)} for "{output}"; it should return'
    if axis:
        said += f" an array of {size} numbers, one for each value of {listed(axis)} that it was given."
        if values is not None and flat and values.ndim and values.size < size and len(axis) == 1 and not x:
            raise EndedEarly(f"{said} {REMEDY}")
        raise InputError(said)
    series = ". If one run gives a whole series, name the input it runs along in Problem(curve=[...])"
    raise InputError(f"{said} one number{series * (values is not None and values.size > 1)}.")


def _by_words(output: str, value: Any, words: Any) -> Any:
    if isinstance(value, pd.Series) and isinstance(value.index, pd.RangeIndex):
        return value
    found = {label_key(key): one for key, one in value.items()}
    if len(found) < len(value):
        raise InputError(f'The simulator returned two values of "{output}" under one name.')
    for word in (word for word in words.tolist() if label_key(word) not in found):
        raise InputError(f'The simulator returned {listed(found)}, but not "{word}".{suggestion(word, found)}')
    return [found[label_key(word)] for word in words.tolist()]


def _described(value: Any) -> str:
    if value is None:
        return "None"
    try:
        shape = np.shape(value)
    except ValueError:
        return "a ragged sequence"
    kind = "a complex array" if np.iscomplexobj(value) else "an array"
    return f"{kind} of shape {shape}" if shape else f"the {type(value).__name__} {str(value)[:40]!r}"
