"""A benchmark case: a formula that is cheap enough for its exact posterior to be known."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import seqdesign as sd


@dataclass(frozen=True)
class Case:
    """The `formula` takes arrays of the inputs. Unless the case is a `curve`, a run gets it at one setting only."""

    formula: Callable[..., Any]
    parameters: Mapping[str, Any]
    field: pd.DataFrame  # the inputs, and last the output
    noise: float
    curve: bool
    budget: int

    @property
    def inputs(self) -> list[str]:
        return list(self.field.columns[:-1])

    @property
    def runs_a_likelihood(self) -> int:
        """How many runs it takes to compare the simulator with every measurement."""
        return 1 if self.curve else len(self.field.drop_duplicates(self.inputs))

    def problem(self, curve: bool = False) -> sd.Problem:
        along = self.inputs if curve or self.curve else []
        outputs = list(self.field.columns[-1:])
        return sd.Problem(
            self.parameters, field=self.field, inputs=self.inputs, outputs=outputs, noise=self.noise, curve=along
        )

    def exact(self, seed: int = 0) -> pd.DataFrame:
        """Draws from the posterior under the formula itself."""
        return sd.calibrate(self.problem(curve=True), self.formula, seed=seed, draws=8000).posterior.sample(8000, seed)

    def log_likelihood(self, theta: np.ndarray) -> float:
        at = {name: self.field[name].to_numpy() for name in self.inputs}
        values = self.formula(**at, **dict(zip(self.parameters, np.ravel(theta).tolist(), strict=True)))
        return -0.5 * float(np.sum((self.field.iloc[:, -1].to_numpy() - values) ** 2)) / self.noise**2


def measured(name: str) -> pd.DataFrame:
    """One of the tables in data/."""
    return sd.read_table(Path(__file__).parent / "data" / name)


def made_up(
    formula: Callable[..., Any], truth: Mapping[str, tuple[float, Any]], noise: float, at: Any, budget: int, curve: bool
) -> Case:
    """A case whose measurements are the formula plus noise. `truth` has each parameter's value and its prior."""
    field = pd.DataFrame(at).astype(float)
    values = formula(**{str(x): field[x].to_numpy() for x in field}, **{name: pair[0] for name, pair in truth.items()})
    field["y"] = np.random.default_rng(1).normal(values, noise)
    return Case(formula, {name: pair[1] for name, pair in truth.items()}, field, noise, curve, budget)
