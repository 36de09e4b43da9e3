import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from scipy.spatial.distance import cdist
from scipy.stats import qmc

import seqdesign as sd
from seqdesign.analysis.diagnostics import pivoted_cholesky

X = qmc.LatinHypercube(2, rng=0).random(30)
NEW = qmc.LatinHypercube(2, rng=1).random(25)


def process(x, seed, length=0.3):
    """A draw from a Matérn-5/2 process."""
    r = 5**0.5 * cdist(x, x) / length
    return np.linalg.cholesky((1 + r + r**2 / 3) * np.exp(-r) + 1e-12 * np.eye(len(x))) @ np.random.default_rng(
        seed
    ).normal(size=len(x))


@pytest.fixture(scope="module")
def emulator():
    return sd.Emulator.fit(X, process(X, 0), kernel="matern52", mean="linear", seed=0)


def test_the_diagnostics_are_the_dense_formulas(emulator):
    y, covariance = emulator.sample(NEW, seed=0)[0], emulator.covariance(NEW)
    found, error = sd.validate(emulator, NEW, y), y - emulator.predict(NEW).mean
    assert found.mahalanobis == pytest.approx(error @ np.linalg.solve(covariance, error), rel=1e-6)
    np.testing.assert_allclose(found.errors["standardised"], error / np.sqrt(covariance.diagonal()), rtol=1e-6)
    factor, order, *_ = linalg.lapack.dpstrf(covariance, lower=1)
    np.testing.assert_allclose(
        found.errors.sort_values("pivot")["pivoted"],
        linalg.solve_triangular(factor, error[order - 1], lower=True),
        atol=1e-5,
    )
    reference = stats.f(25, 27, scale=25 * 25 / 27)
    assert reference.var() == pytest.approx(2 * 25 * (25 + 27 - 2) / (27 - 4))
    assert found.tests[["lower", "upper"]].iloc[0].tolist() == pytest.approx(reference.ppf([0.005, 0.995]))


def test_pivoting_goes_on_past_a_singular_matrix():
    order, factor = pivoted_cholesky(np.array([[1.0, 2, 0], [2, 4, 0], [0, 0, 2]]), 1e-8)
    assert order.tolist() == [1, 2, 0]
    np.testing.assert_allclose(factor.diagonal(), [2, 2**0.5, 1e-4])


def test_on_its_own_draws_it_rejects_at_the_nominal_rate(emulator):
    found = [sd.validate(emulator, NEW, y, significance=0.1) for y in emulator.sample(NEW, 500, seed=0)]
    assert stats.kstest([one.p_value for one in found], "uniform").pvalue > 0.001
    for finding in "over-confident", "under-confident":
        assert np.mean([one.tests["finding"][0] == finding for one in found]) == pytest.approx(0.05, abs=0.03)
    assert np.mean([not one.valid for one in found]) == pytest.approx(0.1, abs=0.04)


@pytest.mark.parametrize(
    ("factor", "words"), [(10, "under-confident.*too large throughout"), (0.1, "over-confident.*too small throughout")]
)
def test_a_scaled_variance_is_caught_and_described(emulator, factor, words):
    mean = emulator.predict(NEW).mean
    advice = pd.Series(
        [sd.validate(emulator, NEW, mean + (y - mean) / factor**0.5).advice for y in emulator.sample(NEW, 40, seed=1)]
    )
    assert advice.str.contains(words).mean() > 0.85


def test_lengths_that_are_too_long_are_described():
    emulator = sd.Emulator.fit(X, process(X, 0), kernel="matern52", seed=0)
    x = sd.validation_design(emulator, 45).to_numpy()
    jitter = 0.05 * np.random.default_rng(0).normal(size=45)
    assert "lengths are too long" in sd.validate(emulator, x, emulator.sample(x, seed=0)[0] + jitter).advice


@pytest.mark.parametrize("held_out", [True, False])
@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.slow
def test_a_step_is_a_local_failure_and_is_found(dimension, held_out):
    def step(x):
        return (x[:, 0] > 0.43) + 0.3 * x[:, -1]

    outcomes = []
    for seed in range(6 if held_out else 3):
        x, new = (qmc.LatinHypercube(dimension, rng=s).random(n) for s, n in ((seed, 20 * dimension), (seed + 50, 40)))
        found = sd.validate(sd.Emulator.fit(x, step(x), seed=seed), *((new, step(new)) if held_out else ()))
        outcomes.append((found.valid, found.advice.startswith("Local failure")))
        if outcomes[-1][1]:
            assert float(found.advice.split("x0 = ")[1].split()[0].rstrip(",")) == pytest.approx(0.43, abs=0.15)
    valid, local = np.mean(outcomes, 0)
    assert valid == 0
    assert local >= 5 / 6


def test_folds_mostly_pass_a_right_emulator():
    x = qmc.LatinHypercube(2, rng=0).random(60)
    found = [sd.validate(sd.Emulator.fit(x, process(x, seed), kernel="matern52", seed=0)) for seed in range(12)]
    assert sum(one.valid for one in found) >= 10
    assert len({round(one.mahalanobis, 3) for one in found}) == 12
    assert np.std(np.concatenate([one.left_out["standardised"] for one in found])) == pytest.approx(1, abs=0.15)


def test_an_exact_emulator_is_valid():
    for y in X.sum(1), np.full(30, 2.0):
        emulator = sd.Emulator.fit(X, y, kernel="rbf", mean="linear", seed=0)
        assert sd.validate(emulator).valid
    assert not sd.validate(emulator, NEW, 2 + 0.01 * NEW[:, 0]).valid


def test_the_whole_procedure_on_a_curve():
    def curves(x):
        return np.sin(np.outer(5 * x[:, 0], np.linspace(0, 1, 12)) + 2 * x[:, 1:])

    emulator = sd.Emulator.fit(X[:12], curves(X[:12]), seed=0)
    design = sd.validation_design(emulator, 15)
    assert list(design) == ["x0", "x1"]
    assert ((design >= X[:12].min(0)) & (design <= X[:12].max(0))).all(axis=None)
    found = sd.validate(emulator, design, curves(design.to_numpy()))
    assert found.errors.query("component == 1")["distance"][10:].median() < found.errors["distance"][:10].median()
    before, after = (
        sd.validate(one, NEW, curves(NEW)).accuracy["error"].item() for one in (emulator, found.rebuild(0))
    )
    assert before == pytest.approx(np.sqrt(np.mean((emulator.predict(NEW).mean - curves(NEW)) ** 2)))
    assert after < before / 2


def test_training_runs_cannot_validate(emulator):
    y = process(X, 0)
    with pytest.raises(sd.InputError, match="passes through its training runs"):
        sd.validate(emulator, X, y)
    fresh = emulator.sample(NEW, seed=0)[0]
    mixed = sd.validate(emulator, np.vstack([X[:3], NEW, NEW[:1], [[np.nan, 0]]]), [*y[:3], *fresh, fresh[0], 1])
    assert mixed.mahalanobis == pytest.approx(sd.validate(emulator, NEW, fresh).mahalanobis)
    assert "4 runs" in mixed.advice
    assert "1 row with missing values" in mixed.advice
    with pytest.raises(sd.InputError, match="folds take at least 6"):
        sd.validate(sd.Emulator.fit(X[:5], y[:5], seed=0))
