"""Test functions for sensitivity analysis, each with its inputs' distribution and its exact mean and Sobol indices."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from scipy import stats
from scipy.stats import qmc


class Function(Protocol):
    def __call__(self, x: np.ndarray, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Case:
    function: Function  # from a row a run
    margins: list[Any]
    mean: float
    first: np.ndarray
    total: np.ndarray

    @property
    def inputs(self) -> dict[str, Any]:
        """By the names that an emulator gives to an array's columns."""
        return {f"x{i}": margin for i, margin in enumerate(self.margins)}

    def runs(self, n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """A Latin hypercube, and the function on it."""
        cube = qmc.LatinHypercube(len(self.margins), rng=seed).random(n)
        x = np.column_stack([margin.ppf(column) for margin, column in zip(self.margins, cube.T, strict=True)])
        return x, self.function(x)


def ishigami(a: float = 7, b: float = 0.1) -> Case:
    """Ishigami and Homma (1990). The third input acts only together with the first."""
    parts, shared = np.array([(1 + b * np.pi**4 / 5) ** 2 / 2, a**2 / 8, 0]), 8 * b**2 * np.pi**8 / 225
    variance = parts.sum() + shared
    return Case(
        lambda x: np.sin(x[:, 0]) * (1 + b * x[:, 2] ** 4) + a * np.sin(x[:, 1]) ** 2,
        [stats.uniform(-np.pi, 2 * np.pi)] * 3,
        a / 2,
        parts / variance,
        (parts + np.array([shared, 0, shared])) / variance,
    )


def friedman(inert: int = 2) -> Case:
    """Friedman (1991). The one term with two inputs is integrated by Gauss–Legendre quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    nodes, weights = (nodes + 1) / 2, weights / 2
    wave = 10 * np.sin(np.pi * np.outer(nodes, nodes))
    mean = weights @ wave @ weights
    alone, both = weights @ (wave @ weights - mean) ** 2, weights @ (wave - mean) ** 2 @ weights
    rest = [400 / 180, 100 / 12, 25 / 12, *[0] * inert]
    return Case(
        lambda x: 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4],
        [stats.uniform()] * (5 + inert),
        mean + 20 / 12 + 7.5,
        np.array([alone, alone, *rest]) / (both + sum(rest)),
        np.array([both - alone, both - alone, *rest]) / (both + sum(rest)),
    )


def oakley(folder: Path) -> Case:
    """Oakley and O'Hagan (2004): a₁·x + a₂·sin x + a₃·cos x + xᵀMx, with 15 standard normal inputs.

    The coefficients are not in this repository. `folder` holds them as oakley2004_a.csv (a row each for a₁, a₂ and a₃)
    and oakley2004_M.csv, without headers; the R package sensobol has them.
    """
    a, m = (np.loadtxt(folder / f"oakley2004_{name}.csv", delimiter=",") for name in "aM")
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    weights /= weights.sum()
    own = np.array([*a, m.diagonal()]).T @ np.array([nodes, np.sin(nodes), np.cos(nodes), nodes**2])
    parts, pairs = (own - (own @ weights)[:, None]) ** 2 @ weights, (m + m.T) ** 2 * (1 - np.eye(15))
    variance = parts.sum() + pairs.sum() / 2
    return Case(
        lambda x: x @ a[0] + np.sin(x) @ a[1] + np.cos(x) @ a[2] + (x @ m * x).sum(1),
        [stats.norm()] * 15,
        (own @ weights).sum(),
        parts / variance,
        (parts + pairs.sum(1)) / variance,
    )
