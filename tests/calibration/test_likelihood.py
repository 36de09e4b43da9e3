import numpy as np
import pytest
from scipy import stats

import seqdesign as sd
from seqdesign.calibration.likelihood import fit_of
from seqdesign.calibration.source import Direct, Emulated
from seqdesign.emulator.field import FieldEmulator
from seqdesign.numerics import tensors
from seqdesign.problem.runs import Runs

THETA = np.array([[1.2, 0.3], [0.6, -0.9], [1.9, 0.8]])


def test_it_is_the_normal_density_with_the_full_covariance(field_emulator, dense):
    outputs = field_emulator.problem.field.outputs.values()
    z, noise = np.concatenate([m.mean for m in outputs]), np.concatenate([m.variance for m in outputs])
    fit, lenient = fit_of(Emulated(field_emulator), THETA), fit_of(Emulated(field_emulator), THETA, leniency=3)
    for i, theta in enumerate(THETA):
        mean, v = dense(field_emulator, theta)
        expected = stats.multivariate_normal(mean, v + np.diag(noise)).logpdf(z)
        assert fit.log_likelihood[i] == pytest.approx(expected, rel=1e-6)
        assert fit.hidden[i] == pytest.approx(np.linalg.slogdet(np.eye(len(z)) + v / noise)[1] / 2, rel=1e-4)
        assert lenient.squares[i] == pytest.approx(
            (z - mean) @ np.linalg.solve(9 * v + np.diag(noise), z - mean), rel=1e-5
        )


def test_working_in_pieces_changes_nothing(field_emulator, monkeypatch):
    whole = fit_of(Emulated(field_emulator), THETA).log_likelihood
    monkeypatch.setattr(tensors, "CHUNK", 1)
    np.testing.assert_allclose(fit_of(Emulated(field_emulator), THETA).log_likelihood, whole, rtol=1e-6)


@pytest.fixture
def replicated():
    rng = np.random.default_rng(0)
    x, sigma = rng.choice([0.2, 0.5, 0.9], 10), rng.uniform(0.1, 0.3, 10)
    field = {"x": x, "y": rng.normal(np.sin(4 * x), sigma), "sd": sigma}
    return sd.Problem({"a": (2, 6)}, field=field, inputs=["x"], outputs=["y"], noise="sd"), field


def test_merging_replicates_is_exact(replicated):
    problem, field = replicated
    expected = [stats.norm(np.sin(a * field["x"]), field["sd"]).logpdf(field["y"]).sum() for a in (3, 4)]
    found = fit_of(Direct(problem, lambda x, a: np.sin(a * x)), np.array([[3.0], [4.0]]))
    np.testing.assert_allclose(found.log_likelihood, expected)


def test_it_is_the_joint_density_of_runs_and_measurements_less_that_of_the_runs(replicated):
    """Gramacy (2020), Algorithm 8.1, with every replicate a row of its own."""
    (problem, field), rng = replicated, np.random.default_rng(1)
    points = rng.uniform([0.2, 2], [0.9, 6], (9, 2))
    y = 3 * np.sin(points.prod(1))
    emulator = FieldEmulator.fit(problem, Runs(points, y[:, None, None]), rng)
    response = emulator.emulator.responses["y"]
    process, loading = response.process, response.basis.loadings.item()
    assert response.basis.shift is None

    everything = np.vstack([points, np.column_stack([field["x"], np.full(10, 3.3)])])
    features = process.kernel.features(tensors.tensor(problem.scale.to_unit(everything)))
    covariance = process.kernel.between(features, features)[0].numpy() + process.kernel.nugget.item() * np.eye(19)
    covariance = covariance * process.variance.item() * loading**2 + np.diag(np.append(np.zeros(9), field["sd"] ** 2))
    centred = np.append(y, field["y"]) - response.basis.centre.item() - loading * process.level.item()

    def density(n):
        return stats.multivariate_normal(cov=covariance[:n, :n]).logpdf(centred[:n])

    found = fit_of(Emulated(emulator), np.array([[3.3]])).log_likelihood[0]
    assert found == pytest.approx(density(19) - density(9), rel=1e-6)
