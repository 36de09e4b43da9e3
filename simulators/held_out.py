"""Seven cases of other shapes, which nothing was tuned on. Their measurements are made up.

Each has the budget that the manual advises: 15 runs for each parameter, and for each input of a point simulator.
"""

import itertools

import numpy as np
import pandas as pd
from scipy import linalg, stats
from scipy.integrate import odeint

from seqdesign.numerics.arrays import Array
from simulators.case import made_up


def kinetics(time: Array, slow: float, middle: float, fast: float) -> Array:
    """A stiff ODE: the product's share in Robertson's reaction, whose rates span nine decades."""

    def rates(state: Array, _: float) -> list[float]:
        a, b, c = state.tolist()
        back, on = 1e4 * middle * b * c - slow * a, 1e7 * fast * b * b
        return [back, -back - on, on]

    return odeint(rates, [1.0, 0.0, 0.0], [0, *time], rtol=1e-7, atol=1e-11, mxstep=5000)[1:, 2]


def tracer(place: Array, time: Array, speed: float, mixing: float, loss: float) -> Array:
    """A PDE: a pulse carried, spread and lost along a pipe, by finite differences on 39 nodes and steps of 0.1."""
    nodes, h = np.linspace(0, 1, 41)[1:-1], 1 / 40
    ahead, behind = np.eye(39, k=1), np.eye(39, k=-1)
    change = mixing * (ahead + behind - 2 * np.eye(39)) / h**2 - speed * (ahead - behind) / (2 * h) - loss * np.eye(39)
    step, states = linalg.expm(0.1 * change), [np.exp(-(((nodes - 0.2) / 0.08) ** 2))]
    for _ in range(10):
        states.append(step @ states[-1])
    return np.array(states)[np.rint(time / 0.1).astype(int), np.rint(place / h).astype(int) - 1]


def enzyme(substrate: Array, most: float, half: float, power: float) -> Array:
    """A curved ridge: Hill's law, measured well short of saturation."""
    return most * substrate**power / (half**power + substrate**power)


def pendulum(time: Array, frequency: float, damping: float, size: float) -> Array:
    """A posterior at a bound: the true damping is zero."""
    return size * np.exp(-damping * time) * np.cos(frequency * time)


def relaxation(frequency: Array, delay: float, strength: float) -> Array:
    """A parameter over five decades: the loss peak of a Debye relaxation."""
    return strength * frequency * delay / (1 + (frequency * delay) ** 2)


def beam(load: Array, length: Array, stiffness: float, slack: float, colour: float) -> Array:
    """An inert parameter: a cantilever's deflection owes nothing to its colour."""
    return load * length**3 / (3 * stiffness) + slack * np.tanh(load)


def predators(year: Array, birth: float, catch: float, death: float, gain: float) -> Array:
    """An oscillation whose phase moves with every parameter: the prey of Lotka and Volterra."""

    def rates(state: Array, _: float) -> tuple[float, float]:
        prey, hunters = state.tolist()
        return prey * (birth - catch * hunters), hunters * (gain * prey - death)

    return odeint(rates, [30.0, 4.0], [0, *year], rtol=1e-7, atol=1e-9)[1:, 0]


def _crossed(**axes: list[float]) -> pd.DataFrame:
    return pd.DataFrame(itertools.product(*axes.values()), columns=list(axes))


CASES = {
    "stiff_ode": made_up(
        kinetics,
        {"slow": (0.04, (0.01, 0.1)), "middle": (1, (0.3, 3)), "fast": (3, (1, 6))},
        0.005,
        {"time": np.geomspace(0.5, 5000, 15)},
        45,
        curve=True,
    ),
    "pde": made_up(
        tracer,
        {"speed": (0.55, (0.1, 1)), "mixing": (0.02, (0.01, 0.08)), "loss": (0.6, (0, 2))},
        0.01,
        _crossed(place=[0.3, 0.5, 0.7], time=[0.1, 0.2, 0.4, 0.6, 0.8, 1.0]),
        45,
        curve=True,
    ),
    "curved_ridge": made_up(
        enzyme,
        {"most": (10, (3, 30)), "half": (4, (1, 12)), "power": (1.6, (1, 3))},
        0.06,
        {"substrate": np.linspace(0.25, 3, 12)},
        45,
        curve=True,
    ),
    "at_a_bound": made_up(
        pendulum,
        {"frequency": (2.1, (1.5, 2.5)), "damping": (0, (0, 0.5)), "size": (1, (0.5, 2))},
        0.08,
        {"time": np.linspace(0, 6, 25)},
        45,
        curve=True,
    ),
    "decades": made_up(
        relaxation,
        {"delay": (3e-3, stats.loguniform(1e-5, 1)), "strength": (2, (0.5, 5))},
        0.03,
        {"frequency": np.geomspace(1, 1e5, 21)},
        30,
        curve=True,
    ),
    "inert": made_up(
        beam,
        {"stiffness": (4, (1, 10)), "slack": (0.2, (0, 1)), "colour": (0.5, (0, 1))},
        0.02,
        _crossed(load=[0.5, 1, 2, 3], length=[0.5, 1, 1.5]),
        75,
        curve=False,
    ),
    "oscillation": made_up(
        predators,
        {
            "birth": (0.55, (0.3, 0.9)),
            "catch": (0.028, (0.015, 0.05)),
            "death": (0.8, (0.5, 1.2)),
            "gain": (0.024, (0.015, 0.04)),
        },
        4,
        {"year": np.arange(1, 16)},
        60,
        curve=True,
    ),
}
