"""The emulator as a BoTorch model, through BoTorch's own acquisition functions and optimiser."""

import numpy as np
import pytest
import torch
from botorch.acquisition import (
    PosteriorMean,
    qKnowledgeGradient,
    qNegIntegratedPosteriorVariance,
    qUpperConfidenceBound,
)
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import get_matheron_path_model
from scipy.stats import qmc

import seqdesign as sd

BOUNDS = torch.tensor([[5, 0], [15, 10]], dtype=torch.float64)
X = qmc.scale(qmc.LatinHypercube(2, rng=0).random(14), *BOUNDS)
NEW = torch.tensor([[6.0, 2.0], [9.0, 7.0], [14.0, 9.5]], dtype=torch.float64)


def hill(x):
    return np.exp(-((x[:, 0] - 9) ** 2 + (x[:, 1] - 6) ** 2) / 20)


@pytest.fixture(scope="module")
def emulator():
    return sd.Emulator.fit(X, hill(X), kernel="matern52", seed=0)


@pytest.fixture(scope="module")
def curves():
    return sd.Emulator.fit(X, hill(X)[:, None] ** np.linspace(1, 2, 4), kernel="matern52", seed=0)


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def maximised(acquisition, q=1):
    return optimize_acqf(acquisition, BOUNDS, q=q, num_restarts=3, raw_samples=64, options={"seed": 0})


@pytest.mark.parametrize(
    "acquisition", [PosteriorMean, lambda model: qUpperConfidenceBound(model, 0.1), PathwiseThompsonSampling]
)
def test_criteria_that_exploit_find_the_top(emulator, acquisition):
    assert isinstance(emulator.model, Model)
    np.testing.assert_allclose(maximised(acquisition(emulator.model))[0][0], [9, 6], atol=1)


def test_the_knowledge_gradient_is_no_less_than_the_best_mean(emulator):
    _, value = maximised(qKnowledgeGradient(emulator.model, num_fantasies=8))
    assert value.item() == pytest.approx(maximised(PosteriorMean(emulator.model))[1].item() + 0.02, abs=0.025)


def test_integrated_variance_is_the_dense_formulas(emulator):
    best, value = maximised(qNegIntegratedPosteriorVariance(emulator.model, mc_points=NEW), q=2)
    c = emulator.covariance(torch.cat([best, NEW]).numpy())
    left = c[2:, 2:] - c[2:, :2] @ np.linalg.solve(c[:2, :2], c[:2, 2:])
    assert -value.item() == pytest.approx(left.diagonal().mean(), rel=1e-3)


def test_a_curve_is_fantasised_and_drawn_too(curves):
    model, total = curves.model, ScalarizedPosteriorTransform(torch.ones(4, dtype=torch.float64))
    sampler = SobolQMCNormalSampler(torch.Size([5]), seed=0)
    fantasy = model.fantasize(NEW[:1], sampler).posterior(NEW[:1])
    np.testing.assert_allclose(fantasy.mean, sampler(model.posterior(NEW[:1], observation_noise=True)), atol=1e-3)
    assert (fantasy.variance < 1e-3 * model.posterior(NEW[:1]).variance).all()
    best, _ = maximised(PathwiseThompsonSampling(model, posterior_transform=total), q=2)
    assert best.shape == (2, 2)
    draws = get_matheron_path_model(model, torch.Size([1000]))(NEW.expand(1, -1, -1))
    np.testing.assert_allclose(draws.std(0), model.posterior(NEW).variance.sqrt(), rtol=0.2)
    assert maximised(qNegIntegratedPosteriorVariance(model, NEW, posterior_transform=total))[1] < 0


def test_drawn_functions_have_the_emulators_mean_and_variance(emulator):
    draws, found = (
        get_matheron_path_model(emulator.model, torch.Size([2000]))(NEW)[..., 0],
        emulator.predict(NEW.numpy()),
    )
    np.testing.assert_allclose((draws.mean(0).numpy() - found.mean) / found.variance**0.5, 0, atol=4 / 2000**0.5)
    np.testing.assert_allclose(draws.var(0), found.variance, rtol=0.2)


def test_noise_is_in_the_posterior_only_if_it_is_asked_for():
    x = qmc.scale(qmc.LatinHypercube(2, rng=0).random(80), *BOUNDS)
    noisy = sd.Emulator.fit(x, np.random.default_rng(0).normal(hill(x), 0.1), kernel="rbf", stochastic=True, seed=0)
    for flag in False, True:
        found = noisy.model.posterior(NEW, observation_noise=flag).variance[:, 0]
        np.testing.assert_allclose(found, noisy.predict(NEW.numpy(), noise=flag).variance, rtol=1e-6)
    stated = noisy.model.posterior(NEW, observation_noise=torch.full((3, 1), 4.0)).variance
    np.testing.assert_allclose(stated - noisy.model.posterior(NEW).variance, 4)


def test_a_transform_brings_no_floor_under_the_variance():
    model = sd.Emulator.fit(X, 1e-9 * hill(X), kernel="rbf", seed=0).model
    doubled = model.posterior(NEW, posterior_transform=ScalarizedPosteriorTransform(torch.tensor([2.0]).double(), 1.0))
    np.testing.assert_allclose(doubled.variance, 4 * model.posterior(NEW).variance)
    np.testing.assert_allclose(doubled.mean, 1 + 2 * model.posterior(NEW).mean)


def test_on_a_log_scale_the_moments_are_those_of_the_draws():
    logged, at = sd.Emulator.fit(X[:8], np.exp(2 * hill(X[:8])), kernel="matern32", log=True, seed=0), NEW.numpy()
    found, draws = logged.predict(at), logged.sample(at, 400_000, seed=0)
    np.testing.assert_allclose(found.mean, draws.mean(0), rtol=0.005)
    np.testing.assert_allclose(found.median, np.median(draws, axis=0), rtol=0.005)
    np.testing.assert_allclose(logged.covariance(at), np.cov(draws.T), atol=0.03 * found.variance.max())
    np.testing.assert_allclose(logged.covariance(at).diagonal(), found.variance)
    assert (found.mean / found.median).max() > 1.02
