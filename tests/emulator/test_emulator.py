"""The emulator from outside, and the defaults of GPyTorch and BoTorch that must not reach it."""

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from botorch.sampling import SobolQMCNormalSampler
from scipy.spatial.distance import cdist
from scipy.stats import qmc

import seqdesign as sd

X = qmc.LatinHypercube(2, rng=0).random(40)
NEW = 0.1 + 0.8 * np.random.default_rng(1).random((200, 2))


def f(x):
    return np.sin(3 * x[:, 0]) * np.cos(2 * x[:, 1])


@pytest.fixture(scope="module")
def emulator():
    return sd.Emulator.fit(X, f(X), seed=0)


def test_it_is_accurate_and_knows_how_accurate(emulator):
    prediction = emulator.predict(NEW)
    assert np.abs(prediction.mean - f(NEW)).max() < 1e-3
    assert 0.1 < np.sqrt(np.mean((prediction.mean - f(NEW)) ** 2 / prediction.variance)) < 3


def test_no_noise_floor_stands_between_it_and_its_runs(emulator):
    at_runs = emulator.predict(X)
    assert np.abs(at_runs.mean - f(X)).max() < 2e-5
    assert at_runs.variance.min() > 0
    assert at_runs.variance.max() < 1e-9 * f(X).var()


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_units_do_not_matter(emulator, factor):
    scaled, usual = sd.Emulator.fit(X / factor, f(X) * factor, seed=0), emulator.predict(NEW)
    prediction = scaled.predict(NEW / factor)
    np.testing.assert_allclose(prediction.mean / factor, usual.mean, atol=1e-4)
    np.testing.assert_allclose(prediction.variance / factor**2, usual.variance, rtol=0.5)
    posterior = scaled.model.posterior(torch.tensor(NEW[:5] / factor))
    np.testing.assert_allclose(posterior.variance[:, 0], prediction.variance[:5], rtol=1e-2)
    draws = SobolQMCNormalSampler(torch.Size([512]), seed=0)(posterior)
    np.testing.assert_allclose(draws.var(0)[:, 0], prediction.variance[:5], rtol=0.1)


def test_gpytorchs_global_settings_do_not_reach_it(emulator):
    settings, at = gpytorch.settings, torch.tensor(NEW[:9])
    usual = emulator.model.posterior(at)
    with (
        settings.max_cholesky_size(5),
        settings.fast_computations(True, True, True),
        settings.fast_pred_var(True),
        settings.min_variance(double_value=1e-3),
        settings.cholesky_jitter(double_value=1e-3),
    ):
        assert torch.equal(sd.Emulator.fit(X, f(X), seed=0).model.posterior(at).variance, usual.variance)


def test_past_800_runs_variances_stay_right():
    """The truth is a draw from a Matérn process, so standardised errors should have a standard deviation of one."""
    x = qmc.LatinHypercube(2, rng=0).random(820)
    r = 5**0.5 * cdist(*[np.vstack([x, NEW]) / 0.3] * 2)
    y = np.linalg.cholesky((1 + r + r**2 / 3) * np.exp(-r)) @ np.random.default_rng(0).normal(size=1020)
    large = sd.Emulator.fit(x, y[:820], kernel="matern52", seed=0)
    prediction = large.predict(NEW)
    assert np.sqrt(np.mean((prediction.mean - y[820:]) ** 2 / prediction.variance)) == pytest.approx(1, abs=0.25)
    assert large.predict(x).variance.max() < 1e-3 * np.median(prediction.variance)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_works_in_float64_whatever_torchs_mode(emulator, mode):
    assert torch.get_default_dtype() == torch.float32
    with mode():
        again = sd.Emulator.fit(X, f(X), seed=0)
        assert again.model.posterior(torch.tensor(NEW, dtype=torch.float32)).mean.dtype == torch.float64
    np.testing.assert_array_equal(again.predict(NEW).mean, emulator.predict(NEW).mean)


def test_curves_and_several_outputs():
    t = np.linspace(0, 1, 50)
    curves = sd.Emulator.fit(X, np.sin(X[:, :1] * 3 * t) + X[:, 1:] * t, seed=0)
    prediction = curves.predict(NEW)
    np.testing.assert_allclose(prediction.mean, np.sin(NEW[:, :1] * 3 * t) + NEW[:, 1:] * t, atol=1e-3)
    posterior = curves.model.posterior(torch.tensor(NEW[:6]).reshape(3, 2, 2), output_indices=[7, 49])
    np.testing.assert_allclose(posterior.variance.reshape(6, 2), prediction.variance[:6, [7, 49]], rtol=1e-2)
    assert posterior.rsample(torch.Size([4])).shape == (4, 3, 2, 2)

    pair = sd.Emulator.fit(pd.DataFrame(X, columns=["a", "b"]), pd.DataFrame({"f": f(X), "sum": X.sum(1)}), seed=0)
    swapped = pd.DataFrame({"b": NEW[:, 1], "a": NEW[:, 0]})
    np.testing.assert_allclose(pair.predict(swapped).mean, np.column_stack([f(NEW), NEW.sum(1)]), atol=1e-3)
    assert pair.predict(swapped, output="sum").mean.shape == (200,)


def test_a_positive_output_over_decades_is_emulated_to_a_relative_error():
    prediction = sd.Emulator.fit(X, np.exp(4 * f(X)), seed=0).predict(NEW)
    np.testing.assert_allclose(prediction.mean, np.exp(4 * f(NEW)), rtol=0.02)


def test_jitter_in_the_runs_raises_the_nugget():
    noisy = sd.Emulator.fit(X, f(X) + 0.02 * np.random.default_rng(0).normal(size=40), seed=0).predict(NEW)
    assert np.sqrt(np.mean((noisy.mean - f(NEW)) ** 2)) < 0.02
    assert 0.01 < np.sqrt(np.median(noisy.variance)) < 0.04


def test_repeated_runs_and_constants_are_no_trouble():
    x = np.column_stack([np.vstack([X, X[:9]]), np.full(49, 7.0)])
    np.testing.assert_allclose(sd.Emulator.fit(x, f(x), seed=0).predict(x).mean, f(x), atol=1e-4)
    np.testing.assert_allclose(sd.Emulator.fit(X, np.full(40, 3.0), seed=0).predict(NEW).mean, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: sd.Emulator.fit(X, f(X)[:5]), "40 rows and y has 5"),
        (lambda e: sd.Emulator.fit(X, f(X) * np.nan), "empty"),
        (lambda e: sd.Emulator.fit(X, f(X), kernel="cubic"), "kernel is 'cubic'"),
        (lambda e: e.predict(np.ones((2, 3))), "3 columns"),
        (lambda e: e.predict(NEW, output="z"), 'no output "z"'),
    ],
)
def test_mistakes_are_named(emulator, call, message):
    with pytest.raises(sd.InputError, match=message):
        call(emulator)
