"""The criteria by name, and what a criterion of the user's own must be."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from seqdesign.design import improvement, information, variance
from seqdesign.design.first import first_size, in_box, on_field
from seqdesign.design.search import best_point
from seqdesign.design.state import DesignState
from seqdesign.errors import InputError, check_choice, listed
from seqdesign.numerics.arrays import Array
from seqdesign.problem.problem import Problem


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
    first_size: Callable[[Problem], int] = first_size
    first: Callable[[Problem, int, Array, np.random.Generator], Array] = on_field
    whole_grids: bool = False  # whether runs come only in sets that cover every condition
    likelihood: str = "tempered"  # unless the user says otherwise
    levelled: bool = False  # whether it chooses among fidelities; the others keep to the last

    def choose(self, state: DesignState) -> Array:
        """The next points, (1 or more, d + p)."""
        assert self.criterion is not None
        choice = self.criterion(state)
        if callable(choice) or STRATEGIES.get(self.name) is self:
            return np.atleast_2d(best_point(choice, state) if callable(choice) else choice)
        return _points(state.problem, choice)


STRATEGIES = {
    strategy.name: strategy
    for strategy in (
        Strategy("information", information.choose, levelled=True),
        Strategy(
            "ei-grid", improvement.choose_grid, improvement.grid_size, improvement.first_grid, True, "conditional"
        ),
        Strategy("ei-variance", partial(improvement.choose_one, improvement.by_variance), likelihood="conditional"),
        Strategy("ei-tradeoff", partial(improvement.choose_one, improvement.by_tradeoff), likelihood="conditional"),
        Strategy("variance", variance.choose, first=in_box),
        Strategy("space-filling", None, first=in_box),
    )
}


def strategy_for(criterion: str | Criterion | None, problem: Problem) -> Strategy:
    if criterion is None:
        return STRATEGIES["information" if problem.calibrates else "variance"]
    if isinstance(criterion, str):
        check_choice("criterion", criterion, tuple(STRATEGIES))
        if not problem.calibrates and STRATEGIES[criterion].first is not in_box:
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
    return own if problem.calibrates else replace(own, first=in_box)


def _points(problem: Problem, choice: Any) -> Array:
    if isinstance(choice, pd.Series):
        choice = choice.to_dict()
    if isinstance(choice, pd.DataFrame | Mapping):
        choice = problem.table(choice, "criterion's").matrix(problem.arguments)
    try:
        points = np.atleast_2d(np.array(choice.tolist() if hasattr(choice, "tolist") else choice, dtype=float))
    except (TypeError, ValueError):
        points = np.empty((0, 0))
    if points.shape[1:] != (len(problem.arguments),) or not len(points) or not np.isfinite(points).all():
        raise InputError(
            f"The criterion returned {choice!r}; it should return an acquisition function, or finite values of "
            f"{listed(problem.arguments)}."
        )
    if not problem.prior.contains(problem.theta(points)).all():
        raise InputError(f"The criterion chose {points.tolist()}, which lies outside the parameters' bounds.")
    theta = problem.theta(points)
    if (problem.prior.rounded(theta) != theta).any() or not problem.prior.allows(theta).all():
        raise InputError(
            f"The criterion chose {points.tolist()}, which breaks a constraint or has a fraction for a whole number."
        )
    return points
