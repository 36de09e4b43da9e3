"""Simulators whose output is a rough function of the parameters."""

import numpy as np
import pytest
from scipy import stats

import seqdesign as sd
from seqdesign.analysis.divergence import gaussian_kl
from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.emulator import response
from seqdesign.emulator.focus import Focus
from simulators import awkward

X = np.linspace(0, 1, 6)


def jittery(size):
    """A straight line, with independent errors of this sd that are fixed by the arguments."""

    def simulator(x, a, b):
        return a + b * x + size * np.sqrt(2) * np.sin(1e6 * (a + 2 * b) * (1 + x) + 1e5 * b * x**2)

    return simulator


def roughness_warning(result):
    return next((warning for warning in result.warnings if "is rough" in warning), None)


@pytest.mark.parametrize("curve", [["x"], []], ids=["a curve", "one value a run"])
def test_the_likelihood_has_the_roughness_in_its_covariance(curve, emulate, dense):
    z = 1 + 2 * X
    problem = sd.Problem(
        {"a": (0, 2), "b": (1, 3)}, field={"x": X, "y": z}, inputs="x", outputs="y", noise=0.02, curve=curve
    )
    surrogate, theta = emulate(problem, jittery(0.05), 90), np.array([1.02, 1.95])
    rough = next(surrogate.forecasts(theta[None])).roughness["y"].matrix()[0].numpy()
    assert np.sqrt(rough.diagonal().mean()) == pytest.approx(0.05, rel=0.25)  # from some 80 degrees of freedom
    (mean, whole), noise = dense(surrogate, theta), 0.02**2 * np.eye(6)
    smooth = (np.linalg.slogdet(noise + whole)[1] - np.linalg.slogdet(noise + rough)[1]) / 2
    expected = stats.multivariate_normal(mean, noise + rough).logpdf(z) - smooth
    assert LogPosterior(surrogate).fit(theta[None]).log_likelihood[0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.usefixtures("rough")
def test_jitter_widens_the_posterior_as_noise_of_its_size_would(line, monkeypatch):
    problem, _, mean, covariance = line
    result = sd.Campaign(problem, jittery(0.1), seed=0).run(90)
    assert result.converged
    draws = result.posterior._draws
    assert draws.std(0) == pytest.approx(np.sqrt(2 * covariance.diagonal()), rel=0.25)
    assert (np.abs(draws.mean(0) - mean) < 0.7 * draws.std(0)).all()
    assert "tighten the solver" in roughness_warning(result)
    monkeypatch.setattr(response, "ROUGHNESS_DOF", np.inf)
    assert not sd.Campaign(problem, jittery(0.1), seed=0).run(len(result.runs) + 5).converged


@pytest.mark.usefixtures("rough")
def test_a_smooth_simulator_is_not_called_rough(line):
    assert roughness_warning(sd.Campaign(*line[:2], seed=0).run(40, stop_early=False)) is None


@pytest.mark.parametrize(("distance", "remote"), [(0.02, False), (0.3, True)])
def test_runs_that_keep_fitting_badly_are_remote_only_if_they_are_far_from_the_best(distance, remote):
    """Beside the best run, they show a jump, and the emulator must follow them to see it."""
    squares = np.array([9e3, 7e3, 5e3, 8e3, 10, 11, 12, 13, *np.linspace(400, 500, 6)])
    theta = np.array([0, 0.1, 0.9, 1, 0.5, 0.501, 0.502, 0.503, *(0.5 + distance + 0.001 * np.arange(6))])[:, None]
    remoteness = Focus.of(squares, theta, aimed=np.arange(14) >= 4).remoteness.numpy()
    assert (remoteness[:4] > 1).all()
    assert ((remoteness[8:] > 1) == remote).all()


@pytest.mark.slow
def test_a_loose_solver_converges_to_the_posterior_of_its_equations():
    case = awkward.ROUGH["colony"]
    result = sd.Campaign(case.problem(), case.formula, seed=0).run(case.budget)
    assert result.converged
    assert gaussian_kl(result.posterior._draws, awkward.CASES["colony"].exact().to_numpy()) < 0.3


@pytest.mark.slow
def test_jumps_are_carried_as_roughness():
    case, exact = awkward.ROUGH["kettle"], awkward.CASES["kettle"].exact()
    result = sd.Campaign(case.problem(), case.formula, seed=0).run(case.budget)
    low, high = np.quantile(result.posterior._draws, [0.005, 0.995], axis=0)
    assert result.converged
    assert ((exact < low) | (exact > high)).mean().max() < 0.1
    assert roughness_warning(result)
