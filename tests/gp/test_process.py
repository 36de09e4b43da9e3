"""The cached factors against GPyTorch's own answers, and the evidence against the dense formula."""

import math
from contextlib import ExitStack

import gpytorch
import numpy as np
import pytest
import torch

from seqdesign.gp.evidence import Evidence
from seqdesign.gp.fitting import fit_kernel
from seqdesign.gp.means import Trend
from seqdesign.gp.nugget import Nugget
from seqdesign.gp.process import Process
from seqdesign.gp.separable import Hyperprior, Separable
from seqdesign.gp.sites import Sites
from seqdesign.gp.warps import LogWarp
from seqdesign.numerics.tensors import tensor

LENGTHS = [0.3, 0.6, 0.9]


def stock(family, dimensions):
    shape = {"ard_num_dims": len(dimensions), "active_dims": dimensions}
    nu = {"matern52": 2.5, "matern32": 1.5}.get(family)
    kernel = (gpytorch.kernels.MaternKernel(nu, **shape) if nu else gpytorch.kernels.RBFKernel(**shape)).double()
    kernel.lengthscale = tensor(LENGTHS)[dimensions]
    return kernel


class Stock(gpytorch.models.ExactGP):
    def __init__(self, u, y, families, nugget):
        likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive()).double()
        likelihood.noise = tensor([nugget])
        super().__init__(u, y, likelihood)
        self.kernel = stock(families[0], [0]) * stock(families[1], [1, 2])

    def forward(self, u):
        return gpytorch.distributions.MultivariateNormal(u.new_zeros(len(u)), self.kernel(u))


def through(kernel, u, y):
    return Process.through(kernel, Trend(), Sites(u), y)


def runs(size, columns=1):
    u = tensor(np.random.default_rng(0).random((size, 3)))
    return u, torch.stack([torch.sin((4 + k) * u[:, 0] * u[:, 1]) + u[:, 2] for k in range(columns)], 1)


@pytest.mark.parametrize(
    ("size", "families", "nugget"),
    [(30, ("rbf", "rbf"), 1e-10), (30, ("matern32", "matern52"), 1e-10), (900, ("matern52", "rbf"), 1e-8)],
)
def test_predictions_are_those_of_an_exact_gp_in_gpytorch(kernel_of, size, families, nugget):
    u, y = runs(size)
    process = through(kernel_of(families, 1, np.log(LENGTHS), math.log(nugget)), u, y)
    at = tensor(np.random.default_rng(1).random((6, 3)))
    mean, covariance = process.joint(at[None])
    with ExitStack() as settings, torch.no_grad():
        settings.enter_context(gpytorch.settings.fast_computations(False, False, False))
        settings.enter_context(gpytorch.settings.max_cholesky_size(10**6))
        theirs = Stock(u, y[:, 0] - process.mean.coefficients.item(), families, nugget).eval()(at)
        expected = (theirs.covariance_matrix + nugget * torch.eye(6)) * process.variance
    np.testing.assert_allclose(mean[0, :, 0], theirs.mean + process.mean.coefficients.item(), atol=1e-5)
    np.testing.assert_allclose(covariance[0, 0], expected, atol=1e-4 * expected.max())
    np.testing.assert_allclose(process.marginal(at)[1][:, 0], expected.diagonal(), rtol=1e-3)


@pytest.fixture
def bent(kernel_of):
    rng = np.random.default_rng(2)
    return kernel_of(("matern52", "rbf"), 1, rng.normal(-0.5, 0.3, (3, 3)), -7, rng.normal(0, 1.5, (3, 3)))


