import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.stats import qmc

import seqdesign as sd

X = qmc.LatinHypercube(2, rng=0).random(22) * [8, 80] - [4, 30]
CENTRE, COVARIANCE = np.array([0.3, 8.0]), np.array([[0.6, 0], [0, 70.0]])
CORRELATED = COVARIANCE + np.array([[0, 4.0], [4, 0]])
UNIT = {"x0": (0, 1), "x1": (0, 1)}
SQUARE = qmc.LatinHypercube(2, rng=0).random(30)


def rough(x):
    return np.sin(1.3 * x[:, 0]) * np.cos(x[:, 1] / 15) + x[:, 1] / 40


def by_quadrature(emulator, x, weights):
    """The three figures from the emulator's own predictions at the nodes of a rule."""
    found, of_mean = emulator.predict(x), weights @ emulator.covariance(x, noise=False) @ weights
    mean = weights @ found.mean
    return mean, of_mean, weights @ ((found.mean - mean) ** 2 + found.variance) - of_mean


def hermite(covariance, size=40):
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    x = CENTRE + np.array(list(itertools.product(nodes, nodes))) @ np.linalg.cholesky(covariance).T
    return x, np.outer(weights, weights).ravel() / weights.sum() ** 2


def figures(found):
    return found.mean, found.variance_of_mean, found.variance


@pytest.mark.parametrize("covariance", [COVARIANCE, CORRELATED])
@pytest.mark.parametrize("mean", ["constant", "linear", lambda x: np.c_[np.cos(x[:, 0]), x[:, 0] * x[:, 1]]])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_the_closed_forms_match_quadrature(covariance, mean, noise):
    y = rough(X) + noise * np.random.default_rng(0).normal(size=len(X))
    emulator = sd.Emulator.fit(X, y, kernel="rbf", mean=mean, stochastic=bool(noise), seed=0)
    inputs = {"x1": stats.norm(8, 70**0.5), "x0": stats.norm(0.3, 0.6**0.5)}
    found = sd.uncertainty(
        emulator, inputs if covariance is COVARIANCE else stats.multivariate_normal(CENTRE, covariance)
    )
    assert found.method == "closed form"
    np.testing.assert_allclose(figures(found), by_quadrature(emulator, *hermite(covariance)), rtol=1e-6)


def test_a_nearly_singular_emulator_keeps_its_digits():
    x = qmc.LatinHypercube(2, rng=0).random(60) * [8, 80] - [4, 30]
    emulator = sd.Emulator.fit(x, x[:, 0] ** 2 + x[:, 0] * x[:, 1] / 20, kernel="rbf", seed=0)
    found = sd.uncertainty(emulator, {("x0", "x1"): stats.multivariate_normal(CENTRE, CORRELATED)})
    assert "quadrature" in found.method
    np.testing.assert_allclose(figures(found)[::2], by_quadrature(emulator, *hermite(CORRELATED))[::2], rtol=1e-6)


