"""The ball drop of Gramacy's *Surrogates* (2020), section 8.1: does a discrepancy earn its place?

python -m experiments.ball_drop
"""

import time

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import qmc

import seqdesign as sd
from experiments.bands import CORRECTED, MODEL, band, save
from simulators import ball

FIELD = pd.read_csv(ball.DROPS)


def problem(discrepancy: bool) -> sd.Problem:
    return sd.Problem({"g": (6, 14)}, field=FIELD, inputs=["height"], outputs=["time"], discrepancy=discrepancy)


def runs() -> pd.DataFrame:
    """The formula on a Latin hypercube of 21 points."""
    points = qmc.scale(qmc.LatinHypercube(2, rng=0).random(21), [FIELD.height.min(), 6], [FIELD.height.max(), 14])
    return pd.DataFrame([(h, g, ball.simulator(h, g)) for h, g in points], columns=["height", "g", "time"])


def table() -> pd.DataFrame:
    rows = {}
    for discrepancy in False, True:
        for source, simulator, made in ("formula", ball.simulator, None), ("21 runs", None, runs()):
            calibration = sd.calibrate(problem(discrepancy), simulator, runs=made, method="map", seed=0)
            start = time.perf_counter()
            found = calibration.cross_validate()
            figures = {
                "g": calibration.estimate["g"],
                "least": found.estimates.g.min(),
                "most": found.estimates.g.max(),
            }
            scores = {"score": found.score, "coverage": found.coverage, "seconds": time.perf_counter() - start}
            rows["with discrepancy" if discrepancy else "without", source] = figures | scores
    return pd.DataFrame(rows).T


def draw() -> None:
    calibration = sd.calibrate(problem(True), runs=runs(), seed=0)
    heights, figure = np.linspace(FIELD.height.min(), FIELD.height.max(), 60), Figure((10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    for around, colour, label in ("model", MODEL, "pure model"), ("corrected", CORRECTED, "bias-corrected"):
        bounds = calibration.tolerance(heights, around=around)
        band(left, heights, bounds["prediction"], bounds["tolerance"], colour, label)
    left.plot(FIELD.height, FIELD.time, "k.", markersize=4, label="measured")
    left.set(xlabel="height (m)", ylabel="time (s)", title="Predictions, with 90% tolerance bounds")
    figure.legend(loc="outside lower left", ncols=3, frameon=False)
    bias = calibration.predict(heights, of="discrepancy")
    right.fill_between(heights, bias["lower"], bias["upper"], color=CORRECTED, alpha=0.2, linewidth=0)
    right.plot(heights, bias["mean"], color=CORRECTED)
    right.axhline(0, color="grey", linewidth=0.8)
    right.set(xlabel="height (m)", ylabel="time (s)", title="The discrepancy, with its 90% interval")
    save(figure, "ball_drop.png")


if __name__ == "__main__":
    print(table().round(3))
    draw()
