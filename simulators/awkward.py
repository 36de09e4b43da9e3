"""Cases on which "converged" could easily be untrue: second modes, local minima, rough solvers and failures.

The measurements are made up. A rough case is scored against the exact posterior of the equations that it solves.
"""

from dataclasses import replace

import numpy as np
from scipy import integrate, stats

from seqdesign.numerics.arrays import Array
from simulators.case import made_up


def pools(t: Array, size_1: float, rate_1: float, size_2: float, rate_2: float) -> Array:
    """Carbon that is left in two pools of soil. Either pool may be the fast one."""
    return size_1 * np.exp(-rate_1 * t) + size_2 * np.exp(-rate_2 * t)


def hysteresis(t: Array, gain: float, field: float, lag: float, drift: float) -> Array:
    """A magnet's response. Changing the signs of both `gain` and `field` changes nothing."""
    return gain * np.tanh(field * np.sin(t - lag)) + drift * t


def stretched(x: Array, aspect: float, load: float) -> Array:
    """A plate's deflection, which depends on aspect + 1 / aspect. Its two modes have very different weights."""
    return load * np.sin(np.pi * x) * np.exp(-(aspect + 1 / aspect) * x)


def tide(t: Array, height: float, period: float, mean: float) -> Array:
    """There is a local minimum at each wrong count of the cycles."""
    return mean + height * np.sin(2 * np.pi * t / period)


def kettle(t: Array, power: float, cutoff: float, loss: float) -> Array:
    """Water that heats until it reaches `cutoff`, and then cools."""
    return _heated_until(_time_to_reach(cutoff, power, loss), t, power, loss)


def kettle_in_steps(t: Array, power: float, cutoff: float, loss: float) -> Array:
    """The same, with a switch that acts only at the end of the nearest time step. So the output jumps."""
    return _heated_until(0.08 * np.round(_time_to_reach(cutoff, power, loss) / 0.08), t, power, loss)


def _time_to_reach(temperature: float, power: float, loss: float) -> float:
    return float(-np.log1p(-temperature * loss / power) / loss)


def _heated_until(end: float, t: Array, power: float, loss: float) -> Array:
    return -power / loss * np.expm1(-loss * np.minimum(t, end)) * np.exp(-loss * np.maximum(t - end, 0))


def colony(t: Array, first: float, rate: float, capacity: float) -> Array:
    """Logistic growth."""
    return capacity / (1 + (capacity / first - 1) * np.exp(-rate * t))


def colony_loosely(t: Array, first: float, rate: float, capacity: float) -> Array:
    """The same from an adaptive solver with a loose tolerance, whose error is a rough function of the parameters."""
    found = integrate.solve_ivp(lambda _, y: rate * y * (1 - y / capacity), (0, t[-1]), [first], t_eval=t, rtol=1e-3)
    return found.y[0]


def vessel(t: Array, heat: float, sensitivity: float, feed: float, bias: float) -> Array:
    """The temperature of a reactor that runs away before the last measurement, in nine tenths of the box."""
    left = 1 - heat * sensitivity * feed * t
    return bias + feed * t - np.log(left) / sensitivity if left[-1] > 0.05 else np.full(len(t), np.nan)


RATE = stats.loguniform(0.02, 10)
CASES = {
    "pools": made_up(
        pools,
        {"size_1": (3, (1, 6)), "rate_1": (2.5, RATE), "size_2": (4, (1, 6)), "rate_2": (0.15, RATE)},
        0.05,
        {"t": np.geomspace(0.03, 15, 24)},
        180,
        curve=True,
    ),
    "hysteresis": made_up(
        hysteresis,
        {"gain": (1.4, (-2, 2)), "field": (1.8, (-3, 3)), "lag": (0.5, (0, 1.2)), "drift": (0.04, (0, 0.1))},
        0.04,
        {"t": np.linspace(0, 9, 36)},
        180,
        curve=True,
    ),
    "stretched": made_up(
        stretched,
        {"aspect": (2, (0.25, 4)), "load": (3, (1, 5))},
        0.01,
        {"x": np.linspace(0.05, 0.95, 12)},
        120,
        curve=True,
    ),
    "tide": made_up(
        tide,
        {"height": (1.1, (0.3, 2)), "period": (7.3, (5, 30)), "mean": (0.2, (-1, 1))},
        0.08,
        {"t": np.linspace(0, 36, 40)},
        150,
        curve=True,
    ),
    "kettle": made_up(
        kettle,
        {"power": (30, (22, 45)), "cutoff": (70, (50, 90)), "loss": (0.12, (0.05, 0.2))},
        0.4,
        {"t": np.linspace(0.3, 9, 30)},
        150,
        curve=True,
    ),
    "colony": made_up(
        colony,
        {"first": (0.05, (0.01, 0.1)), "rate": (1.1, (0.5, 2)), "capacity": (4, (2, 6))},
        0.02,
        {"t": np.linspace(0.5, 12, 24)},
        150,
        curve=True,
    ),
    "vessel": made_up(
        vessel,
        {"heat": (0.8, (0.3, 3.5)), "sensitivity": (0.9, (0.3, 3.5)), "feed": (1, (0.3, 3.5)), "bias": (0.1, (-1, 1))},
        0.01,
        {"t": np.linspace(0.05, 1, 20)},
        180,
        curve=True,
    ),
}
# What a campaign runs, where that is not the formula itself.
ROUGH = {
    "kettle": replace(CASES["kettle"], formula=kettle_in_steps),
    "colony": replace(CASES["colony"], formula=colony_loosely),
}
