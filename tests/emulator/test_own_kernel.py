"""A GPyTorch kernel of the user's own."""

import pickle

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel

import seqdesign as sd

pytestmark = pytest.mark.usefixtures("rough")

X = np.random.default_rng(0).uniform(0, 10, (25, 1))


def test_a_periodic_kernel_extrapolates_a_sine_and_is_fitted_on_a_copy():
    kernel, beyond = PeriodicKernel(), np.linspace(12, 20, 30)[:, None]
    emulator = pickle.loads(pickle.dumps(sd.Emulator.fit(X, np.sin(2 * X[:, 0]), kernel=kernel, seed=0)))
    np.testing.assert_allclose(emulator.predict(beyond).mean, np.sin(2 * beyond[:, 0]), atol=1e-2)
    periods = emulator.hyperparameters()["kernel"].period_length.item() * np.ptp(X) / np.pi
    assert periods == pytest.approx(max(1, round(periods)), rel=1e-3)
    assert kernel.period_length.item() == PeriodicKernel().period_length.item()
    folds = sd.validate(emulator).errors  # each is refitted with this kernel, but may leave a gap in the phases
    assert (folds["seen"] - folds["predicted"]).abs().median() < 1e-3


def test_its_priors_constraints_and_frozen_parameters_hold():
    held, bounded = RBFKernel(), RBFKernel(lengthscale_constraint=gpytorch.constraints.Interval(0.01, 0.05))
    held.lengthscale = 0.07
    held.raw_lengthscale.requires_grad_(False)
    pulled = MaternKernel(lengthscale_prior=gpytorch.priors.NormalPrior(0.6, 0.002))
    fits = (sd.Emulator.fit(X, np.sin(X[:, 0]), kernel=kernel, seed=0) for kernel in (held, bounded, pulled))
    lengths = [one.hyperparameters()["kernel"].lengthscale.item() for one in fits]
    np.testing.assert_allclose(lengths, [0.07, 0.05, 0.6], rtol=0.02)


def test_one_whose_variance_is_not_constant_gives_the_dense_formulas():
    y, new = np.sin(X[:, 0]) + X[:, 0], np.array([[3.3], [14.0]])
    emulator = sd.Emulator.fit(X, y, kernel=ScaleKernel(MaternKernel(0.5)) + LinearKernel(), seed=0)
    u = torch.tensor((np.vstack([X, new]) - X.min()) / np.ptp(X))
    k = emulator.hyperparameters()["kernel"](u).to_dense().detach().numpy()
    k += np.diag(k.diagonal()) * emulator.responses["y"].process.kernel.nugget.variance.item()
    inverse, t = np.linalg.inv(k[:25, :25]), k[25:, :25]
    level = inverse.sum(0) @ y / inverse.sum()
    left = k[25:, 25:] - t @ inverse @ t.T + np.outer(*[1 - (t @ inverse).sum(1)] * 2) / inverse.sum()
    found = emulator.predict(new)
    np.testing.assert_allclose(found.mean, level + t @ inverse @ (y - level), rtol=1e-5)
    np.testing.assert_allclose(found.variance, left.diagonal() * ((y - level) @ inverse @ (y - level)) / 22, rtol=1e-4)


@pytest.mark.parametrize("curve", [["x"], []])
def test_a_campaign_uses_it_and_resumes_with_it(line, tmp_path, curve):
    stated, simulator, mean, covariance = line
    field = {"x": np.linspace(0, 1, 6), "y": stated._observations.field.outputs["y"].mean}
    problem = sd.Problem({"a": (-2, 4), "b": (-2, 6)}, field=field, inputs=["x"], outputs=["y"], noise=0.1, curve=curve)

    def campaign(directory):
        return sd.Campaign(
            problem, simulator, kernel=RBFKernel(ard_num_dims=3 - len(curve)), directory=directory, seed=0
        )

    campaign(tmp_path).run(12, stop_early=False)
    resumed, whole = (campaign(directory).run(18, stop_early=False) for directory in (tmp_path, None))
    np.testing.assert_array_equal(resumed.runs[["a", "b"]], whole.runs[["a", "b"]])
    for result in resumed, sd.calibrate(problem, runs=resumed.runs, kernel=RBFKernel(), seed=0):
        assert isinstance(result.emulator.hyperparameters()["kernel"], RBFKernel)
        np.testing.assert_allclose((list(result.estimate.values()) - mean) / covariance.diagonal() ** 0.5, 0, atol=0.2)


def test_a_default_campaign_fits_through_gpytorchs_kernels(line, monkeypatch):
    pulled, forward = [], RBFKernel.forward

    def watched(self, x1, x2, **options):
        value = forward(self, x1, x2, **options)
        if value.requires_grad:
            value.register_hook(pulled.append)
        return value

    monkeypatch.setattr(RBFKernel, "forward", watched)
    sd.Campaign(*line[:2], seed=0).run(7)
    assert any(gradient.abs().max() > 0 for gradient in pulled)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": RBFKernel(ard_num_dims=4)}, "fails on points with 1 coordinate"),
        ({"kernel": RBFKernel(batch_shape=(2,))}, "without batches"),
        ({"kernel": RBFKernel}, "kernel is the class RBFKernel"),
        ({"kernel": RBFKernel(), "method": "bayes"}, "is for the built-in kernels"),
        ({"kernel": RBFKernel(), "derivatives": X}, "cannot take derivatives"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(sd.InputError, match=message):
        sd.Emulator.fit(X, X[:, 0], **options)
