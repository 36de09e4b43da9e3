"""Prediction, cross-validation and history matching on a line with a Gaussian prior, where all is Gaussian."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seqdesign as sd
from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.calibration.prediction import predictive
from seqdesign.calibration.questions import Question

X = np.array([0.1, 0.1, 0.4, 0.7, 0.7, 1.0])
Z = np.array([0.3, 0.1, 1.1, 1.2, 1.5, 2.4])
NEW = np.array([0.2, 0.55, 1.0])


def model(a, b):
    return 4 * np.outer(a, b)


def bias(a, b):
    r = 5**0.5 * np.abs(a[:, None] - b) / 0.4
    return 0.3**2 * (1 + r + r**2 / 3) * np.exp(-r)


def reality(a, b):
    return model(a, b) + bias(a, b)


def given(kernel, at, rows=slice(None)):
    """The mean and covariance of a Gaussian process at `at`, given the measurements."""
    x, z = X[rows], Z[rows]
    weights = np.linalg.solve(reality(x, x) + 0.15**2 * np.eye(len(x)), kernel(x, at))
    return weights.T @ z, kernel(at, at) - weights.T @ kernel(x, at)


def line(**changes):
    stated = {"inputs": ["x"], "outputs": ["y"], "noise": 0.15, "discrepancy": sd.Discrepancy(0.3, 0.4)}
    return sd.Problem({"a": stats.norm(0, 2)}, **{"field": {"x": X, "y": Z}} | stated | changes)


@pytest.fixture(scope="module", params=["point", "curve", "point runs", "curve runs", "own grid runs", "joint runs"])
def calibration(request):
    kind = request.param
    problem = line(curve=["x"] if "curve" in kind else {"x": [0, 0.3, 1.2]} if "grid" in kind else [])
    if "runs" not in kind:
        return sd.calibrate(problem, lambda x, a: a * x, seed=0)
    x = problem._interface.grid.rows[:, 0] if problem.curve else np.linspace(0, 1.1, 5)
    runs = pd.DataFrame([(at, a, a * at) for a in np.linspace(-1, 5, 6) for at in x], columns=["x", "a", "y"])
    return sd.calibrate(problem, runs=runs, seed=0, method="joint" if "joint" in kind else "bayes")


@pytest.mark.parametrize(
    ("of", "kernel"), [("reality", reality), ("measurement", reality), ("model", model), ("discrepancy", bias)]
)
def test_predictions(calibration, of, kernel):
    mean, covariance = given(kernel, NEW)
    covariance = covariance + (of == "measurement") * 0.15**2 * np.eye(3)
    sd_ = np.sqrt(covariance.diagonal())
    found = calibration.predict(pd.DataFrame({"x": NEW}, index=list("abc")), of=of, level=0.8)
    assert list(found.index) == list("abc")
    expected = np.column_stack([mean, sd_, mean - 1.2816 * sd_, mean + 1.2816 * sd_])
    # Three standard errors of a 10% quantile, from 1,000 particles.
    np.testing.assert_allclose((found - expected) / sd_[:, None], 0, atol=0.17)
    draws = calibration.predict_draws(NEW, 3000, of=of, seed=0)
    np.testing.assert_allclose((draws.cov() - covariance) / np.outer(sd_, sd_), 0, atol=0.12)


def test_tolerance_bounds_hold_reality_as_often_as_they_say(calibration):
    mean, covariance = given(reality, NEW)
    truth = stats.norm(mean, np.sqrt(covariance.diagonal()))
    for around, of in ("corrected", "reality"), ("model", "model"):
        centre, tolerance = calibration.tolerance(NEW, around=around).to_numpy().T
        np.testing.assert_allclose(centre, calibration.predict(NEW, of=of)["mean"])
        np.testing.assert_allclose(truth.cdf(centre + tolerance) - truth.cdf(centre - tolerance), 0.9, atol=0.01)


@pytest.mark.parametrize(("folds", "fold_of"), [("row", np.arange(6)), ("setting", np.array([0, 0, 1, 2, 2, 3]))])
def test_cross_validation(calibration, folds, fold_of):
    found = calibration.cross_validate(folds)
    moments = [given(reality, X[[i]], fold_of != fold_of[i]) for i in range(6)]
    mean, variance = np.array([(m[0], c[0, 0] + 0.15**2) for m, c in moments]).T
    np.testing.assert_allclose(found.predictions["mean"], mean, atol=0.03)
    assert found.score == pytest.approx(np.mean(-((Z - mean) ** 2) / variance - np.log(variance)), abs=0.1)
    assert found.coverage == np.mean(np.abs(Z - mean) < 1.645 * np.sqrt(variance))
    slopes = [given(model, np.ones(1), fold_of != k)[0][0] for k in range(fold_of.max() + 1)]
    np.testing.assert_allclose(found.estimates["a"], slopes, atol=0.06)


def test_only_the_conditional_likelihood_lets_the_measurements_correct_the_emulator(surrogate, dense):
    field, theta = surrogate.observations.field, np.array([1.1, 0.2])
    measured = field.outputs["y"]
    n = len(measured.mean)
    mean, v = (moment[(slice(n),) * moment.ndim] for moment in dense(surrogate, theta))
    gain = np.linalg.solve(v + np.diag(measured.variance), v).T
    question = Question("y", "reality", field.locations("y"), np.zeros(n))
    found = predictive(LogPosterior(surrogate), theta[None], question)
    np.testing.assert_allclose([found.mean, found.sd**2], [mean, v.diagonal()], rtol=1e-3)
    found = predictive(LogPosterior(surrogate, conditional=True), theta[None], question)
    np.testing.assert_allclose(found.mean, mean + gain @ (measured.mean - mean), rtol=1e-5)
    np.testing.assert_allclose(found.sd**2, (v - gain @ v).diagonal(), rtol=1e-3)


def test_a_fold_that_moves_the_posterior_far_is_sampled_afresh():
    z = np.array([0.0, 0.1, -0.1, 3.0])
    problem = sd.Problem({"a": (-5, 5)}, field={"y": z}, outputs=["y"], noise=0.1)
    found = sd.calibrate(problem, lambda a: a, seed=0).cross_validate()
    np.testing.assert_allclose(found.estimates["a"], (z.sum() - z) / 3, atol=0.015)
    np.testing.assert_allclose(found.predictions["sd"], 0.1 * np.sqrt(4 / 3), rtol=0.05)


def test_history_matching_leaves_the_interval_worked_by_hand():
    """|z − ax| ≤ 3√(0.3² + 0.4²) = 1.5 at x = 1 (z = 2) and x = 2 (z = 6) leaves 2.25 ≤ a ≤ 3.5."""
    stated = {"inputs": ["x"], "outputs": ["y"], "noise": 0.4, "discrepancy": sd.Discrepancy(0.3, 1)}
    problem = sd.Problem({"a": (0, 100)}, field={"x": [1, 2], "y": [2, 6]}, **stated)
    calibration = sd.calibrate(problem, lambda x, a: a * x, seed=0, draws=500)
    np.testing.assert_allclose(calibration.implausibility({"a": [2, 4]}), [4, 4])
    match = calibration.history_match()
    assert match.cutoff == 3
    assert match.share == pytest.approx(0.0125, rel=0.2)
    assert stats.kstest(match.draws["a"], stats.uniform(2.25, 1.25).cdf).statistic < 0.06
    nothing = calibration.history_match(cutoff=1)
    assert nothing.share == 0
    assert nothing.draws.empty


def test_a_vague_emulator_rules_out_less():
    problem, at = line(discrepancy=False), {"a": [0.0]}
    runs = {"x": [0.1, 1, 0.5, 0.8], "a": [2, 2.2, 1.9, 2.4], "y": [0.2, 2.2, 0.95, 1.92]}
    emulated, exact = sd.calibrate(problem, runs=runs, seed=0), sd.calibrate(problem, lambda x, a: a * x, seed=0)
    assert emulated.implausibility(at)[0] < exact.implausibility(at)[0] == pytest.approx(2.4 / 0.15)


def test_far_from_the_data_there_is_a_warning_and_beyond_a_grid_a_refusal():
    with pytest.warns(sd.ExtrapolationWarning, match="x = 3 is far outside"):
        sd.calibrate(line(), lambda x, a: a * x, seed=0, draws=200).predict([3.0])
    curve = sd.calibrate(line(curve=["x"]), lambda x, a: a * x, seed=0, draws=200)
    for call, message in [
        (lambda: curve.predict([1.01]), "does not reach x = 1.01"),
        (lambda: curve.predict(NEW, of="truth"), "of is 'truth'"),
        (lambda: curve.predict(NEW, level=90), "between 0 and 1"),
        (lambda: curve.predict({"t": NEW}), 'no column "x"'),
        (lambda: curve.tolerance(NEW, around="bias"), "around is 'bias'"),
        (lambda: curve.cross_validate(7), "from 2 to 6"),
        (lambda: curve.cross_validate("condition"), "only one condition"),
    ]:
        with pytest.raises(sd.InputError, match=message):
            call()


def test_a_new_measurement_has_its_own_rows_noise_and_no_inputs_need_no_x():
    problem = sd.Problem({"a": (-9, 9)}, field={"y": [1.0, 1.0], "sd": [0.3, 0.4]}, outputs=["y"], noise="sd")
    calibration = sd.calibrate(problem, lambda a: a, seed=0)
    assert calibration.predict()["sd"][0] == pytest.approx(0.24, rel=0.08)
    assert calibration.predict({"sd": [1.0]}, of="measurement")["sd"][0] == pytest.approx(np.hypot(0.24, 1), rel=0.01)
