"""Mixing, and what the measurements cannot tell."""

import arviz
import numpy as np
import pytest
from scipy import signal, stats

import seqdesign as sd
from seqdesign.sampling.mixing import effective_size, r_hat

X = np.linspace(1, 2, 6)


def calibrated(simulator, parameters, z=2 * X, runs=None, sampler="smc", **stated):
    problem = sd.Problem(parameters, field={"x": X, "y": z}, inputs=["x"], outputs=["y"], **{"noise": 0.05} | stated)
    return sd.calibrate(problem, simulator, runs=runs, seed=0, draws=1000, sampler=sampler)


@pytest.mark.parametrize("shift", [0, 1])
def test_r_hat_and_the_effective_size_are_arvizs(shift):
    chains = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(4, 2000)))
    chains[0] += shift
    assert r_hat(chains[..., None])[0] == pytest.approx(arviz.rhat(chains), abs=1e-6)
    assert effective_size(chains[..., None])[0] == pytest.approx(arviz.ess(chains), rel=0.05)


def test_metropolis_says_when_its_chains_are_stuck_in_different_modes():
    stuck = calibrated(lambda x, a: a * a * x, {"a": (-3, 3)}, sampler="metropolis", curve=["x"])
    assert stuck.posterior.diagnostics.r_hat["a"] > 1.1
    assert "has not mixed (R-hat" in stuck.warnings[-1]


@pytest.mark.parametrize(("sampler", "chains"), [("smc", 1), ("metropolis", 16)])
def test_the_posterior_converts_to_arviz(sampler, chains, monkeypatch):
    z = 2 * X + [0.1, -0.1, 0, 0.05, -0.05, 0]
    calibration = calibrated(lambda x, a: a * x, {"a": (0, 5)}, z, sampler=sampler, noise=None, curve=["x"])
    posterior = calibration.posterior.to_arviz().posterior
    assert set(posterior) == set(calibration.posterior.diagnostics.index) == {"a", "noise_y"}
    assert posterior.sizes["chain"] == chains
    assert float(posterior["a"].median()) == pytest.approx(calibration.estimate["a"])
    assert calibration.posterior.diagnostics.ess.min() > 250

    # ArviZ 1 takes the groups as one mapping. It needs a later Python, so its signature stands in for it.
    monkeypatch.setattr(arviz, "__version__", "1.0.0")
    monkeypatch.setattr(arviz, "from_dict", lambda data: data)
    np.testing.assert_array_equal(calibration.posterior.to_arviz()["posterior"]["a"], posterior["a"])


@pytest.mark.parametrize(
    ("simulator", "expected"),
    [
        (lambda x, a, b, c: a * x + (b - 1) * x**3 + (c - 2) * np.sin(9 * x), []),
        (lambda x, a, b, c: a * x + (b - 2) * np.sin(9 * x), ['"c" is not identified']),
        (lambda x, a, b, c: a * b * x + (c - 2) * np.sin(9 * x), ['"a" is confounded with "b":']),
        (lambda x, a, b, c: (a + b + c) / 3 * x, ['"a" is confounded with "b" and "c":']),
    ],
)
def test_vague_parameters_are_explained(simulator, expected):
    warnings = calibrated(simulator, dict.fromkeys("abc", (0.5, 4)), curve=["x"]).warnings
    found = [warning for warning in warnings if "identified" in warning or "confounded" in warning]
    assert len(found) == len(expected)
    assert all(warning.startswith(start) for warning, start in zip(found, expected, strict=True))


def test_noise_that_cannot_be_inferred_is_said_to_be():
    z = 2 * X + [0.1, -0.1, 0, 0.05, -0.05, 0]
    warnings = calibrated(lambda x, a: a * x, {"a": (0, 5)}, z, noise=None, discrepancy=True, curve=["x"]).warnings
    assert any(warning.startswith("Without replicates") for warning in warnings)
    for z, part in ([1.0], "too few measurements"), ([1.0] * 5, "are identical"):
        problem = sd.Problem({"a": (0, 5)}, field={"y": z}, outputs=["y"])
        assert any(part in warning for warning in sd.calibrate(problem, lambda a: a, seed=0, draws=400).warnings)


def test_runs_that_do_not_reach_the_field_or_the_posterior_are_warned_of():
    x, a = np.random.default_rng(0).uniform([1, 0], [1.5, 1], (20, 2)).T
    text = " ".join(calibrated(None, {"a": (0, 5)}, runs={"x": x, "a": a, "y": a * x}).warnings)
    assert 'The field data of "x" (1 to 2) goes outside the range of the runs' in text
    assert 'The posterior of "a"' in text


@pytest.mark.parametrize(
    ("bend", "jitter", "stated", "part"),
    [
        (0, 0.02, {}, None),
        (2, 0.02, {}, "follow a pattern"),
        (0, 0.0, {}, "seem to have no noise"),
        (0, 0.1, {"noise": stats.halfnorm(scale=0.001)}, 'noise of "y", 0.0'),
        (2, 0.02, {"noise": 0.02, "discrepancy": sd.Discrepancy(stats.uniform(0, 0.005))}, "discrepancy's sd"),
    ],
)
def test_what_inferred_errors_would_hide_is_warned_of(bend, jitter, stated, part):
    x = np.linspace(0, 1, 30)
    field = {"x": x, "y": np.random.default_rng(1).normal(1 + 2 * x + bend * x**2, jitter)}
    problem = sd.Problem(dict.fromkeys("ab", (-5, 5)), field=field, inputs=["x"], outputs=["y"], curve=["x"], **stated)
    warnings = sd.calibrate(problem, lambda x, a, b: a + b * x, seed=0, draws=1000).warnings
    assert part in warnings[-1] if part else warnings == []


def test_prediction_on_a_coarse_grid_is_warned_of():
    calibration = calibrated(lambda x, a: a * x**4, {"a": (0, 5)}, X**4, noise=0.001, curve=["x"])
    assert calibration.predict(X)["mean"].to_numpy() == pytest.approx(X**4, abs=0.01)
    with pytest.warns(sd.ExtrapolationWarning, match=r"as large as 0\.07"):
        calibration.predict([1.1])


def test_whole_numbers_that_label_categories_reach_the_simulator_as_integers(tmp_path):
    (tmp_path / "field.csv").write_text("gauge,y\n1,2\n2,6\n")
    problem = sd.Problem(
        {"a": (0, 5)}, field=tmp_path / "field.csv", inputs=["gauge"], outputs=["y"], noise=0.1, categories=["gauge"]
    )
    assert sd.calibrate(problem, lambda gauge, a: a * [0, 1, 3][gauge], seed=0, draws=400).estimate[
        "a"
    ] == pytest.approx(2, abs=0.02)
