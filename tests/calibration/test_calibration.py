import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seqdesign as sd
from seqdesign.calibration.summary import estimate_rows


def direct(prior, z, noise, simulator=lambda a: a):
    return sd.calibrate(sd.Problem({"a": prior}, field={"y": z}, outputs=["y"], noise=noise), simulator, seed=0)


def test_a_linear_model_has_its_closed_form_posterior(line):
    problem, simulator, mean, covariance = line
    calibration = sd.calibrate(problem, simulator, seed=0)
    draws = calibration.posterior.sample(6000, seed=1)
    assert list(draws) == ["a", "b"]
    np.testing.assert_allclose(draws.mean(), mean, atol=0.01)
    np.testing.assert_allclose(draws.cov(), covariance, rtol=0.1)
    np.testing.assert_allclose(list(calibration.estimate.values()), mean, atol=0.01)
    assert calibration.noise == {"y": pytest.approx(0.1)}
    assert calibration.warnings == calibration.summary().warnings == []
    pd.testing.assert_frame_equal(calibration.posterior.sample(3, seed=5), calibration.posterior.sample(3, seed=5))
    assert not calibration.posterior.sample(1).equals(calibration.posterior.sample(1))


def test_so_has_an_emulator_of_its_runs(line):
    problem, simulator, mean, covariance = line
    theta = problem._observations.parameters.draw(15, np.random.default_rng(0))
    runs = pd.DataFrame(
        {"a": theta[:, 0], "b": theta[:, 1], "y": [simulator(problem._interface.grid.rows[:, 0], *t) for t in theta]}
    )
    calibration = sd.calibrate(problem, runs=runs, seed=0)
    np.testing.assert_allclose(calibration.posterior.sample(4000, seed=0).cov(), covariance, rtol=0.12)
    np.testing.assert_allclose(list(calibration.estimate.values()), mean, atol=0.015)
    assert "emulator of 15 runs" in calibration.summary()
    assert "emulator is unsure" in sd.calibrate(problem, runs=runs[:3], seed=0).warnings[-1]


@pytest.mark.parametrize(
    ("prior", "simulator", "posterior"),
    [
        (stats.norm(0, 1), lambda a: a, stats.norm(1.2, 0.2**0.5)),
        (stats.lognorm(1), lambda a: np.log(a), stats.lognorm(0.2**0.5, scale=np.exp(1.2))),
        (stats.expon(), lambda a: a, stats.truncnorm(-2.5, np.inf, 1.25, 0.5)),
    ],
)
def test_scipy_priors_give_their_conjugate_posteriors(prior, simulator, posterior):
    draws = direct(prior, [1.5], 0.5, simulator).posterior.sample(4000, seed=0)["a"]
    assert stats.kstest(draws, posterior.cdf).statistic < 1.95 / np.sqrt(2000)


def test_two_needles_are_both_found_with_their_weights():
    """a² + b² and ab have four exact solutions; the prior holds two, each a millionth of its area."""
    field = {"sum": [5.0], "product": [2.0]}
    problem = sd.Problem({"a": (0, 3), "b": (0, 3)}, field=field, outputs=["sum", "product"], noise=2e-3)
    draws = sd.calibrate(problem, lambda a, b: {"sum": a * a + b * b, "product": a * b}, seed=0).posterior.sample(
        2000, seed=0
    )
    assert (draws.a > draws.b).mean() == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize(
    ("prior", "z", "simulator", "expected"),
    [
        ((0, 1), [1.02], lambda a: a, ['"a" presses on its upper prior bound, 1']),
        (stats.halfnorm(), [-0.05], lambda a: a, ['"a" presses on its lower prior bound, 0']),
        (stats.norm(0, 1), [5.0], lambda a: a, ["far in the upper tail"]),
        ((0, 1), [0.5], lambda a: 0.5, ['"a" is not identified']),
        ((0, 100), [2.65], lambda a: min(a, 3), []),
        ((-3, 4), [2.25], lambda a: a * a, ['2 separate modes, which differ in "a"']),
        ((0, 1), [0.7], lambda a: a, []),
        ((0, 1e4), [0.7], lambda a: a, []),
        ((-9, 9), [-0.5, 0.5, -0.5, 0.5], lambda a: a, ['misses the measurements of "y" by 5 times']),
        ((0, 1), [0.7], lambda a: a if a > 0.25 else np.nan, ["NaN or infinity over about"]),
    ],
)
def test_warnings_come_when_they_should_and_only_then(prior, z, simulator, expected):
    calibration = direct(prior, z, 0.1, simulator)
    assert len(calibration.warnings) == len(expected)
    for warning, part in zip(calibration.warnings, expected, strict=True):
        assert part in warning
        assert " ".join(calibration.summary().split()).endswith(warning)


@pytest.mark.parametrize(
    ("centre", "sd_", "row"),
    [
        (8.1512, 0.213, "8.15 0.21 7.80 to 8.50"),
        (5.5016e-7, 7.3e-9, "5.502e-07 7.3e-09 5.382e-07 to 5.622e-07"),
        (123456.0, 2100.0, "123500 2100 120000 to 126900"),
    ],
)
def test_the_table_shows_as_many_digits_as_are_known(centre, sd_, row):
    draws = stats.norm(centre, sd_).ppf(np.linspace(0, 1, 20_001)[1:-1])
    assert " ".join(estimate_rows([("g", centre, draws)])[1]) == f"g {row}"


def test_a_coarse_grid_is_warned_of():
    def warnings(points):
        stated = {"inputs": ["t"], "outputs": ["y"], "noise": 0.01, "curve": {"t": np.linspace(0, 6, points)}}
        problem = sd.Problem({"k": (0, 1)}, field={"t": [0.5], "y": [0.78]}, **stated)
        return sd.calibrate(problem, lambda t, k: np.exp(-k * t), seed=0).warnings

    assert "Use a finer grid" in warnings(7)[0]
    assert warnings(50) == []


def test_mistakes_are_named(line):
    problem, simulator, *_ = line
    for call, message in [
        (lambda: sd.calibrate(problem), "either a simulator"),
        (lambda: sd.calibrate(simulator, problem), "should be the Problem"),
        (lambda: sd.calibrate(problem, simulator, method="guess"), "method is 'guess'"),
        (lambda: sd.calibrate(problem, simulator, seed=-1), "seed is -1"),
        (lambda: sd.calibrate(problem, lambda x, a, b: x * np.nan), "likelihood is zero"),
        (lambda: direct((0, 1), [0.5], 1).posterior.sample(0), "number of draws is 0"),
    ]:
        with pytest.raises(sd.InputError, match=message):
            call()