def test_an_input_may_be_held_fixed():
    emulator = sd.Emulator.fit(X, rough(X), kernel="rbf", seed=0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    expected = by_quadrature(emulator, np.c_[nodes, np.full(60, 5.0)], weights / weights.sum())
    np.testing.assert_allclose(figures(sd.uncertainty(emulator, {"x0": stats.norm(), "x1": 5})), expected, rtol=1e-6)
    assert sd.uncertainty(emulator, {"x0": 1, "x1": 5}).mean == pytest.approx(emulator.predict([1, 5]).mean[0])


@pytest.mark.parametrize("options", [{"kernel": "matern32"}, {"log": True}, {"kernel": "rbf", "method": "bayes"}])
@pytest.mark.slow
def test_other_kernels_and_distributions_match_quadrature_to_monte_carlo_error(options):
    emulator = sd.Emulator.fit(X, rough(X) + 3, seed=0, **options)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    x, density = np.array(list(itertools.product(3 * nodes, 10 + 30 * nodes))), stats.beta(2, 3, -3, 6)
    expected = by_quadrature(emulator, x, np.outer(weights * density.pdf(3 * nodes) * 3, weights / 2).ravel())
    found = sd.uncertainty(emulator, {"x0": density, "x1": (-20, 40)})
    assert found.mean == pytest.approx(expected[0], abs=0.02 * expected[1] ** 0.5)
    np.testing.assert_allclose(figures(found)[1:], expected[1:], rtol=0.05)


def test_quantiles_and_exceedance_hold_the_exact_ones():
    found = sd.uncertainty(sd.Emulator.fit(SQUARE, SQUARE.sum(1), seed=0), UNIT)
    triangle, levels = stats.triang(0.5, 0, 2), [0.01, 0.3, 0.9]
    for table, exact in (
        (found.quantile(levels), triangle.ppf(levels)),
        (found.exceedance([0.5, 1.8]), triangle.sf([0.5, 1.8])),
    ):
        assert (np.abs(table["estimate"] - exact) < 4 * table["sd"]).all()
        assert table["sd"].max() < 2e-3
    never = found.exceedance(5).iloc[0]
    assert never["estimate"] == 0 < never["upper"] < 1e-3


def test_a_vague_emulator_widens_the_quantiles_as_its_own_draws_do():
    x = np.linspace(0, 1, 7)
    emulator = sd.Emulator.fit(x, np.sin(9 * x), kernel="matern52", seed=0)
    exact = np.quantile(emulator.sample((np.arange(400) + 0.5) / 400, 4000, seed=0), 0.8, axis=1)
    row = sd.uncertainty(emulator, {"x0": (0, 1)}).quantile(0.8).iloc[0]
    np.testing.assert_allclose(
        row[["lower", "estimate", "upper"]], np.quantile(exact, [0.05, 0.5, 0.95]), atol=0.5 * exact.std()
    )


@pytest.mark.slow
def test_curves_several_outputs_and_draws():
    t = np.linspace(0, 1, 9)
    emulator = sd.Emulator.fit(SQUARE, {"y": SQUARE[:, :1] * t, "w": np.exp(3 * SQUARE[:, 1:] * t)}, seed=0)
    draws = pd.DataFrame({"x0": np.random.default_rng(0).beta(2, 5, 500), "other": 1.0})
    found = sd.uncertainty(emulator, [draws, {"x1": (0, 1)}])
    np.testing.assert_allclose(found.mean["y"], draws.x0.mean() * t, atol=1e-3)
    np.testing.assert_allclose(found.variance["y"], draws.x0.var(ddof=0) * t**2, atol=1e-4)
    np.testing.assert_allclose(found.mean["w"][1:], np.expm1(3 * t[1:]) / (3 * t[1:]), rtol=1e-3)
    np.testing.assert_allclose(found.quantile(0.5).loc["w", "estimate"], np.exp(1.5 * t), rtol=0.01)
    assert "w at position = 8" in found.summary()


def test_a_distribution_far_outside_the_runs_is_warned_of():
    emulator = sd.Emulator.fit(
        SQUARE, np.exp(3 * SQUARE[:, 0]) + np.sin(5 * SQUARE[:, 1]), kernel="rbf", log=True, seed=0
    )
    with pytest.warns(sd.ExtrapolationWarning, match='"x0" lies well outside'):
        found = sd.uncertainty(emulator, UNIT | {"x0": stats.norm(0, 1000)})
    assert np.isfinite([*figures(found), *found.quantile().to_numpy().ravel()]).all()


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"x0": (0, 1)}, 'says nothing of "x1"'),
        (UNIT | {"x2": 1}, 'inputs names "x2"'),
        ([UNIT, {"x0": 1}], '"x0" twice'),
        (UNIT | {"x0": (1, 0)}, "reversed"),
        (stats.multivariate_normal(np.zeros(3)), "of 2 numbers"),
        (3, "inputs is a int"),
        (pd.DataFrame(SQUARE[:5], columns=["x0", "x1"]), "too few distinct draws"),
    ],
)
def test_mistakes_are_named(inputs, message):
    with pytest.raises(sd.InputError, match=message):
        sd.uncertainty(sd.Emulator.fit(SQUARE[:8], SQUARE[:8].sum(1), kernel="rbf", seed=0), inputs)
