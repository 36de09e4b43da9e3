"""Each fast form of the likelihood, against the dense formula."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import seqdesign as sd
from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.calibration.prediction import joint_draws
from seqdesign.calibration.questions import Question
from seqdesign.numerics.tensors import tensor
from seqdesign.observation.distribution import ErrorDistribution
from seqdesign.observation.series import Autoregressive, StateSpace
from seqdesign.surrogate.direct import Direct
from seqdesign.surrogate.projection import Projected

UNEVEN = np.sort(np.random.default_rng(0).uniform(0, 10, 130))
GAPPY = np.delete(np.linspace(0, 10, 400), [7, 8, 90, 200])


def model(t, a):
    return 3 + np.exp(np.sin(a * t) / 2)


def posed(t, noise, **more):
    z = model(t, 0.5) + np.random.default_rng(1).normal(0, 0.1, len(t))
    problem = sd.Problem(
        {"a": (0.4, 0.6)}, field={"t": t, "y": z}, inputs="t", outputs="y", curve="t", noise=noise, **more
    )
    return problem, z


def matern(t, other, length):
    x = 5**0.5 * np.abs(t[:, None] - other) / length
    return (1 + x + x**2 / 3) * np.exp(-x)


@pytest.mark.parametrize("kind", [Autoregressive, StateSpace])
def test_the_linear_forms_equal_the_dense_one(kind):
    particles, rng = np.array([[0.5, 0.1, 0.3, 2.0], [0.5, 0.2, 1.5, 0.05]]), np.random.default_rng(2)
    if kind is Autoregressive:
        problem, particles = posed(UNEVEN, sd.Normal(correlation=True))[0], particles[:, :3]
        dense = np.array([s**2 * np.exp(-np.abs(UNEVEN[:, None] - UNEVEN) / length) for _, s, length in particles])
    else:
        problem = posed(UNEVEN, None, discrepancy=True)[0]
        dense = np.array([s**2 * np.eye(130) + b**2 * matern(UNEVEN, UNEVEN, length) for _, s, b, length in particles])
    noise, columns = ErrorDistribution(problem._observations, "y", particles).noise, rng.normal(size=(2, 130, 3))
    solved, white = np.linalg.solve(dense, columns), noise.whiten(tensor(columns))
    assert type(noise) is kind
    np.testing.assert_allclose(noise.half_log_det, np.linalg.slogdet(dense)[1] / 2, rtol=1e-8)
    np.testing.assert_allclose(white.mT @ white, columns.mT @ solved, rtol=1e-7)
    np.testing.assert_allclose(noise.solve(tensor(columns[..., 0])), solved[..., 0], atol=1e-7 * np.abs(solved).max())
    np.testing.assert_allclose(noise.added_to(torch.zeros(1, 1, 1)), dense, atol=1e-12)
    one = ErrorDistribution(problem._observations, "y", particles[:1]).noise
    np.testing.assert_allclose(
        one.gram(tensor(columns[0]), torch.ones(1, 130).double())[0], np.diag(columns[0].T @ solved[0])
    )
    np.testing.assert_allclose(np.cov(one.draw(20_000, rng).T), dense[0], atol=0.06 * dense[0].max())


def test_errors_correlate_within_a_series_and_not_between_them():
    t, well = np.tile(UNEVEN[:20], 2), np.repeat(["north", "south"], 20)
    z, rows = np.random.default_rng(0).normal(size=40), np.random.default_rng(1).permutation(40)
    field = {"t": t[rows], "well": well[rows], "y": z[rows]}
    dense = 4 * np.exp(-np.abs(t[:, None] - t) / 0.7) * (well[:, None] == well)
    for curve in ["t"], ["t", "well"]:
        noise = sd.Normal(2, correlation=0.7)
        problem = sd.Problem({"a": (0, 1)}, field=field, inputs=["t", "well"], outputs="y", curve=curve, noise=noise)
        found = (
            LogPosterior(Direct(problem._interface, problem._observations, lambda t, well, a: a * t))
            .fit(np.array([[0.3]]))
            .log_likelihood
        )
        assert found[0] == pytest.approx(stats.multivariate_normal(0.3 * t, dense).logpdf(z))


@pytest.mark.parametrize(
    "noise",
    [
        sd.Normal(correlation=True),
        sd.Normal(correlation=True, gain=True, offset=True),
        sd.LogNormal(correlation=True, gain=True),
        sd.Normal(transform="sqrt", correlation=True),
        sd.Normal(transform=-0.4),
        sd.Normal(covariance=0.01 * np.eye(396) + 0.02 * matern(GAPPY, GAPPY, 1), offset=True),
    ],
    ids=repr,
)
def test_a_projection_has_the_likelihood_of_all_the_measurements(noise, monkeypatch, emulate):
    problem, rng = posed(GAPPY, noise)[0], np.random.default_rng(3)
    points = np.linspace(0.4, 0.6, 9)[:, None]
    monkeypatch.setattr("seqdesign.surrogate.groups.LONGEST_LOG", 0)
    field = emulate(problem, model, points)
    assert isinstance(field.compact["y"].measured, Projected)
    assert len(field.compact["y"].measured.mean) < 40
    particles = problem._observations.unknowns.quantile(
        rng.uniform(0.3, 0.7, (5, len(problem._observations.unknowns.names)))
    )
    short = LogPosterior(field, uncertain=False).fit(particles).log_likelihood
    field.compact = field.views
    np.testing.assert_allclose(short, LogPosterior(field, uncertain=False).fit(particles).log_likelihood, rtol=1e-8)


def test_a_filtered_discrepancy_predicts_as_the_dense_formula_does():
    z = posed(UNEVEN, 0.1)[1]
    problem = sd.Problem({"a": (0.4, 0.6)}, field={"t": UNEVEN, "y": z}, inputs="t", outputs="y", noise=0.1,
                         curve={"t": np.r_[UNEVEN, 12]}, discrepancy=sd.Discrepancy(0.3, 1.5))  # fmt: skip
    at = np.array([12.0, UNEVEN[40], 3.21])
    question = Question.at(problem._observations, "y", "discrepancy", at[:, None])
    draws = joint_draws(
        LogPosterior(Direct(problem._interface, problem._observations, model)),
        np.full((4000, 1), 0.45),
        question,
        np.random.default_rng(0),
    )
    link = 0.09 * matern(at, UNEVEN, 1.5)
    gain = link @ np.linalg.inv(0.09 * matern(UNEVEN, UNEVEN, 1.5) + 0.01 * np.eye(130))
    sds = np.sqrt(0.09 - np.diag(gain @ link.T))
    assert problem._observations.errors["y"].filtered
    np.testing.assert_array_less(np.abs(draws.mean(0) - gain @ (z - model(UNEVEN, 0.45))), 4 * sds / 4000**0.5)
    np.testing.assert_allclose(draws.std(0), sds, rtol=0.05)


@pytest.mark.parametrize(
    ("noise", "z", "density"),
    [
        (sd.Poisson(), [7, 12, 9], lambda z, y, b: stats.poisson.pmf(z, y * np.exp(b))),
        (
            sd.Binomial(30, gain=0.02),
            [7, 12, 9],
            lambda z, y, b: stats.binom.pmf(z, 30, 1 / (1 + (50 / y - 1) * np.exp(-b))),
        ),
        (sd.StudentT(0.3, dof=10), [9.8, 10.1, 15], lambda z, y, b: stats.t.pdf(z, 10, y + b, 0.3)),
    ],
    ids=["poisson", "binomial", "student"],
)
def test_laplaces_method_agrees_with_quadrature_over_the_discrepancy(noise, z, density):
    """Replicates share one value of it, so the integral has one dimension."""
    problem = sd.Problem({"a": (5, 20)}, field={"y": z}, outputs="y", noise=noise, discrepancy=sd.Discrepancy(0.5))
    theta = np.array([9.0, 10.0, 11.0])
    exact = [
        integrate.quad(lambda b, a=a: density(np.array(z), a, b).prod() * stats.norm.pdf(b, 0, 0.5), -4, 4, epsabs=0)[0]
        for a in theta
    ]
    found = (
        LogPosterior(Direct(problem._interface, problem._observations, lambda a: a)).fit(theta[:, None]).log_likelihood
    )
    np.testing.assert_allclose(found, np.log(exact), atol=0.12)


@pytest.mark.parametrize(
    "noise", [sd.LogNormal(0.3), sd.Poisson(), sd.NegativeBinomial(3), sd.Normal(0.3, transform=0.5)], ids=repr
)
def test_a_value_that_the_errors_cannot_take_has_zero_likelihood(noise):
    problem = sd.Problem({"a": (-3, 5)}, field={"y": [1, 2, 1]}, outputs="y", noise=noise)
    assert np.isinf(
        LogPosterior(Direct(problem._interface, problem._observations, lambda a: a))
        .fit(np.array([[-1.0], [1.0]]))
        .log_likelihood
    ).tolist() == [
        True,
        False,
    ]
    draws = sd.Campaign(problem, lambda a: a, seed=0).run(20).posterior.sample(2000, seed=0).a
    exact = sd.calibrate(problem, lambda a: a, seed=0).posterior.sample(2000, seed=0).a
    assert draws.min() > 0
    assert stats.ks_2samp(draws, exact).statistic < 0.08


@pytest.mark.parametrize("noise", [sd.LogNormal(0.05, correlation=0.5), sd.Normal(0.1, correlation=0.5)], ids=repr)
def test_correlated_rows_are_cross_validated_as_by_refitting_without_them(noise):
    problem, z = posed(UNEVEN[::10], noise)
    t, scale = UNEVEN[::10], np.log if noise.transform else np.asarray
    found = sd.calibrate(problem, model, seed=0).cross_validate().predictions
    grid, others = np.linspace(0.4, 0.6, 401), np.arange(13) != 5
    covariance, curves = noise.sd**2 * np.exp(-np.abs(t[:, None] - t) / 0.5), scale(model(t, grid[:, None]))
    rest, gaps = covariance[others][:, others], (scale(z) - curves)[:, others]
    weights = stats.multivariate_normal(cov=rest).pdf(gaps)
    mean = (curves[:, 5] + gaps @ np.linalg.solve(rest, covariance[5, others])) @ weights / weights.sum()
    assert scale(found["mean"][5]) == pytest.approx(mean, abs=0.12 * noise.sd)
