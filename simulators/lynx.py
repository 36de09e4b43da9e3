"""Lotka and Volterra's lynx and hare, against the Hudson's Bay Company's pelts, with the priors of posteriordb."""

from __future__ import annotations

import numpy as np
from scipy import stats
from scipy.integrate import odeint

import seqdesign as sd
from seqdesign.numerics.arrays import Array
from simulators.case import measured


def simulator(
    year: Array, alpha: float, beta: float, gamma: float, delta: float, hare0: float, lynx0: float
) -> dict[str, Array]:
    """Solved in logs, where a population cannot turn negative."""
    rates, meetings = np.array([alpha, -gamma]), np.array([-beta, delta])
    logs = odeint(lambda now, _: rates + meetings * np.exp(now[::-1]), np.log([hare0, lynx0]), year, mxstep=5000)
    return {"hare": np.exp(logs[:, 0]), "lynx": np.exp(logs[:, 1])}


RATE, MEETING = stats.truncnorm(-2, np.inf, 1, 0.5), stats.truncnorm(-1, np.inf, 0.05, 0.05)
START = stats.lognorm(1, scale=10)

problem = sd.Problem(
    {"alpha": RATE, "beta": MEETING, "gamma": RATE, "delta": MEETING, "hare0": START, "lynx0": START},
    field=measured("lynx_hare.csv"),
    inputs=["year"],
    curve=["year"],
    outputs=["hare", "lynx"],
    noise=sd.LogNormal(stats.lognorm(1, scale=np.exp(-1))),
)
