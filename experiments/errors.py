"""Do 90% intervals hold the truth under errors that are not Gaussian, for data sets drawn from the prior?

python -m experiments.errors [data sets]
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import seqdesign as sd
from experiments.coverage import simulator
from seqdesign.numerics.arrays import Array

T = np.linspace(0, 3, 20)
PRIORS = {"size": stats.uniform(20, 60), "rate": stats.lognorm(0.4)}
LENGTH, DISPERSION, SD = stats.lognorm(0.7, scale=0.3), stats.lognorm(0.7, scale=10), stats.lognorm(0.5, scale=3)


def persistent(y: Array, length: float, rng: np.random.Generator) -> Any:
    return y * np.exp(rng.multivariate_normal(0 * T, 0.2**2 * np.exp(-np.abs(T[:, None] - T) / length)))


def dispersed(y: Array, dispersion: float, rng: np.random.Generator) -> Any:
    return rng.poisson(y * rng.gamma(dispersion, 1 / dispersion, len(y)))


def censored(y: Array, scale: float, rng: np.random.Generator) -> Any:
    return ["<5" if z < 5 else z for z in y + scale * rng.standard_t(4, len(y))]


# The model, its setting's prior, and how to measure a curve.
MODELS: dict[str, tuple[Any, Any, Callable[..., Any]]] = {
    "log-normal, correlated": (sd.LogNormal(0.2, correlation=LENGTH), LENGTH, persistent),
    "negative binomial": (sd.NegativeBinomial(DISPERSION), DISPERSION, dispersed),
    "Student-t, censored": (sd.StudentT(SD), SD, censored),
}


def trial(name: str, seed: int) -> dict[str, bool]:
    (noise, prior, measure), rng = MODELS[name], np.random.default_rng([seed, list(MODELS).index(name)])
    size, rate, setting = (one.rvs(random_state=rng) for one in (*PRIORS.values(), prior))
    field = {"t": T, "y": measure(simulator(T, size, rate), setting, rng)}
    problem = sd.Problem(PRIORS, field=field, inputs=["t"], outputs=["y"], curve=["t"], noise=noise)
    draws = sd.calibrate(problem, simulator, seed=seed, draws=800).posterior.sample(800, seed, settings=True)
    (low, high), truth = np.quantile(draws, [0.05, 0.95], axis=0), np.array([size, rate, setting])
    return dict(zip(["size", "rate", "setting"], (low <= truth) & (truth <= high), strict=True))


def study(data_sets: int) -> pd.DataFrame:
    return pd.DataFrame({name: pd.DataFrame([trial(name, i) for i in range(data_sets)]).mean() for name in MODELS}).T


if __name__ == "__main__":
    print(study(int(sys.argv[1]) if len(sys.argv) > 1 else 200).round(3))
