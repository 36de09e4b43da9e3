"""The criteria by name, and what a criterion of the user's own must be."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from seqdesign.design import improvement, policy, variance
from seqdesign.design.first import first_size, in_box, on_conditions
from seqdesign.design.search import best_point
from seqdesign.design.state import DesignState
from seqdesign.errors import InputError, check_choice, listed
from seqdesign.numerics.arrays import Array
from seqdesign.simulator.design_space import DesignSpace
from seqdesign.simulator.interface import Interface


class Criterion(Protocol):
    """Chooses the next run."""

    def __call__(self, state: DesignState, /) -> Any:
        """A BoTorch acquisition function over points, to be maximised; or the next run itself.

        A run is a dict of its arguments or an array in the order of ``state.problem.arguments``. Several, as a
        DataFrame or the rows of an array, are all made before the criterion is asked again.
        """


@dataclass(frozen=True)
class Strategy:
    """A criterion with the first design that goes before it."""

    name: str
    criterion: Criterion | None  # None: the first design goes on for ever
    first_size: Callable[[DesignSpace, bool], int] = first_size
    first: Callable[[DesignSpace, int, Array, np.random.Generator], Array] = on_conditions
    whole_grids: bool = False  # whether runs come only in sets that cover every condition
    likelihood: str = "tempered"  # unless the user says otherwise
    levelled: bool = False  # whether it chooses among fidelities; the others keep to the last
    in_steps: bool = False  # whether the runs that it chooses together are all made before the next update
    searches_early: bool = False  # whether other fits are looked for before its own runs have settled the posterior

    def choose(self, state: DesignState) -> Array:
        """The next points, (1 or more, d + p)."""
        assert self.criterion is not None
        choice = self.criterion(state)
        if callable(choice) or STRATEGIES.get(self.name) is self:
            return np.atleast_2d(best_point(choice, state)[0] if callable(choice) else choice)
        return _points(state.surrogate.interface, choice)


STRATEGIES = {
    strategy.name: strategy
    for strategy in (
        Strategy("information", policy.choose, levelled=True, in_steps=True, searches_early=True),
        Strategy(
            "ei-grid", improvement.choose_grid, improvement.grid_size, improvement.first_grid, True, "conditional"
        ),
        Strategy("ei-variance", partial(improvement.choose_one, improvement.by_variance), likelihood="conditional"),
        Strategy("ei-tradeoff", partial(improvement.choose_one, improvement.by_tradeoff), likelihood="conditional"),
        Strategy("variance", variance.choose, first=in_box),
        Strategy("space-filling", None, first=in_box),
    )
}


def strategy_for(criterion: str | Criterion | None, calibrates: bool) -> Strategy:
    if criterion is None:
        return STRATEGIES["information" if calibrates else "variance"]
    if isinstance(criterion, str):
        check_choice("criterion", criterion, tuple(STRATEGIES))
        if not calibrates and STRATEGIES[criterion].first is not in_box:
            raise InputError(
                f'The criterion "{criterion}" needs field data; without, use "variance" or "space-filling".'
            )
        return STRATEGIES[criterion]
    if not callable(criterion):
        raise InputError(
            f"criterion is a {type(criterion).__name__}; give one of {listed(STRATEGIES)}, or a function from the "
            "campaign's state to an acquisition function or a run."
        )
    own = Strategy(getattr(criterion, "__name__", type(criterion).__name__), criterion)
    return own if calibrates else replace(own, first=in_box)


def _points(interface: Interface, choice: Any) -> Array:
    """What a user's criterion returned, as feasible points."""
    space = interface.space
    if isinstance(choice, pd.Series):
        choice = choice.to_dict()
    if isinstance(choice, pd.DataFrame | Mapping):
        choice = interface.table(choice, "criterion's").matrix(space.arguments)
    try:
        points = np.atleast_2d(np.array(choice.tolist() if hasattr(choice, "tolist") else choice, dtype=float))
    except (TypeError, ValueError):
        points = np.empty((0, 0))
    if points.shape[1:] != (len(space.arguments),) or not len(points) or not np.isfinite(points).all():
        raise InputError(
            f"The criterion returned {choice!r}; it should return an acquisition function, or finite values of "
            f"{listed(space.arguments)}."
        )
    for point in points[~space.feasible(points)][:1]:
        fault = "breaks a constraint or has a fraction for a whole number"
        fault = fault if space.parameters.contains(space.theta(point)) else "lies outside the parameters' bounds"
        fault = fault if space.experiment_of(point[None])[0] >= 0 else "is of no experiment that was measured"
        raise InputError(f"The criterion chose {points.tolist()}, which {fault}.")
    return points
