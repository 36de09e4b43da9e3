"""The cached factors against GPyTorch's own answers, and the evidence against the dense formula."""

import math
from contextlib import ExitStack
from dataclasses import replace

import gpytorch
import numpy as np
import pytest
import torch

from seqdesign.emulator.evidence import Sites, log_evidence
from seqdesign.emulator.kernel import Kernel
from seqdesign.emulator.kriging import Kriging
from seqdesign.emulator.process import Process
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


def runs(size, columns=1):
    u = tensor(np.random.default_rng(0).random((size, 3)))
    return u, torch.stack([torch.sin((4 + k) * u[:, 0] * u[:, 1]) + u[:, 2] for k in range(columns)], 1)


@pytest.mark.parametrize(
    ("size", "families", "nugget"),
    [(30, ("rbf", "rbf"), 1e-10), (30, ("matern32", "matern52"), 1e-10), (900, ("matern52", "rbf"), 1e-8)],
)
def test_predictions_are_those_of_an_exact_gp_in_gpytorch(size, families, nugget):
    u, y = runs(size)
    process = Process.through(Kernel(families, 1, tensor([[*np.log(LENGTHS), 0, 0, 0, math.log(nugget)]])), u, y)
    at = tensor(np.random.default_rng(1).random((6, 3)))
    mean, covariance = Kriging.plain(process).joint(at[None])
    with ExitStack() as settings, torch.no_grad():
        settings.enter_context(gpytorch.settings.fast_computations(False, False, False))
        settings.enter_context(gpytorch.settings.max_cholesky_size(10**6))
        theirs = Stock(u, y[:, 0] - process.level, families, nugget).eval()(at)
        expected = (theirs.covariance_matrix + nugget * torch.eye(6)) * process.variance
    np.testing.assert_allclose(mean[0, :, 0], theirs.mean + process.level, atol=1e-5)
    np.testing.assert_allclose(covariance[0, 0], expected, atol=1e-4 * expected.max())
    np.testing.assert_allclose(Kriging.plain(process).marginal(at)[1][:, 0], expected.diagonal(), rtol=1e-3)


def bent(groups):
    rng = np.random.default_rng(2)
    settings = np.hstack(
        [rng.normal(-0.5, 0.3, (groups, 3)), rng.normal(0, 1.5, (groups, 3)), np.full((groups, 1), -7)]
    )
    return Kernel(("matern52", "rbf"), 1, tensor(settings))


def test_evidence_is_the_density_of_the_contrasts():
    u, y = runs(14, columns=2)
    contrasts = np.linalg.svd(np.ones((14, 1)))[0][:, 1:]
    kernel, expected = bent(3), []
    features = kernel.features(u)
    for correlation in kernel.between(features, features).numpy() + math.exp(-7) * np.eye(14):
        covariance, e = contrasts.T @ correlation @ contrasts, contrasts.T @ y.numpy()
        squares = np.diag(e.T @ np.linalg.solve(covariance, e))
        expected.append(-13 / 2 * np.log(squares / 13).sum() - np.linalg.slogdet(covariance)[1])
    value, _ = log_evidence(kernel, Sites.of_values(u), y.expand(3, -1, -1).numpy())
    np.testing.assert_allclose(value, np.array(expected) - math.log(14), rtol=1e-7)


def test_the_gradient_of_the_evidence_matches_finite_differences():
    (u, y), kernel = runs(14, columns=2), bent(1)
    steps = 1e-5 * torch.eye(7, dtype=torch.float64)
    up, down = (
        log_evidence(replace(kernel, settings=kernel.settings + s), Sites.of_values(u), y.expand(7, -1, -1).numpy())[0]
        for s in (steps, -steps)
    )
    np.testing.assert_allclose(
        log_evidence(kernel, Sites.of_values(u), y[None].numpy())[1][0], (up - down) / 2e-5, rtol=1e-5, atol=1e-6
    )


def test_own_and_shared_kernels_act_as_separate_processes():
    (u, y), kernel = runs(14, columns=4), bent(3)
    at = u[:5] * 0.9
    together = Kriging.plain(Process.through(kernel, u, y)).marginal(at)
    for k, j in enumerate([0, 1, 2, 2]):
        alone = Kriging.plain(Process.through(replace(kernel, settings=kernel.settings[[j]]), u, y[:, [k]])).marginal(
            at
        )
        np.testing.assert_allclose(torch.stack(together)[..., k], torch.stack(alone)[..., 0], rtol=1e-8)


def test_leaving_one_out_matches_conditioning_on_the_rest():
    (u, y), kernel = runs(14), bent(1)
    whole = Process.through(kernel, u, y)
    rest = replace(Process.through(kernel, u[1:], y[1:]), level=whole.level, variance=whole.variance)
    error, variance = Kriging.plain(whole).left_out(torch.arange(14))
    np.testing.assert_allclose(
        [y[0] - error[0], variance[0]], torch.cat(Kriging.plain(rest).marginal(u[:1])), rtol=1e-8
    )


def test_a_pending_run_keeps_the_mean_and_conditions_the_variance():
    (u, y), kernel = runs(14), bent(1)
    process, at = Process.through(kernel, u, y), tensor([[0.2, 0.9, 0.4], [0.25, 0.85, 0.5]])
    mean, covariance = Kriging.plain(process).joint(at[None])
    c = covariance[0, 0]
    after = Kriging.plain(process.expecting(at[:1])).marginal(at[1:])
    np.testing.assert_allclose([after[0].item(), after[1].item()], [mean[0, 1, 0], c[1, 1] - c[0, 1] ** 2 / c[0, 0]])


def test_the_warp_runs_from_the_identity_to_the_log_and_goes_on_past_the_cube():
    def warp(u, bend):
        return Kernel(("rbf", "rbf"), 0, tensor([[0, bend, 0]])).features(u[:, None]).ravel()

    u = torch.linspace(-0.5, 1.5, 41, dtype=torch.float64)
    np.testing.assert_allclose(warp(u, 0.0), u, atol=1e-4)
    logged, inside = warp(u, math.log(100)), (u >= 0) & (u <= 1)
    np.testing.assert_allclose(logged[inside], torch.log(1 + 99 * u[inside]) / math.log(100), atol=1e-12)
    assert (logged.diff() > 0).all()
