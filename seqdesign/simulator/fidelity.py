"""Cheaper, coarser versions of the simulator."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from seqdesign.errors import InputError


@dataclass(frozen=True, init=False)
class Fidelity:
    """An argument that sets how finely the simulator works, such as the cells in its mesh.

    Attributes:
        name: The simulator takes it as a keyword.
        levels: Its values, from the cheapest to the one that is to be calibrated.
        costs: Of one run at each, in any unit. Without them, they are learnt from the runs' times.
    """

    name: str
    levels: tuple[Any, ...]
    costs: tuple[float, ...] | None

    def __init__(self, name: str, levels: Iterable[Any], costs: Iterable[float] | None = None) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(
                f'The fidelity\'s name is {name!r}; give that of the argument, as in Fidelity("cells", [20, 80]).'
            )
        levels = _listed("levels", levels)
        if len(levels) < 2:
            raise InputError(f'The fidelity "{name}" needs at least two levels; for one, make it a fixed parameter.')
        for i, level in enumerate(levels):
            if not isinstance(level, str | numbers.Real | tuple) or level != level:
                raise InputError(f'The fidelity "{name}" has the level {level!r}; give numbers or words.')
            if level in levels[:i] or str(level) in map(str, levels[:i]):
                raise InputError(f'The fidelity "{name}" repeats the level {level!r}; give each once.')
        for key, value in (
            ("name", name),
            ("levels", levels),
            ("costs", None if costs is None else _checked(name, levels, _listed("costs", costs))),
        ):
            object.__setattr__(self, key, value)


def _listed(what: str, stated: Any) -> tuple[Any, ...]:
    if isinstance(stated, str | set | dict) or not isinstance(stated, Iterable):
        raise InputError(f"The fidelity's {what} are {stated!r}; give a list, from the cheapest level to the last.")
    return tuple(one.item() if hasattr(one, "item") else one for one in stated)


def _checked(name: str, levels: tuple[Any, ...], costs: tuple[Any, ...]) -> tuple[float, ...]:
    if len(costs) != len(levels):
        raise InputError(f'The fidelity "{name}" has {len(levels)} levels and {len(costs)} costs; give one for each.')
    for cost in costs:
        if isinstance(cost, bool) or not isinstance(cost, numbers.Real) or not 0 < float(cost) < math.inf:
            raise InputError(f'The fidelity "{name}" has the cost {cost!r}; costs must be positive numbers.')
    if any(later < earlier for earlier, later in itertools.pairwise(costs)):
        raise InputError(
            f'The costs of the fidelity "{name}" fall: {list(costs)}. List the levels from the cheapest to the '
            "one that is to be calibrated."
        )
    return tuple(map(float, costs))
