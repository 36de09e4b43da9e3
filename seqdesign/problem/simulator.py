"""How a simulator is called, and what it may return."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from seqdesign.errors import InputError, listed, suggestion
from seqdesign.numerics.arrays import Array
from seqdesign.problem.problem import Problem

Simulator: TypeAlias = Callable[..., Any]


def check_signature(problem: Problem, simulator: Simulator) -> None:
    """Refuse a simulator that cannot be called with the problem's inputs and parameters as keywords."""
    if not callable(simulator):
        raise InputError(f"The simulator is a {type(simulator).__name__}, which cannot be called; pass the function.")
    if inspect.iscoroutinefunction(simulator):
        raise InputError("The simulator is an async function; wrap it in a plain one that calls asyncio.run.")
    given = problem.inputs + problem.parameters
    try:
        # A decorator may supply or rename arguments, so its own signature counts unless it passes all of them on.
        signature = inspect.signature(simulator, follow_wrapped=False)
        if all(p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in signature.parameters.values()):
            signature = inspect.signature(simulator)
    except (TypeError, ValueError):
        return  # compiled functions may have no signature to read
    slots = list(signature.parameters.values())
    taken = [p.name for p in slots if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    title = f"The simulator {getattr(simulator, '__name__', type(simulator).__name__)}"
    call = f"It is called with the keyword arguments {listed(given)}."
    if positional := [p.name for p in slots if p.kind == p.POSITIONAL_ONLY and p.default is p.empty]:
        raise InputError(f"{title} takes {listed(positional)} by position only. {call}")
    if not any(p.kind == p.VAR_KEYWORD for p in slots) and (unknown := [name for name in given if name not in taken]):
        spare = [name for name in taken if name not in given]
        raise InputError(
            f"{title} has no argument {listed(unknown)}; it takes {listed(taken)}. {call}"
            f"{suggestion(unknown[0], spare)}"
        )
    if needed := [p.name for p in slots if p.name in taken and p.default is p.empty and p.name not in given]:
        raise InputError(
            f"{title} needs {listed(needed)}, which the problem does not state. {call} "
            "Add it to the parameters or inputs, or give it a default."
        )


def arguments_at(problem: Problem, point: Array) -> dict[str, Any]:
    """The keywords of the run at `point` (d + p,)."""
    return keywords(problem, named(problem, point))


def named(problem: Problem, point: Array) -> dict[str, Any]:
    """A point's values by name, with a category as its label."""
    values: dict[str, Any] = dict(zip(problem.arguments, point.tolist(), strict=True))
    return values | {name: levels[int(values[name])] for name, levels in problem.levels.items()}


def point_of(problem: Problem, values: Mapping[str, Any]) -> Array | None:
    """The way back from `named`; None for a category that the problem lacks, or what its log scale rules out."""
    point = []
    for name in problem.arguments:
        value, labels = values[name], [str(label) for label in problem.levels.get(name, ())]
        if (labels or isinstance(value, str)) and str(value) not in labels:
            return None
        point.append(float(labels.index(str(value)) if labels else value))
    if not np.isfinite(point).all():
        raise ValueError("an argument is not a finite number")
    return None if (problem.scale.logged & (np.array(point) <= 0)).any() else np.array(point)


def keywords(problem: Problem, values: Mapping[str, Any]) -> dict[str, Any]:
    """Those values with the curve's grid. The arrays are copies, so a simulator may write to them."""
    grid = dict(zip(problem.curve, problem.grid.rows.T.copy(), strict=True))
    return {name: grid[name] if name in grid else values[name] for name in problem.inputs + problem.parameters}


def read_value(problem: Problem, value: Any, derivatives: bool = True) -> Array:
    """What a run returned, as a new array (returned, G). Its shape is checked, but it may hold NaN."""
    outputs = problem.returned if derivatives else problem.outputs
    if hasattr(value, "_asdict"):
        value = value._asdict()
    labelled = isinstance(value, pd.Series) and (len(outputs) > 1 or outputs[0] in value.index)
    if not (labelled or isinstance(value, Mapping | pd.DataFrame)):
        if len(outputs) > 1:
            raise InputError(
                f"The simulator returned {_described(value)}, but the problem asks for {listed(outputs)}; "
                "return a dict by those names."
            )
        return _values(problem, outputs[0], value)[None]
    for name in outputs:
        if name not in value:
            keys = list(value.keys())
            raise InputError(f'The simulator returned {listed(keys)}, but not "{name}".{suggestion(name, keys)}')
    return np.array([_values(problem, name, value[name]) for name in outputs])


def _values(problem: Problem, output: str, value: Any) -> Array:
    size = len(problem.grid)
    if size == 1 and isinstance(value, float):
        return np.array([value])
    if hasattr(value, "detach"):
        value = value.detach().cpu().numpy()
    try:
        if value is None or isinstance(value, str | bytes) or np.iscomplexobj(value):
            raise TypeError
        values = np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else np.array(value, dtype=float)
    except (TypeError, ValueError):
        values = None
    if values is not None and values.size == size == max(values.shape, default=1):
        return values.reshape(size).copy()
    if problem.curve:
        wanted = f"an array of {size} numbers, one for each value of {listed(problem.curve)} that it was given"
    else:
        wanted = "one number"
        if values is not None and values.size > 1:
            wanted += ". If one run gives a whole series, name the input it runs along in Problem(curve=[...])"
    raise InputError(f'The simulator returned {_described(value)} for "{output}"; it should return {wanted}.')


def _described(value: Any) -> str:
    if value is None:
        return "None"
    try:
        shape = np.shape(value)
    except ValueError:
        return "a ragged sequence"
    kind = "a complex array" if np.iscomplexobj(value) else "an array"
    return f"{kind} of shape {shape}" if shape else f"the {type(value).__name__} {str(value)[:40]!r}"
