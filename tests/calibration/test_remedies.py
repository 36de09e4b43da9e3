import numpy as np
import pytest
from scipy import signal, stats

import seqdesign as sd
from seqdesign.calibration.residuals import quantile_residuals

T = np.linspace(0, 6, 120)
TRUE = 80 * np.exp(-0.5 * T)


def calibrated(z, noise):
    problem = sd.Problem({"a": (30, 150)}, field={"t": T, "y": z}, inputs="t", outputs="y", curve="t", noise=noise)
    return sd.calibrate(problem, lambda t, a: a * np.exp(-0.5 * t), seed=0, draws=600)


def errors():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    ("z", "stated", "advice", "mended"),
    [
        (
            TRUE + signal.lfilter([1], [1, -0.8], errors().normal(size=120)),
            None,
            "Normal(correlation=True)",
            sd.Normal(correlation=True),
        ),
        (TRUE * errors().lognormal(0, 0.1, 120), None, "LogNormal()", sd.LogNormal()),
        (TRUE + errors().standard_t(2, 120), None, "StudentT()", sd.StudentT(dof=True)),
        (errors().negative_binomial(5, 5 / (5 + TRUE)), sd.Poisson(), "NegativeBinomial()", sd.NegativeBinomial()),
        (TRUE + errors().normal(size=120), sd.LogNormal(), "Normal(relative=True)", sd.Normal(relative=True)),
    ],
    ids=["correlation", "relative", "tails", "dispersion", "absolute"],
)
def test_the_summary_suggests_the_remedy_and_the_remedy_works(z, stated, advice, mended):
    assert [advice in warning for warning in calibrated(z, stated).warnings] == [True]
    result = calibrated(z, mended)
    assert result.warnings == []
    assert stats.kstest(quantile_residuals(result._target, result._best, "y")[1], "norm").pvalue > 0.01


def test_the_settings_come_with_their_draws():
    result = calibrated(errors().normal(TRUE + 7, 1), sd.Normal(offset=True))
    draws = result.posterior.sample(2000, seed=0, settings=True)
    assert list(draws) == ["a", "noise_y", "offset_y"]
    assert result.settings == pytest.approx({"noise_y": 1, "offset_y": 7}, abs=0.3)
    assert draws.offset_y.std() == pytest.approx(
        np.linalg.inv(np.cov(TRUE, bias=True)[None, None])[0, 0] ** 0.5 * np.mean(TRUE**2) ** 0.5 / 120**0.5, rel=0.15
    )
    assert "offset of y" in result.summary()
    reality, reading = (result.predict([3.0], of=of)["mean"][0] for of in ("reality", "measurement"))
    assert reading - reality == pytest.approx(7, abs=0.3)


def test_the_scatter_of_a_random_simulator_is_warned_of():
    def outbreak(t, a):
        return a * np.exp(-0.5 * t) * rng.lognormal(0, scatter)

    field, rng = {"t": T[::10], "y": TRUE[::10]}, errors()
    problem = sd.Problem({"a": (30, 150)}, field=field, inputs="t", outputs="y", curve="t", noise=1, stochastic=True)
    for scatter in 0.1, 1e-4:
        warnings = sd.Campaign(problem, outbreak, seed=0).run(16).warnings
        assert any("single realisation" in warning for warning in warnings) == (scatter == 0.1)
