"""The toy of Damblin, Barbillon, Keller, Pasanisi and Parent, *Adaptive numerical designs for the calibration of
computer codes* (arXiv:1502.07252): one input, one parameter, and a sum of squares with several dips.

The measurements are made up: the function at t = 12, with noise.
"""

import numpy as np

import seqdesign as sd


def simulator(x: float, t: float) -> float:
    return (6 * x - 2) ** 2 * np.sin(t * x - 4)


NOISE = 0.3
places = np.linspace(0.1, 0.9, 9)
measured = np.random.default_rng(2015).normal([simulator(x, t=12) for x in places], NOISE)

problem = sd.Problem({"t": (5, 15)}, field={"x": places, "y": measured}, inputs=["x"], outputs=["y"], noise=NOISE)
