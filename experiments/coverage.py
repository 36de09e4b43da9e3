"""Do 90% intervals hold the truth 90% of the time? They must, for data sets drawn from the very prior that is used.

The simulator is called directly, so this tests the likelihood and the sampler. `campaign_coverage` adds the emulator.

python -m experiments.coverage [data sets]
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats

import seqdesign as sd

PRIORS = {"size": stats.uniform(1, 4), "rate": stats.lognorm(0.5)}
NOISE, BIAS_SD, BIAS_LENGTH = stats.lognorm(0.7, scale=0.1), stats.lognorm(0.7, scale=0.25), stats.lognorm(0.5)
MEASURED_AT, PREDICTED_AT = np.linspace(0, 3, 7).repeat(2), np.array([0.25, 1.75, 2.8])
GRID = np.union1d(MEASURED_AT, PREDICTED_AT)


def simulator(t: np.ndarray, size: float, rate: float) -> np.ndarray:
    return size * np.exp(-rate * t)


def trial(seed: int, biased: bool, draws: int = 1000) -> dict[str, float]:
    """One data set: whether each parameter's interval held it, and what share of reality's did."""
    rng = np.random.default_rng([seed, biased])
    truth = {name: prior.rvs(random_state=rng) for name, prior in PRIORS.items()}
    reality = simulator(GRID, **truth)
    if biased:
        r = 5**0.5 * np.abs(GRID[:, None] - GRID) / BIAS_LENGTH.rvs(random_state=rng)
        matern = BIAS_SD.rvs(random_state=rng) ** 2 * (1 + r + r**2 / 3) * np.exp(-r)
        reality = rng.multivariate_normal(reality, matern)
    field = {"t": MEASURED_AT, "y": rng.normal(np.interp(MEASURED_AT, GRID, reality), NOISE.rvs(random_state=rng))}
    bias = sd.Discrepancy(BIAS_SD, BIAS_LENGTH) if biased else False
    problem = sd.Problem(
        PRIORS, field=field, inputs=["t"], outputs=["y"], noise=NOISE, discrepancy=bias, curve={"t": GRID}
    )

    calibration = sd.calibrate(problem, simulator, seed=seed, draws=draws)
    limits = calibration.posterior.sample(draws, seed=seed).quantile([0.05, 0.95])
    predicted, real = calibration.predict(PREDICTED_AT), np.interp(PREDICTED_AT, GRID, reality)
    held = {name: float(limits[name].min() <= value <= limits[name].max()) for name, value in truth.items()}
    return held | {"reality": float(((predicted["lower"] <= real) & (real <= predicted["upper"])).mean())}


def study(data_sets: int, draws: int = 1000) -> pd.DataFrame:
    """The coverage of each quantity, with a row for each model."""
    models = {"without discrepancy": False, "with discrepancy": True}
    trials = {name: [trial(seed, biased, draws) for seed in range(data_sets)] for name, biased in models.items()}
    return pd.DataFrame({name: pd.DataFrame(rows).mean() for name, rows in trials.items()}).T


if __name__ == "__main__":
    print(study(int(sys.argv[1]) if len(sys.argv) > 1 else 200).round(3))
