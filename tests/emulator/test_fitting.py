"""Emulator.fit on runs as they come: noisy, with derivatives, with gaps and repeats."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import seqdesign as sd
from experiments import derivatives

X = pd.DataFrame(qmc.LatinHypercube(2, rng=0).random(20), columns=["a", "b"])
NEW = pd.DataFrame(0.1 + 0.8 * np.random.default_rng(1).random((100, 2)), columns=["a", "b"])
T = np.linspace(0, 1, 30)


def f(x):
    return np.sin(3 * x["a"]) * np.cos(2 * x["b"])


def test_derivatives_at_least_halve_the_error_in_paulos_example():
    assert derivatives.errors(5)["ratio"].median() < 0.5


@pytest.mark.parametrize("options", [{}, {"log": True}, {"kernel": "matern52", "mean": "linear"}, {"method": "bayes"}])
def test_derivatives_are_learnt_and_predicted(options):
    table, new = derivatives.runs(15, 0), derivatives.runs(40, 1)
    table.loc[3, "dy/du"] = np.nan
    emulator = sd.Emulator.fit(table, "y", seed=0, **options)
    assert emulator.inputs == ("u", "t")
    np.testing.assert_allclose(
        emulator.predict(table.dropna(), derivative="u").mean, table["dy/du"].dropna(), atol=2e-3
    )
    found, step = emulator.predict(new, derivative="t"), 1e-2
    both = pd.concat([new.assign(t=new.t + step), new.assign(t=new.t - step)])
    difference = np.c_[np.eye(40), -np.eye(40)] / (2 * step)
    np.testing.assert_allclose(found.mean, difference @ emulator.predict(both).mean, rtol=2e-3, atol=1e-3)
    variance = (difference @ emulator.covariance(both) @ difference.T).diagonal()
    if options.get("kernel"):  # where the variance is well above the nugget's, which differencing magnifies
        np.testing.assert_allclose(found.variance, variance, rtol=0.1)
    assert np.mean(np.abs(found.mean + new.u * new.y) < 4 * found.variance**0.5) > 0.8


def test_a_curves_derivatives_help_too():
    def curves(x):
        return np.sin(4 * np.outer(x.a, T) + x.b.to_numpy()[:, None])

    few, slopes = (
        X[:7],
        {"a": 4 * T * curves(X[:7] + np.array([0, np.pi / 2])), "b": curves(X[:7] + np.array([0, np.pi / 2]))},
    )
    plain, helped = (sd.Emulator.fit(few, curves(few), derivatives=d, seed=0).predict(NEW).mean for d in (None, slopes))
    assert np.std(helped - curves(NEW)) < 0.2 * np.std(plain - curves(NEW))


def test_a_stochastic_simulators_noise_is_estimated_and_can_be_left_out():
    x = pd.DataFrame(qmc.LatinHypercube(2, rng=0).random(200), columns=["a", "b"])
    emulator = sd.Emulator.fit(x, f(x) + np.random.default_rng(5).normal(0, 0.3, 200), stochastic=True, seed=0)
    assert emulator.hyperparameters()["noise"] == pytest.approx(0.3, rel=0.15)
    runs, mean = emulator.predict(NEW), emulator.predict(NEW, noise=False)
    np.testing.assert_allclose(runs.variance - mean.variance, emulator.hyperparameters()["noise"] ** 2, rtol=1e-6)
    assert 0.4 < np.sqrt(np.mean((mean.mean - f(NEW)) ** 2 / mean.variance)) < 2


def test_auto_finds_that_a_sharp_input_does_not_interact():
    def g(x):
        return np.sin(12 * x[:, 0]) + np.sin(10 * x[:, 1]) + x[:, 2]

    x, new = qmc.LatinHypercube(3, rng=0).random(50), np.random.default_rng(0).random((200, 3))
    auto, rbf = (np.std(sd.Emulator.fit(x, g(x), kernel=k, seed=0).predict(new).mean - g(new)) for k in ("auto", "rbf"))
    assert auto < rbf / 10


@pytest.mark.parametrize("gap", [0, 1e-12, 1e-6])
def test_repeats_change_little(gap):
    x = pd.concat([X, X[:6] + gap])
    once, twice = (sd.Emulator.fit(one, f(one), kernel="matern52", seed=0) for one in (X, x))
    assert np.std(twice.predict(NEW).mean - f(NEW)) < 1.5 * np.std(once.predict(NEW).mean - f(NEW))
    assert twice.warnings == (["6 repeated runs counted once."] if gap < 1e-8 else [])


def test_repeats_that_disagree_are_noise():
    x = pd.concat([X, X])
    with pytest.warns(UserWarning, match="taken to be stochastic"):
        emulator = sd.Emulator.fit(x, f(x) + np.random.default_rng(0).normal(0, 0.2, 40), seed=0)
    assert emulator.hyperparameters()["noise"] == pytest.approx(0.2, rel=0.35)


def test_rows_with_missing_values_are_dropped_and_counted(tmp_path):
    table = X.assign(y=f(X), w=X.a + X.b, broken=np.nan, words=["oops", *range(19)])
    table.loc[2, "a"], table.loc[5, "y"] = np.nan, np.inf
    table.replace(np.inf, np.nan).to_csv(tmp_path / "runs.csv", index=False)
    with pytest.warns(UserWarning, match="dropped|left out") as caught:
        emulator = sd.Emulator.fit(table, ["y", "broken", "w", "words"], seed=0)
    assert [str(one.message) for one in caught] == emulator.warnings
    assert emulator.outputs == ("y", "w")
    text = " ".join(emulator.warnings)
    for part in '2 rows of "y"', '1 row of "w"', '"broken" is left out', "'oops'":
        assert part in text
    np.testing.assert_allclose(emulator.predict(NEW).mean, np.c_[f(NEW), NEW.a + NEW.b], atol=0.02)


@pytest.mark.parametrize(
    "options", [{}, {"mean": "linear"}, {"method": "reference"}, {"method": "bayes", "kernel": "power-exponential"}]
)
def test_constants_are_explained(options):
    x = X.assign(c=7.0)
    emulator = sd.Emulator.fit(x, pd.DataFrame({"y": f(X), "flat": 0.1}), seed=0, **options)
    assert emulator.warnings[0] == '"flat" is the same in every run.'
    assert emulator.warnings[1].startswith('The input "c" is the same')
    found = emulator.predict(NEW.assign(c=7.0))
    np.testing.assert_allclose(found.mean, np.c_[f(NEW), np.full(100, 0.1)], atol=0.02)
    assert np.isfinite(found.variance).all()


def test_words_are_categories_and_it_can_be_pickled():
    x = X.assign(metal=np.resize(["tin", "iron", "lead"], 20))
    size = x.metal.map({"tin": 0.0, "iron": 1.0, "lead": 3.0})
    emulator = sd.Emulator.fit(x, x.a + size, mean=lambda x: x.a, seed=0)
    assert emulator.predict({"a": 0.5, "b": 0.5, "metal": ["lead", "tin"]}).mean == pytest.approx([3.5, 0.5], abs=0.01)
    plain = sd.Emulator.fit(x, x.a + size, seed=0)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(plain)).predict(x).mean, plain.predict(x).mean)


def test_many_runs_are_scouted_on_some():
    x = pd.DataFrame(qmc.LatinHypercube(2, rng=0).random(600), columns=["a", "b"])
    assert np.abs(sd.Emulator.fit(x, f(x), kernel="rbf", seed=0).predict(NEW).mean - f(NEW)).max() < 1e-5


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        (X[:3], f(X[:3]), {}, "3 distinct runs, and this mean needs at least 4"),
        (X[:5], f(X[:5]), {"mean": "linear"}, 'at least 6.*mean="constant"'),
        (X[:2], f(X[:2]), {"mean": "linear"}, "at least 6"),
        (X, f(X), {"mean": "quadratic"}, "mean is 'quadratic'"),
        (X, f(X), {"mean": lambda x: [1, 2]}, "a row of regressors for each"),
        (X, f(X), {"mean": lambda x: x.a * np.inf}, "not finite"),
        (X, f(X), {"log": True}, "has no log"),
        (X, f(X), {"method": "mcmc"}, "method is 'mcmc'"),
        (X, f(X), {"derivatives": {"c": f(X)}}, 'derivatives names "c"'),
        (X, f(X), {"derivatives": {"a": f(X)[:4]}}, "20 rows and derivatives has 4"),
        (X, "z", {}, 'no column "z"'),
        (X, None, {}, "y is None"),
        (X, {"y": f(X), "curve": np.ones((20, 3))}, {}, "differ in length"),
    ],
)
def test_mistakes_are_named(x, y, options, message):
    with pytest.raises(sd.InputError, match=message):
        sd.Emulator.fit(x, y, **options)


def test_slips_in_a_table_of_runs_are_caught():
    runs = X.assign(y=np.sin(3 * X.a) + X.b**2)
    with pytest.warns(UserWarning, match="misses its own runs .* derivatives' signs"):
        wrong = sd.Emulator.fit(runs.assign(**{"dy/da": -3 * np.cos(3 * X.a)}), "y", seed=0)
    assert "hardly better" in sd.validate(wrong).advice
    with pytest.raises(sd.InputError, match='Did you mean "dy/da"'):
        sd.Emulator.fit(runs.assign(**{"dy/dA": 1.0}), "y")
    with pytest.raises(sd.InputError, match="different orders"):
        sd.Emulator.fit(X, runs.y.sort_values())
