"""The Student-t form, derivatives and the ways to find hyperparameters, against dense formulas and autograd."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.stats import qmc

import seqdesign as sd
from seqdesign.gp.evidence import Evidence, log_reference_prior
from seqdesign.gp.fitting import with_gradient
from seqdesign.gp.hamiltonian import sample_hyperparameters
from seqdesign.gp.paths import Paths
from seqdesign.gp.process import Process
from seqdesign.gp.sites import Sites
from seqdesign.numerics.tensors import tensor

X = qmc.LatinHypercube(2, rng=0).random(14) * [2, 30] + [1, -10]
NEW = np.random.default_rng(1).random((5, 2)) * [2, 30] + [1, -10]


def f(x):
    return np.sin(4 * x[:, 0]) + np.abs(x[:, 1] / 10) ** 1.5


@pytest.fixture
def kernel(kernel_of, families, split):
    shape = {"anova": [-0.3, -2.0, -1.0], "power-exponential": [-0.7, -40, -40]}.get(families[1])
    metric = [[1.0, 0.0], [-2.0, 0.5]] if families == ("rbf", "rbf") and split else None
    return kernel_of(families, split, [-0.5, 0.1, -0.2], -30, [0.7, -1.0, 0.0], shape, metric)


def matern(family, gap):
    s = (gap.square().sum() * (5 if family == "matern52" else 3)).sqrt()
    return (1 + s + s**2 / 3 * (family == "matern52")) * torch.exp(-s)


KERNELS = [
    (("rbf", "rbf"), 0),
    (("rbf", "rbf"), 1),
    (("matern52", "matern52"), 0),
    (("matern32", "matern32"), 0),
    (("matern32", "matern52"), 2),
    (("anova", "anova"), 0),
    (("anova", "anova"), 1),
    (("power-exponential", "power-exponential"), 0),
]


@pytest.mark.parametrize(("families", "split"), KERNELS)
def test_derivative_kernels_match_automatic_differentiation(kernel, families, split):
    eye = torch.eye(3, dtype=torch.float64)
    axes = [1, 2] if "power-exponential" in families else [0, 1, 2]
    a, b = tensor([[0.2, 0.7, 0.4]]).requires_grad_(), tensor([[0.5, 1.2, 0.1]]).requires_grad_()
    value = kernel.between(kernel.features(a), kernel.features(b)).sum()
    if "matern" in families[1]:  # GPyTorch's distances have no second derivative
        gap, theirs = (kernel.features(a) - kernel.features(b))[0, 0], value.item()
        value = matern(families[1], gap[split:]) * (matern(families[0], gap[:split]) if split else 1)
        assert value.item() == pytest.approx(theirs)
    on_a, on_b = torch.autograd.grad(value, (a, b), create_graph=True)
    along = torch.cat([0 * eye[:1], eye[axes]])
    found = kernel.among(Sites(torch.cat([a, b]).detach().repeat_interleave(len(along), 0), along.repeat(2, 1)))[0]
    mixed = torch.cat([torch.autograd.grad(on_a[0, i], b, retain_graph=True)[0] for i in axes])[:, axes]
    expected = torch.cat([torch.cat([value[None, None], on_b[:, axes]], 1), torch.cat([on_a[:, axes].T, mixed], 1)])
    np.testing.assert_allclose(found[: len(along), len(along) :], expected.detach(), rtol=1e-7, atol=1e-10)
    # Where two sites coincide autograd has no answer for a Matérn kernel, but the limit is the same.
    near = kernel.among(Sites(torch.cat([a, a + 1e-7]).detach().repeat_interleave(len(along), 0), along.repeat(2, 1)))[
        0
    ]
    np.testing.assert_allclose(near[: len(along), len(along) :], found[: len(along), : len(along)], atol=1e-4)


def dense(emulator, x, y, h):
    """MUCM's formulas for a linear mean and a weak prior, in the user's units."""
    found = emulator.hyperparameters()
    lengths, powers = found["lengths"].to_numpy(), 2 if found["exponents"] is None else found["exponents"].to_numpy()
    nugget = emulator.responses["y"].process.kernel.nugget.variance.item()

    def c(a, b):
        return np.exp(-((np.abs(a[:, None] - b) / lengths) ** powers).sum(-1) / 2)

    inverse, hx, t = np.linalg.inv(c(x, x) + nugget * np.eye(len(x))), h(x), c(NEW, x)
    w = np.linalg.inv(hx.T @ inverse @ hx)
    beta = w @ hx.T @ inverse @ y
    variance = (y - hx @ beta) @ inverse @ (y - hx @ beta) / (len(x) - hx.shape[1] - 2)
    rest = h(NEW) - t @ inverse @ hx
    covariance = c(NEW, NEW) + nugget * np.eye(len(NEW)) - t @ inverse @ t.T + rest @ w @ rest.T
    # An explicit inverse is off by about its condition number times the rounding, and so is 1 − tᵀR⁻¹t.
    rounding = np.linalg.cond(inverse) * np.finfo(float).eps * len(x)
    return (
        h(NEW) @ beta + t @ inverse @ (y - hx @ beta),
        variance * covariance,
        rounding * variance**0.5,
        rounding * variance,
    )


MEANS = {
    "constant": lambda x: np.ones((len(x), 1)),
    "linear": lambda x: np.c_[np.ones(len(x)), x],
    "own": lambda x: np.c_[np.ones(len(x)), x[:, 1] ** 2],
}


@pytest.mark.parametrize("kernel", ["rbf", "power-exponential"])
@pytest.mark.parametrize("mean", MEANS)
def test_predictions_are_the_dense_formulas(kernel, mean):
    emulator = sd.Emulator.fit(X, f(X), kernel=kernel, mean=MEANS[mean] if mean == "own" else mean, seed=0)
    centre, covariance, in_mean, in_variance = dense(emulator, X, f(X), MEANS[mean])
    assert in_variance < 0.5 * covariance.diagonal().max()  # or the comparison would say nothing
    np.testing.assert_allclose(emulator.predict(NEW).mean, centre, atol=in_mean)
    np.testing.assert_allclose(emulator.predict(NEW).variance, covariance.diagonal(), atol=in_variance)
    np.testing.assert_allclose(emulator.covariance(NEW), covariance, atol=in_variance)
    at = torch.tensor(NEW, requires_grad=True)
    (slope,) = torch.autograd.grad(emulator.model.posterior(at).mean.sum(), at)
    step = np.array([0, 1e-4])
    np.testing.assert_allclose(
        slope[:, 1], (emulator.predict(NEW + step).mean - emulator.predict(NEW - step).mean) / 2e-4, atol=1e-5
    )


def test_draws_and_paths_are_student_t_with_that_covariance():
    emulator = sd.Emulator.fit(X, f(X), kernel="rbf", mean="linear", seed=0)
    centre, covariance, in_mean, _ = dense(emulator, X, f(X), MEANS["linear"])
    response, u = emulator.responses["y"], tensor(emulator.scale.embed(NEW))
    anchors = tensor(qmc.Sobol(2, rng=0).random(256) * 1.2 - 0.1)
    paths = response.basis.values(Paths.drawn(response.process, anchors, 20_000, np.random.default_rng(0)).at(u))[
        ..., 0
    ]
    np.testing.assert_allclose(paths[:, 0], centre, atol=in_mean)
    for draws in emulator.sample(NEW, 20_000, seed=0), paths[:, 1:].T.numpy():
        distances = ((draws - centre) @ np.linalg.inv(covariance) * (draws - centre)).sum(1)
        assert stats.kstest(distances, stats.f(5, 11, scale=5 * 9 / 11).cdf).pvalue > 0.001


@pytest.mark.parametrize("sloped", [False, True])
def test_leaving_a_run_out_matches_conditioning_on_the_rest(sloped):
    slopes = {"x0": 4 * np.cos(4 * X[:, 0])} if sloped else None
    response = sd.Emulator.fit(X, f(X), kernel="matern52", mean="linear", derivatives=slopes, seed=0).responses["y"]
    training, member = response.training, response.process
    rest = training.of_runs(torch.arange(1, 14))
    other = Process.through(member.kernel, rest.trend, rest.sites, rest.scores(response.basis), integrated=True)
    (mean, variance), (error, spread) = other.marginal(training.u[:1]), member.left_out(training.run_of)
    assert (response.process.y[0] - error[0]).item() == pytest.approx(mean.item(), rel=1e-6)
    assert (spread[0] / member.variance).item() == pytest.approx((variance / other.variance).item(), rel=1e-5)


def test_exponents_are_recovered():
    x, rng = qmc.LatinHypercube(2, rng=0).random(250), np.random.default_rng(0)
    gaps = np.abs(x[:, None] - x) / 0.4
    y = np.linalg.cholesky(np.exp(-(gaps ** [1.3, 2]).sum(-1) / 2) + 1e-10 * np.eye(250)) @ rng.normal(size=250)
    emulator = sd.Emulator.fit(x, y, kernel="power-exponential", seed=0)
    assert emulator.hyperparameters()["exponents"].tolist() == [pytest.approx(1.3, abs=0.2), 2]
    assert np.isfinite(emulator.predict(x[:3], derivative="x1").variance).all()
    with pytest.raises(sd.InputError, match='exponent in "x0"'):
        emulator.predict(x[:3], derivative="x0")


class TestOneLength:
    """With one input, the likelihood and each prior can be laid out on a grid."""

    x = np.linspace(0, 1, 9)[:, None] ** 1.3
    y = np.sin(9 * x[:, 0]) + np.abs(x[:, 0] - 0.4)
    grid = np.linspace(-3.5, 0.5, 2001)

    def terms(self, log_length):
        s = 3**0.5 * cdist(self.x, self.x) / math.exp(log_length)
        inverse = np.linalg.inv((1 + s) * np.exp(-s))
        p = inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
        likelihood = (np.linalg.slogdet(inverse)[1] - np.log(inverse.sum()) - 8 * np.log(self.y @ p @ self.y)) / 2
        w = s**2 * np.exp(-s) @ p
        return likelihood, np.log(8 * np.trace(w @ w) - np.trace(w) ** 2) / 2

    def fit(self, method):
        return sd.Emulator.fit(self.x, self.y, kernel="matern32", method=method, seed=0)

    def test_maximum_likelihood_and_the_reference_mode(self, kernel_of):
        likelihood, prior = np.array([self.terms(at) for at in self.grid]).T
        for method, height in ("mle", likelihood), ("reference", likelihood + prior):
            length = self.fit(method).hyperparameters()["lengths"].item()
            assert math.log(length) == pytest.approx(self.grid[height.argmax()], abs=0.01)
        kernel, u = kernel_of(("matern32",) * 2, 0, [-1.0], -40), tensor(self.x)
        evidence = Evidence(Sites(u), torch.ones_like(u), u[None])
        value, gradient = with_gradient(
            lambda at: log_reference_prior(kernel.with_hyperparameters(at), evidence, [0]),
            kernel.hyperparameters.numpy(),
        )
        assert value.item() == pytest.approx(self.terms(-1)[1])
        assert gradient[0, 0].item() == pytest.approx(
            (self.terms(-0.9999)[1] - self.terms(-1.0001)[1]) / 2e-4, rel=1e-4
        )

    def test_full_bayes_draws_from_the_posterior_under_paulos_prior(self):
        response = self.fit("mle").responses["y"]
        kernel, evidence = response.process.kernel, response.training.evidence(response.process.y[None])
        drawn = sample_hyperparameters(kernel, evidence, 1000, np.random.default_rng(0))
        grid = np.linspace(-5, 2.5, 1501)
        beta = np.exp(-2 * grid) / (10 * math.exp(-2 * kernel.hyperparameters[0, 0].item()))
        density = np.exp([self.terms(at)[0] for at in grid]) * beta * np.exp(-beta)
        assert (
            stats.kstest(drawn[:, 0], lambda at: np.interp(at, grid, density.cumsum() / density.sum())).pvalue > 0.001
        )

    def test_a_mixture_agrees_with_its_own_draws(self):
        emulator, at = self.fit("bayes"), np.array([[0.33], [0.9], [1.2]])
        found, draws = emulator.predict(at), emulator.sample(at, 40_000, seed=0)
        np.testing.assert_allclose(draws.mean(0), found.mean, atol=0.02 * found.variance.max() ** 0.5)
        np.testing.assert_allclose(np.cov(draws.T), emulator.covariance(at), atol=0.05 * found.variance.max())
        np.testing.assert_allclose(emulator.covariance(at).diagonal(), found.variance, rtol=1e-6)
