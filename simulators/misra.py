"""Adsorption, with noise of unknown size: NIST's reference problem Misra1a. See data/README.md for the credit."""

from pathlib import Path

import numpy as np

import seqdesign as sd


def simulator(pressure: float, b1: float, b2: float) -> float:
    return b1 * (1 - np.exp(-b2 * pressure))


problem = sd.Problem(
    {"b1": (100, 600), "b2": (1e-4, 1e-3)},
    field=Path(__file__).parent / "data" / "misra1a.csv",
    inputs=["pressure"],
    outputs=["volume"],
)
