"""How a simulator is called."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from seqdesign.errors import InputError, listed, suggestion
from seqdesign.numerics.arrays import Array
from seqdesign.problem.problem import Problem
from seqdesign.tables.table import label_key

Simulator: TypeAlias = Callable[..., Any]


def check_signature(problem: Problem, simulator: Simulator) -> None:
    """Refuse a simulator that cannot be called with the problem's inputs and parameters as keywords."""
    if not callable(simulator):
        raise InputError(f"The simulator is a {type(simulator).__name__}, which cannot be called; pass the function.")
    if inspect.iscoroutinefunction(simulator):
        raise InputError("The simulator is an async function; wrap it in a plain one that calls asyncio.run.")
    given = problem.keywords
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
    """A point's values by name, with a category as its label, and then the fixed parameters."""
    values: dict[str, Any] = dict(zip(problem.arguments, point.tolist(), strict=True))
    values |= {name: problem.levels[name][int(values[name])] for name in problem.conditions if name in problem.levels}
    whole = itertools.compress(problem.parameters, problem.prior.is_integer)
    return values | {name: round(values[name]) for name in whole} | problem.fixed


def point_of(problem: Problem, values: Mapping[str, Any]) -> Array | None:
    """The way back from `named`; None for a run that is not of this problem.

    That is one with a category that it lacks, another value of a fixed parameter, a fraction for a whole number, or
    what a log scale rules out.
    """
    point = []
    if any(values[name] != value for name, value in problem.fixed.items()):
        return None
    for name in problem.arguments:
        value, labels = values[name], [label_key(str(label)) for label in problem.levels.get(name, ())]
        if (labels or isinstance(value, str)) and label_key(str(value)) not in labels:
            return None
        point.append(float(labels.index(label_key(str(value))) if labels else value))
    if not np.isfinite(point).all():
        raise ValueError("an argument is not a finite number")
    found = np.array(point)
    fractions = problem.prior.is_integer & (problem.theta(found) % 1 != 0)
    return None if (problem.scale.logged & (found <= 0)).any() or fractions.any() else found


def keywords(problem: Problem, values: Mapping[str, Any]) -> dict[str, Any]:
    """Those values with the curve's grid. The arrays are copies, so a simulator may write to them."""
    grid = problem.grid.given
    return {name: grid[name].copy() if name in grid else values[name] for name in problem.keywords}
