import numpy as np
import pytest
from scipy import stats

import seqdesign as sd
from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.numerics import tensors
from seqdesign.surrogate.direct import Direct

THETA = np.array([[1.2, 0.3], [0.6, -0.9], [1.9, 0.8]])


def measurements(field):
    outputs = field.observations.field.outputs.values()
    return np.concatenate([m.mean for m in outputs]), np.concatenate([m.variance for m in outputs])


def test_the_conditional_one_is_the_normal_density_with_the_full_covariance(surrogate, dense):
    (z, noise), fit = measurements(surrogate), LogPosterior(surrogate, conditional=True).fit(THETA)
    for i, theta in enumerate(THETA):
        mean, v = dense(surrogate, theta)
        expected = stats.multivariate_normal(mean, v + np.diag(noise)).logpdf(z)
        assert fit.log_likelihood[i] == pytest.approx(expected, rel=1e-4)
        assert fit.emulator_information[i] == pytest.approx(
            np.linalg.slogdet(np.eye(len(z)) + v / noise)[1] / 2, rel=1e-4
        )


@pytest.mark.parametrize("temperature", [1.0, 7.0])
def test_the_tempered_one_gives_the_emulators_variance_no_credit(surrogate, dense, temperature):
    (z, noise), target = measurements(surrogate), LogPosterior(surrogate, temperature=temperature)
    fit, views = target.fit(THETA, with_variance=True), surrogate.shared.emulator.responses.values()
    orthogonal = len(surrogate.observations.field.conditions) > 1 or all(r.basis.shift is None for r in views)
    rests = []
    for i, theta in enumerate(THETA):
        mean, v = dense(surrogate, theta)
        hidden = np.linalg.slogdet(np.eye(len(z)) + v / noise / temperature)[1] / 2
        assert (
            fit.emulator_information[i] == pytest.approx(hidden, rel=1e-4)
            if orthogonal
            else fit.emulator_information[i] > hidden * 0.9999
        )
        assert fit.squares[i] == pytest.approx(((z - mean) ** 2 / noise).sum(), rel=1e-6)
        assert fit.loglik_variance[i] == pytest.approx((z - mean) / noise @ v @ ((z - mean) / noise), rel=1e-4)
        rests.append(fit.log_likelihood[i] + fit.emulator_information[i] + fit.squares[i] / 2 / temperature)
    np.testing.assert_allclose(rests, rests[0], atol=1e-9 * fit.squares.max())
    if temperature == 1:
        assert rests[0] == pytest.approx(stats.norm(z, noise**0.5).logpdf(z).sum(), abs=1e-6)


@pytest.mark.parametrize("noise", [0.1, None])
def test_a_long_curve_is_compared_in_a_few_combinations_that_give_the_same_likelihood(noise, emulate):
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 3000)
    z = np.sin(2.2 * t) + 0.3 * np.cos(40 * t) + rng.normal(0, 0.1, len(t))
    problem = sd.Problem({"a": (1, 4)}, field={"t": t, "y": z}, inputs=["t"], outputs=["y"], noise=noise, curve=["t"])
    a = np.linspace(1, 4, 14)[:, None]
    field = emulate(problem, lambda t, a: np.sin(a * t), a)
    assert len(field.compact["y"].measured.mean) <= len(a)
    particles = np.array([[2.0, 0.1], [2.5, 0.3]])[:, : len(problem._observations.unknowns.names)]
    means = field.views["y"].mean(tensors.tensor(particles[:, :1])).numpy()
    expected = stats.norm(means, noise or particles[:, 1:]).logpdf(z).sum(1)
    np.testing.assert_allclose(LogPosterior(field, uncertain=False).fit(particles).log_likelihood, expected, rtol=1e-9)


def test_working_in_pieces_changes_nothing(surrogate, monkeypatch):
    whole = LogPosterior(surrogate).fit(THETA).log_likelihood
    monkeypatch.setattr(tensors, "CHUNK", 1)
    np.testing.assert_allclose(LogPosterior(surrogate).fit(THETA).log_likelihood, whole, rtol=1e-6)


@pytest.fixture
def replicated():
    rng = np.random.default_rng(0)
    x, sigma = rng.choice([0.2, 0.5, 0.9], 10), rng.uniform(0.1, 0.3, 10)
    field = {"x": x, "y": rng.normal(np.sin(4 * x), sigma), "sd": sigma}
    return sd.Problem({"a": (2, 6)}, field=field, inputs=["x"], outputs=["y"], noise="sd"), field


def test_merging_replicates_is_exact(replicated):
    problem, field = replicated
    expected = [stats.norm(np.sin(a * field["x"]), field["sd"]).logpdf(field["y"]).sum() for a in (3, 4)]
    found = LogPosterior(Direct(problem._interface, problem._observations, lambda x, a: np.sin(a * x))).fit(
        np.array([[3.0], [4.0]])
    )
    np.testing.assert_allclose(found.log_likelihood, expected)


def test_it_is_the_joint_density_of_runs_and_measurements_less_that_of_the_runs(replicated, emulate):
    """Gramacy (2020), Algorithm 8.1, with every replicate a row of its own."""
    (problem, field), rng = replicated, np.random.default_rng(1)
    points = rng.uniform([0.2, 2], [0.9, 6], (9, 2))
    y = 3 * np.sin(points.prod(1))
    emulator = emulate(problem, lambda x, a: 3 * np.sin(x * a), points)
    response = emulator.shared.responses["y"]
    process, loading = response.process, response.basis.loadings.item()
    assert response.basis.shift is None

    everything = np.vstack([points, np.column_stack([field["x"], np.full(10, 3.3)])])
    features = process.kernel.features(tensors.tensor(problem._interface.space.scale.to_unit(everything)))
    covariance = process.kernel.between(features, features)[0].numpy() + process.kernel.nugget.variance.item() * np.eye(
        19
    )
    covariance = covariance * process.variance.item() * loading**2 + np.diag(np.append(np.zeros(9), field["sd"] ** 2))
    centred = np.append(y, field["y"]) - response.basis.centre.item() - loading * process.mean.coefficients.item()

    def density(n):
        return stats.multivariate_normal(cov=covariance[:n, :n]).logpdf(centred[:n])

    found = LogPosterior(emulator, conditional=True).fit(np.array([[3.3]])).log_likelihood[0]
    assert found == pytest.approx(density(19) - density(9), rel=1e-6)
