"""Unknown noise and the discrepancy, against closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seqdesign as sd
from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.design.information import Information
from seqdesign.emulator.selection import common_evidence
from seqdesign.numerics.tensors import tensor
from seqdesign.observation.distribution import ErrorDistribution
from seqdesign.surrogate.direct import Direct
from seqdesign.surrogate.emulated import Emulated
from seqdesign.surrogate.joint import Joint
from simulators import decay

X = np.array([0.1, 0.1, 0.4, 0.7, 0.7, 0.7, 1.0])
METAL = np.array(["steel", "steel", "brass", "tin", "tin", "steel", "brass"])
Z = np.array([0.3, 0.1, 1.1, 1.2, 1.5, 1.3, 2.4])


def matern(squares):
    r = np.sqrt(5 * squares)
    return (1 + r + r**2 / 3) * np.exp(-r)


def test_the_likelihood_is_the_normal_density_of_every_row():
    field = {"x": X, "metal": METAL, "y": Z}
    problem = sd.Problem({"a": (0, 4)}, field=field, inputs=["x", "metal"], outputs=["y"], discrepancy=True)
    assert problem._observations.unknowns.names[1:3] == ("noise_y", "discrepancy_sd_y")
    particles = np.array([[2.0, 0.1, 0.3, 0.5, 2.0], [1.0, 0.4, 0.05, 0.1, 0.7]])
    direct = Direct(problem._interface, problem._observations, lambda x, metal, a: a * x + (metal == "tin"))
    for found, (a, noise, size, along_x, across) in zip(
        LogPosterior(direct).fit(particles).log_likelihood, particles, strict=True
    ):
        squares = ((X[:, None] - X) / along_x) ** 2 + (METAL[:, None] != METAL) / across**2
        covariance = size**2 * matern(squares) + noise**2 * np.eye(7)
        assert found == pytest.approx(stats.multivariate_normal(a * X + (METAL == "tin"), covariance).logpdf(Z))


def biased_emulator(emulate, curve):
    stated = {"inputs": ["x"], "outputs": ["y"], "discrepancy": True, "curve": ["x"] * curve}
    problem, rng = sd.Problem({"a": (0, 4)}, field={"x": X, "y": Z}, **stated), np.random.default_rng(0)
    points = rng.uniform([0.1, 0], [1, 4], (5 if curve else 9, 2))[:, curve:]
    return emulate(problem, lambda x, a: 3 * np.sin(2 * a * x), points)


@pytest.mark.parametrize("curve", [0, 1])
def test_an_emulators_covariance_adds_to_the_discrepancys(curve, dense, emulate):
    field = biased_emulator(emulate, curve)
    particles, setting = np.array([[1.1, 0.1, 0.3, 0.5], [2.9, 0.4, 0.05, 0.1]]), np.unique(X, return_inverse=True)[1]
    for found, (a, noise, size, length) in zip(
        LogPosterior(field, conditional=True).fit(particles).log_likelihood, particles, strict=True
    ):
        mean, v = dense(field, np.array([a]))
        covariance = (
            v[np.ix_(setting, setting)] + size**2 * matern(((X[:, None] - X) / length) ** 2) + noise**2 * np.eye(7)
        )
        assert found == pytest.approx(stats.multivariate_normal(mean[setting], covariance).logpdf(Z), rel=1e-6)


def test_the_gain_allows_for_each_particles_own_errors(emulate):
    field, point = biased_emulator(emulate, 0), np.array([[0.4, 1.5]])
    particles = np.array([[1.1, 0.1, 0.3, 0.5], [1.9, 0.4, 0.05, 0.1]])
    before, after = (
        LogPosterior(f).fit(particles).emulator_information.mean() for f in (field, field.condition_on_pending(point))
    )
    assert Information(field, particles)(tensor(point)).item() == pytest.approx(before - after, rel=1e-4)


@pytest.mark.parametrize("curve", [0, 1])
def test_a_joint_particle_is_the_modular_one_under_its_own_hyperparameters(curve, emulate):
    field = biased_emulator(emulate, curve)
    response, modular = field.shared.emulator.responses["y"], np.array([[1.1, 0.1, 0.3, 0.5]])
    kernel, found, expected = response.process.kernel, [], []
    for lengths, variance in (np.ones(2 - curve), 1.0), (np.array([0.5, 0.8][curve:]), 1.7):
        settings = kernel.hyperparameters.clone()
        settings[:, kernel.columns("log_length")] += tensor(np.log(lengths))
        other = response.under(response.training, settings)
        other = replace(other, process=replace(other.process, variance=other.process.variance * variance))
        evidence = common_evidence(response.training, other.process.y)
        columns, dof = evidence.size / len(evidence.sites), len(evidence.sites) - 1
        runs = evidence(other.process.kernel).item() - columns * dof / 2 * (np.log(variance) + 1 / variance)
        varied = Emulated(field.everything, [replace(field.shared, responses={"y": other})])
        expected.append(runs + LogPosterior(varied, conditional=True).fit(modular).log_likelihood[0])
        particle = np.append(modular, [*lengths, variance])[None]
        found.append(
            LogPosterior(Joint(field.everything, field.emulators), conditional=True).fit(particle).log_likelihood[0]
        )
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("sampler", ["smc", "metropolis"])
def test_a_mean_with_unknown_noise_has_students_posterior(sampler):
    problem = sd.Problem({"a": (-9, 9)}, field={"y": Z}, outputs=["y"], noise=stats.loguniform(1e-3, 1e3))
    calibration = sd.calibrate(problem, lambda a: a, seed=0, sampler=sampler)
    draws = calibration.posterior.sample(4000, seed=0)
    assert list(draws) == ["a"]
    assert stats.kstest(draws["a"], stats.t(6, Z.mean(), stats.sem(Z)).cdf).statistic < 1.95 / np.sqrt(1300)
    assert calibration.noise["y"] == pytest.approx(np.sqrt(7 * Z.var() / stats.chi2(6).median()), rel=0.04)
    assert "noise of y" in calibration.summary()
    assert calibration.warnings == []


def test_each_output_has_its_own_noise_in_its_own_units():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 60)
    field = pd.DataFrame({"x": x, "u": rng.normal(2e-6 * x, 1e-7), "v": rng.normal(4e5 * x, 5e4)})
    field.loc[::2, "v"] = np.nan
    problem = sd.Problem({"a": (1, 3)}, field=field, inputs=["x"], outputs=["u", "v"], curve=["x"])
    calibration = sd.calibrate(problem, lambda x, a: {"u": 1e-6 * a * x, "v": 1e5 * a * a * x}, seed=0, draws=1000)
    scatter = {"u": ((field.u - 2e-6 * x) ** 2).mean() ** 0.5, "v": ((field.v - 4e5 * x) ** 2).mean() ** 0.5}
    assert calibration.noise == pytest.approx(scatter, rel=0.06)
    assert calibration.predict([0.5], output="v")["mean"][0] == pytest.approx(2e5, rel=0.05)
    assert len(calibration.cross_validate(5).predictions) == 90
    with pytest.raises(sd.InputError, match="say which"):
        calibration.predict([0.5])


def test_a_discrepancy_widens_a_confidently_wrong_posterior():
    plain = sd.Problem({"u": (0.1, 3)}, field=decay.field, inputs=["t"], outputs=["y"], curve=["t"])
    wrong, honest = (sd.calibrate(problem, decay.simulator, seed=0) for problem in (plain, decay.problem))
    assert wrong.posterior.sample(2000, seed=0).u.max() < 1.0
    assert "try discrepancy=True" in wrong.warnings[-1]
    assert honest.posterior.sample(2000, seed=0).u.quantile(0.95) > 1.7
    assert any("confounded with the discrepancy" in warning for warning in honest.warnings)
    assert honest.cross_validate().score > wrong.cross_validate().score + 0.5


def test_a_discrepancys_settings_can_be_fixed_or_given_priors():
    bias = sd.Discrepancy(sd=0.5, length={"x": stats.gamma(2)})
    problem = sd.Problem({"a": (0, 4)}, field={"x": X, "y": Z}, inputs=["x"], outputs=["y"], noise=1, discrepancy=bias)
    assert problem._observations.unknowns.names == ("a", "discrepancy_length_y_x")
    np.testing.assert_allclose(
        ErrorDistribution(problem._observations, "y", np.array([[1, 0.3]])).noise.bias[0, 0, :2],
        [0.25, 0.25 * matern(1)],
    )


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"discrepancy": "yes"}, "give True, False"),
        ({"discrepancy": {"z": True}}, "not among the outputs"),
        ({"discrepancy": sd.Discrepancy(sd=-1)}, "give a positive number"),
        ({"discrepancy": sd.Discrepancy(length={"X": 1})}, 'Did you mean "x"'),
        ({"noise": stats.norm()}, "allows negative values"),
        ({"categories": ["z"]}, "not among the inputs"),
        ({"field": {"x": [1, "two", 3], "y": [1, 2, 3]}}, "'two'.*not a number"),
    ],
)
def test_mistakes_are_named(stated, message):
    with pytest.raises(sd.InputError, match=message):
        sd.Problem({"a": (0, 4)}, **{"field": {"x": X, "y": Z}, "inputs": ["x"], "outputs": ["y"]} | stated)
