"""The influenza outbreak of 1978 at an English boarding school, as an SIR epidemic.

The counts of boys in bed are from "Influenza in a boarding school", British Medical Journal, 4 March 1978; see
data/README.md. One solve gives every day at once, so the simulator is a curve along ``day``.
"""

from pathlib import Path

import numpy as np
from scipy.integrate import odeint

import seqdesign as sd

BOYS = 763


def simulator(day: np.ndarray, contact: float, recovery: float, first_cases: float) -> np.ndarray:
    """How many boys are ill on each day. The two rates are per day, and `first_cases` are ill on day 0."""

    def rates(state: np.ndarray, _: float) -> tuple[float, float]:
        susceptible, ill = state.tolist()
        falling_ill = contact * susceptible * ill / BOYS
        return -falling_ill, falling_ill - recovery * ill

    return odeint(rates, [BOYS - first_cases, first_cases], [0, *day], rtol=1e-6, atol=1e-8)[1:, 1]


problem = sd.Problem(
    {"contact": (0.5, 4), "recovery": (0.1, 1), "first_cases": (0.05, 5)},
    field=Path(__file__).parent / "data" / "flu1978.csv",
    inputs=["day"],
    outputs=["in_bed"],
    noise=18,
    curve=["day"],
)
