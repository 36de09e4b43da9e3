"""Gramacy's study (Surrogates, section 8.2): 250 runs of Friedman's function with unit noise and one inert input.

python -m experiments.friedman
"""

import numpy as np
import pandas as pd

import seqdesign as sd
from experiments.bands import save
from simulators import screening

CASE = screening.friedman(inert=1)
# From his own draw of the runs, to three decimals.
PUBLISHED = {"first": [0.220, 0.196, 0.096, 0.378, 0.102, 0.014], "total": [0.262, 0.233, 0.088, 0.370, 0.093, -0.002]}


def emulator(seed: int = 0) -> sd.Emulator:
    x, y = CASE.runs(250, seed)
    return sd.Emulator.fit(x, y + np.random.default_rng([seed, 1]).normal(size=250), stochastic=True, seed=seed)


if __name__ == "__main__":
    fitted = emulator()
    found = sd.sensitivity(fitted, CASE.inputs, seed=0)
    for kind, exact in ("first", CASE.first), ("total", CASE.total):
        print(kind, found.interval(kind).assign(exact=exact, Gramacy=PUBLISHED[kind]).round(3), sep="\n")
    print(pd.concat([found.interaction, found.interaction_probability], axis=1).round(3))
    print(f"The noise, which is 1, is estimated at {fitted.hyperparameters()['noise']:.2f}.")
    save(sd.plots.main_effects(found), "friedman.png")