@pytest.mark.parametrize("pooled", [False, True])
def test_evidence_is_the_density_of_the_contrasts(bent, pooled):
    u, y = runs(14, columns=2)
    contrasts, expected = np.linalg.svd(np.ones((14, 1)))[0][:, 1:], []
    for correlation in bent.forward(u, u).numpy() + math.exp(-7) * np.eye(14):
        covariance, e = contrasts.T @ correlation @ contrasts, contrasts.T @ y.numpy()
        squares = np.diag(e.T @ np.linalg.solve(covariance, e))
        squares = squares.sum(keepdims=True) if pooled else squares  # pooled columns count as one
        expected.append((-13 * np.log(squares / 13) - np.linalg.slogdet(covariance)[1] - math.log(14)).sum() / 2)
    found = Evidence(Sites(u), torch.ones_like(u[:, :1]), y[None], pooled)(bent)
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_own_and_shared_kernels_act_as_separate_processes(bent):
    u, y = runs(14, columns=4)
    together = torch.stack(through(bent, u, y).marginal(u[:5] * 0.9))
    for k, j in enumerate([0, 1, 2, 2]):
        alone = through(bent.rows([j]), u, y[:, [k]]).marginal(u[:5] * 0.9)
        np.testing.assert_allclose(together[..., k], torch.stack(alone)[..., 0], rtol=1e-8)


def test_a_pending_run_keeps_the_mean_and_conditions_the_variance(bent):
    process, at = through(bent.rows([0]), *runs(14)), tensor([[0.2, 0.9, 0.4], [0.25, 0.85, 0.5]])
    mean, covariance = process.joint(at[None])
    c, after = covariance[0, 0], process.condition_on_pending(at[:1]).marginal(at[1:])
    np.testing.assert_allclose([after[0].item(), after[1].item()], [mean[0, 1, 0], c[1, 1] - c[0, 1] ** 2 / c[0, 0]])


def test_the_warp_runs_from_the_identity_to_the_log_and_goes_on_past_the_cube():
    def warp(u, bend):
        return LogWarp(np.array([bend]), np.ones(1))(u[:, None]).ravel()

    u = torch.linspace(-0.5, 1.5, 41, dtype=torch.float64)
    np.testing.assert_allclose(warp(u, 0.0), u, atol=1e-4)
    logged, inside = warp(u, math.log(100)), (u >= 0) & (u <= 1)
    np.testing.assert_allclose(logged[inside], torch.log(1 + 99 * u[inside]) / math.log(100), atol=1e-12)
    assert (logged.diff() > 0).all()


def test_a_metric_adds_its_distance_to_the_lengths(kernel_of):
    (u, _), root = runs(6), np.array([[1.0, 0.0], [-2.0, 0.5]])
    gaps = (u[:, None] - u).numpy()
    squares = ((gaps / LENGTHS) ** 2).sum(-1) + ((gaps[..., 1:] @ root) ** 2).sum(-1)
    found = kernel_of(("rbf", "rbf"), 1, np.log(LENGTHS), -20, metric=root).forward(u, u)
    np.testing.assert_allclose(found[0], np.exp(-squares / 2), atol=1e-12)


def test_a_shaped_nugget_lets_remote_runs_go_only_if_they_would_spoil_the_near_ones():
    u = tensor(np.r_[np.linspace(0.4, 0.6, 9), 0.0, 0.1, 0.2, 0.8, 0.9, 1.0])[:, None]
    sites, at = Sites(u, None, ((u[:, 0] - 0.5) / 0.1) ** 2), tensor(np.linspace(0.41, 0.59, 7))[:, None]
    smooth, prior = torch.sin(6 * u), Hyperprior(np.array([[-1.0], [1.5]]), None)
    wild = smooth + 5000 * tensor(np.r_[np.zeros(9), 1, -1, 0.3, -0.2, 1, -1])[:, None]

    def fitted(y, shaped):
        start = Separable(("rbf", "rbf"), 0, prior, Nugget(noisy=False, shaped=shaped))
        kernel, _ = fit_kernel(start, Evidence(sites, torch.ones_like(u), y[None]), 150)
        return Process.through(kernel, Trend(), sites, y)

    errors = [(fitted(wild, shaped).mean_at(at) - torch.sin(6 * at)).abs().max() for shaped in (True, False)]
    assert errors[0] < errors[1] / 5
    np.testing.assert_allclose(fitted(smooth, True).mean_at(u), smooth, atol=1e-3)
