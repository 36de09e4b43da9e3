"""The eleven cases that seqdesign is tuned on. Each has uniform priors, known noise and a budget of runs.

Five have real measurements, credited in data/README.md. Those of the rest are made up.
"""

import itertools

import numpy as np
import pandas as pd

from seqdesign.numerics.arrays import Array
from simulators import ball, damblin, flu, g_sobol, misra, rational
from simulators.case import Case, made_up, measured


def ultrasound(x: Array, b1: float, b2: float, b3: float) -> Array:
    return np.exp(-b1 * x) / (b2 + b3 * x)


def onions(x: Array, b1: float, b2: float, b3: float, b4: float) -> Array:
    return b1 * (1 + np.exp(b2 - b3 * x)) ** (-1 / b4)


def mirrored(x: Array, a: float, b: float) -> Array:
    """All but even in a, so the posterior has two modes."""
    return np.sin(a * a * x) + b * x + a / 20


def pollutant(place: Array, time: Array, mass: float, diffusion: float, where: float, when: float) -> Array:
    """The concentration in a channel after a spill at the origin and a second one (Bliznyuk et al. 2008)."""

    def plume(distance: Array, age: Array) -> Array:
        width = diffusion * np.where(age > 0, age, np.inf)
        return mass * np.exp(-(distance**2) / (4 * width)) / np.sqrt(width)

    return plume(place, time) + plume(place - where, time - when)


def spectrum(
    x: Array, base: float, fade: float, h1: float, c1: float, w1: float, h2: float, c2: float, w2: float
) -> Array:
    """Two Gaussian lines on a fading background."""
    return base * np.exp(-fade * x) + sum(h * np.exp(-(((x - c) / w) ** 2)) for h, c, w in [(h1, c1, w1), (h2, c2, w2)])


def _centres(n: int, names: list[str]) -> pd.DataFrame:
    """The centres of the cells of a random Latin hypercube."""
    rng = np.random.default_rng(0)
    return pd.DataFrame({name: (rng.permutation(n) + 0.5) / n for name in names})


UNIT = (0, 1)
CASES = {
    "damblin": made_up(damblin.simulator, {"t": (12, (5, 15))}, 0.3, {"x": np.linspace(0.1, 0.9, 9)}, 30, curve=False),
    "g_sobol": made_up(
        g_sobol.simulator,
        {"a1": (0.55, UNIT), "a2": (0.55, UNIT), "a3": (0.1, UNIT)},
        0.05,
        _centres(60, g_sobol.INPUTS),
        150,
        curve=False,
    ),
    "rational": made_up(
        rational.simulator,
        {"u1": (0.2, UNIT), "u2": (0.1, UNIT)},
        0.25,
        _centres(50, ["x1", "x2"]).iloc[np.arange(100) // 2],
        100,
        curve=False,
    ),
    "ball": Case(ball.simulator, {"g": (6, 14)}, measured("ball.csv"), 0.08, False, 20),
    "misra1a": Case(
        misra.simulator, {"b1": (100, 600), "b2": (1e-4, 1e-3)}, measured("misra1a.csv"), 0.10188, False, 60
    ),
    "chwirut2": Case(
        ultrasound,
        {"b1": (0.01, 0.5), "b2": (0.001, 0.02), "b3": (0.002, 0.03)},
        measured("chwirut2.csv"),
        3.1717,
        False,
        100,
    ),
    "flu": Case(
        flu.simulator,
        {"contact": (0.5, 4), "recovery": (0.1, 1), "first_cases": (0.05, 5)},
        measured("flu1978.csv"),
        18,
        True,
        40,
    ),
    "rat43": Case(
        onions,
        {"b1": (500, 900), "b2": (1, 15), "b3": (0.3, 2), "b4": (0.2, 4)},
        measured("rat43.csv"),
        28.262,
        True,
        60,
    ),
    "two_modes": made_up(
        mirrored, {"a": (1.3, (-2, 2)), "b": (0.4, (-1, 1))}, 0.2, {"x": np.linspace(0, 2, 12)}, 30, curve=True
    ),
    "spill": made_up(
        pollutant,
        {
            "mass": (10, (7, 13)),
            "diffusion": (0.07, (0.02, 0.12)),
            "where": (1.505, (0.01, 3)),
            "when": (30.1525, (30.01, 30.295)),
        },
        0.1,
        pd.DataFrame(itertools.product([0, 1, 2.5], [15, 30, 45, 60]), columns=["place", "time"]),
        30,
        curve=True,
    ),
    "two_peaks": made_up(
        spectrum,
        {
            "base": (99, (60, 140)),
            "fade": (0.0105, (0.005, 0.02)),
            "h1": (100, (60, 140)),
            "c1": (67.5, (55, 80)),
            "w1": (23, (15, 35)),
            "h2": (72, (40, 110)),
            "c2": (179, (165, 195)),
            "w2": (18.4, (10, 30)),
        },
        2.5,
        {"x": np.linspace(1, 250, 100)},
        60,
        curve=True,
    ),
}
