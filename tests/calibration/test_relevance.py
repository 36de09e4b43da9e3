"""Predictions that leave the measurements out agree with those that carry them all."""

import numpy as np
import pytest
from scipy import stats

import seqdesign as sd
from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.calibration.prediction import predictive
from seqdesign.calibration.questions import Question
from seqdesign.calibration.relevance import relevant
from seqdesign.calibration.residuals import patterned
from seqdesign.calibration.simulation import simulated


def test_predictions_are_the_moments_beside_the_whole_field(surrogate):
    target, rng = LogPosterior(surrogate), np.random.default_rng(0)
    seen = target.observations.field.locations("y")
    x = seen[rng.integers(len(seen), size=120)]  # unsorted, and enough for blocks of both kinds
    particles = target.unknowns.draw(3, rng)
    found = predictive(target, particles, Question.at(target.observations, "y", "model", x))
    whole = [
        one.outputs["y"] for one in target.with_observations(target.observations.extended("y", x)).forecasts(particles)
    ]
    np.testing.assert_allclose(found.means, np.vstack([mean for mean, _ in whole])[:, len(seen) :], atol=1e-7)
    variances = np.vstack([covariance.diagonal() for _, covariance in whole])[:, len(seen) :]
    np.testing.assert_allclose(found.sds**2, variances, rtol=0.01, atol=5e-7)  # many conditions are reduced


def series(n, noise, errors):
    x = np.linspace(0, 1, n)
    field = {"x": x, "y": x + errors}
    return sd.Problem({"a": stats.norm(1, 1)}, field=field, inputs="x", outputs="y", noise=noise, curve="x")


def test_a_correlated_error_is_continued_from_its_neighbours_as_from_all():
    x, rng = np.linspace(0, 1, 40), np.random.default_rng(0)
    errors, new = 0.1 * np.sin(17 * x), np.array([0.51, 0.1, 0.505, x[30]])
    result = sd.calibrate(series(40, sd.Normal(0.1, correlation=0.2), errors), lambda x, a: a * x, seed=0, draws=200)
    question = Question.at(result._observations, "y", "continuation", new[:, None])
    target = relevant(result._target, question)
    draws = simulated(target, np.ones((4000, 1)), question, rng)
    link = np.exp(-np.abs(new[:, None] - x) / 0.2)
    weights = link @ np.linalg.inv(np.exp(-np.abs(x[:, None] - x) / 0.2))
    assert target.observations.field.outputs["y"].count <= 9
    np.testing.assert_allclose(draws.mean(0), new + weights @ errors, atol=0.002)
    np.testing.assert_allclose(draws.var(0), 0.01 * (1 - (weights * link).sum(1)), rtol=0.1, atol=1e-8)


def test_tiny_gains_are_right_and_choose_the_best_point():
    result = sd.calibrate(series(3000, 0.1, 0), lambda x, a: a * x, seed=0, draws=400)
    found = result.next_measurements({"x": np.linspace(0, 1, 21)}, 2)
    assert found.x.tolist() == [1, 1]
    np.testing.assert_allclose(found.gain, np.log1p(result.posterior._draws.var() / 0.01) / 2, rtol=0.15)


@pytest.mark.parametrize(("wave", "expected"), [(0, False), (0.5, True), (5, True)])
def test_a_pattern_is_told_from_noise_however_early_the_shuffles_stop(wave, expected):
    residual = np.random.default_rng(0).normal(wave * np.sin(np.linspace(0, 20, 2000)))
    assert patterned(series(2000, 1.0, residual)._observations, "y", residual) is expected
