"""The decay 5 exp(−ut) of R. Paulo's lectures *Calibration and Validation of Computer Models* (2011), after Bayarri
et al. (Technometrics, 2007).

The measurements are made up: a decay at the rate 1.7 that leaves a residue, which the simulator lacks. Fitted without
a discrepancy, u makes up for the residue, and is confidently wrong.
"""

import numpy as np

import seqdesign as sd


def simulator(t: np.ndarray, u: float) -> np.ndarray:
    return 5 * np.exp(-u * t)


def reality(t: np.ndarray) -> np.ndarray:
    return 1.5 + 3.5 * np.exp(-1.7 * t)


times = np.linspace(0.1, 3, 10).repeat(3)
field = {"t": times, "y": np.random.default_rng(2011).normal(reality(times), 0.3)}

problem = sd.Problem({"u": (0.1, 3)}, field=field, inputs=["t"], outputs=["y"], curve=["t"], discrepancy=True)
