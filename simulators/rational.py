"""The rational function of R. Gramacy's *Surrogates* (2020), exercises to chapter 8, with its bias.

The measurements are made up as it prescribes: two replicates at each of 50 places, at u = (0.2, 0.1).
"""

import numpy as np
import pandas as pd
from scipy import stats

import seqdesign as sd


def simulator(x1: float, x2: float, u1: float, u2: float) -> float:
    above = 1000 * u1 * x1**3 + 1900 * x1**2 + 2092 * x1 + 60
    below = 100 * u2 * x1**3 + 500 * x1**2 + 4 * x1 + 20
    return (1 - np.exp(-1 / (2 * x2))) * above / below


def reality(x1: float, x2: float) -> float:
    return simulator(x1, x2, u1=0.2, u2=0.1) + (10 * x1**2 + 4 * x2**2) / (50 * x1 * x2 + 10)


rng = np.random.default_rng(2020)
places = stats.qmc.LatinHypercube(2, rng=rng).random(50).repeat(2, axis=0)
field = pd.DataFrame(places, columns=["x1", "x2"])
field["y"] = rng.normal([reality(x1, x2) for x1, x2 in places], 0.25)

priors = {"u1": stats.beta(2, 2), "u2": stats.beta(2, 2)}
problem = sd.Problem(priors, field=field, inputs=["x1", "x2"], outputs=["y"], discrepancy=True)
