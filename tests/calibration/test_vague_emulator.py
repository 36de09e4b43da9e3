"""A long series and a few space-filling runs: the measurements are far more precise than the emulator."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import seqdesign as sd

T = np.linspace(0, 10, 3000)
PRIORS = {"size": (0.5, 5), "decay": (0.05, 1), "rate": (0.6, 2), "level": (-1, 2)}
TRUTH = np.array([2, 0.3, 1.2, 0.5])


def ringing(t, size, decay, rate, level):
    return size * np.exp(-decay * t) * np.cos(rate * t) + level


def problem(bias=0.0):
    y = np.random.default_rng(0).normal(ringing(T, *TRUTH) + bias * np.sin(3.1 * T), 0.05)
    return sd.Problem(PRIORS, field={"t": T, "y": y}, inputs=["t"], curve=["t"], outputs=["y"])


def runs(seed):
    theta = qmc.scale(qmc.LatinHypercube(4, rng=seed).random(40), *np.transpose(list(PRIORS.values())))
    return pd.DataFrame(theta, columns=list(PRIORS)).assign(y=[ringing(T, *row) for row in theta])


@pytest.mark.parametrize("seed", [0, 2])
def test_inferred_noise_leaves_the_intervals_as_wide_as_the_emulators_error(seed):
    found = sd.calibrate(problem(), runs=runs(seed), seed=0, draws=500)
    draws = found.posterior.sample(500, seed=0)
    assert (np.abs(draws.median() - TRUTH) < 3 * draws.std()).all()
    least = min(
        np.sqrt(np.mean((y - found.problem._observations.field.outputs["y"].mean) ** 2)) for y in runs(seed)["y"]
    )
    (row,) = (line for line in str(found.summary()).splitlines() if line.startswith("noise of y"))
    assert float(row.split()[-1]) == pytest.approx(least, rel=1e-4)


def test_the_conditional_likelihood_is_warned_of():
    found = sd.calibrate(problem(), runs=runs(0), seed=0, draws=200, likelihood="conditional")
    assert any("conditional likelihood" in warning for warning in found.warnings)


@pytest.mark.parametrize("bias", [0.0, 0.04])
def test_a_pattern_smaller_than_the_noise_is_found_in_a_long_series(bias):
    found = sd.Campaign(problem(bias), ringing, seed=0).run(60)
    assert any("follow a pattern" in warning for warning in found.warnings) == (bias > 0)
