"""Sobol's g-function, with its three coefficients to be calibrated: the second example of Damblin et al.
(arXiv:1502.07252). It has a kink at the middle of each input, which makes it hard to emulate.

The measurements are made up: the function at a = (0.55, 0.55, 0.1), with noise.
"""

import math

import numpy as np
import pandas as pd
from scipy.stats import qmc

import seqdesign as sd


def simulator(x1: float, x2: float, x3: float, a1: float, a2: float, a3: float) -> float:
    return math.prod((abs(4 * x - 2) + a) / (1 + a) for x, a in [(x1, a1), (x2, a2), (x3, a3)])


NOISE = 0.05
INPUTS = ["x1", "x2", "x3"]
rng = np.random.default_rng(2015)
places = qmc.LatinHypercube(3, rng=rng).random(60)
field = pd.DataFrame(places, columns=INPUTS)
field["y"] = rng.normal([simulator(x1, x2, x3, a1=0.55, a2=0.55, a3=0.1) for x1, x2, x3 in places], NOISE)

problem = sd.Problem({"a1": (0, 1), "a2": (0, 1), "a3": (0, 1)}, field=field, inputs=INPUTS, outputs=["y"], noise=NOISE)
