"""Tied values: those that a program is given as a linear function of one of the run's arguments."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from seqdesign.errors import InputError, listed, suggestion

_KEYS = ("parent", "factor", "offset")
_EXAMPLE = '{"parent": "k", "factor": 2}'


@dataclass(frozen=True)
class Tie:
    """value = factor × parent + offset."""

    parent: str
    factor: float
    offset: float


def read_ties(stated: Any) -> dict[str, Tie]:
    """The ties that ``Command(tied=...)`` states, by the tied value's name."""
    if stated is None:
        return {}
    if not isinstance(stated, Mapping) or not all(isinstance(name, str) for name in stated):
        raise InputError(f'tied is {stated!r}; give name → tie, as in {{"k2": {_EXAMPLE}}}.')
    ties = {name: _tie(name, one) for name, one in stated.items()}
    for name, tie in ties.items():
        if tie.parent in ties:
            raise InputError(f'"{name}" is tied to "{tie.parent}", which is tied itself. Tie it to a parameter.')
    return ties


def tied_values(ties: Mapping[str, Tie], arguments: Mapping[str, Any]) -> dict[str, float]:
    """Each tied value, for the run with these arguments."""
    values = {}
    for name, tie in ties.items():
        if name in arguments:
            raise InputError(f'"{name}" is tied, but it is also a parameter or an input. Remove one of the two.')
        if tie.parent not in arguments:
            raise InputError(
                f'"{name}" is tied to "{tie.parent}", which is not among {listed(arguments)}.'
                f"{suggestion(tie.parent, arguments)}"
            )
        if not isinstance(parent := arguments[tie.parent], numbers.Real):
            raise InputError(f'"{name}" is tied to "{tie.parent}", which is not one number. Tie it to a parameter.')
        values[name] = tie.factor * float(parent) + tie.offset
    return values


def _tie(name: str, stated: Any) -> Tie:
    what = f'The tie of "{name}"'
    if not isinstance(stated, Mapping):
        raise InputError(f"{what} is {stated!r}; give its parent and factor, as in {_EXAMPLE}.")
    for key in stated:
        if key not in _KEYS:
            raise InputError(f'{what} has no setting "{key}"; there are {listed(_KEYS)}.{suggestion(key, _KEYS)}')
    if not isinstance(stated.get("parent"), str):
        raise InputError(f"{what} needs a parent, which is the name of a parameter, as in {_EXAMPLE}.")
    factor, offset = stated.get("factor", 1), stated.get("offset", 0)
    for key, value in ("factor", factor), ("offset", offset):
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise InputError(f"{what} has {value!r} for its {key}; give a finite number.")
    return Tie(stated["parent"], float(factor), float(offset))
