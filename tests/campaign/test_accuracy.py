"""Whole campaigns against posteriors found by quadrature, which shares no code with the package."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import seqdesign as sd
from seqdesign.analysis.divergence import gaussian_kl
from simulators import ball, damblin, flu, g_sobol

DROPS = pd.read_csv(ball.DROPS)


def distance(draws, grid, log_density):
    """Kolmogorov's distance between draws and an unnormalised density on a grid."""
    below = integrate.cumulative_trapezoid(np.exp(log_density - log_density.max()), grid, initial=0)
    return stats.kstest(draws, lambda x: np.interp(x, grid, below / below[-1])).statistic


def toy_distance(result):
    t = np.linspace(5, 15, 20_001)
    squares = (((damblin.measured - damblin.simulator(damblin.places, t[:, None])) / damblin.NOISE) ** 2).sum(1)
    return distance(result.posterior.sample(2000, seed=0)["t"], t, -squares / 2)


@pytest.mark.parametrize("factor", [1, 1e-12, 1e12])
def test_the_ball_drop_converges_early_in_any_units(factor):
    field = DROPS.assign(time=DROPS.time * factor)
    problem = sd.Problem({"g": (6, 14)}, field=field, inputs=["height"], outputs=["time"], noise=0.08 * factor)
    result = sd.Campaign(problem, lambda height, g: factor * ball.simulator(height, g), seed=0).run(30)
    g = np.linspace(6, 14, 4001)
    squares = (((DROPS.time.to_numpy() - ball.simulator(DROPS.height.to_numpy(), g[:, None])) / 0.08) ** 2).sum(1)
    assert distance(result.posterior.sample(4000, seed=0)["g"], g, -squares / 2) < 0.05
    assert result.converged
    assert result.history.converged.tolist() == [False] * (len(result.history) - 1) + [True]
    assert len(result.runs) < 20
    assert f"in {len(result.runs)} runs" in result.summary()
    assert "\nConverged" in result.summary()
    assert result.warnings == []


@pytest.fixture(scope="module")
def exact_flu():
    return sd.calibrate(flu.problem, flu.simulator, seed=0, draws=2000)


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_the_flu_reaches_its_exact_posterior_in_any_units(exact_flu, factor):
    field = pd.read_csv(flu.Path(flu.__file__).parent / "data" / "flu1978.csv").sample(frac=1, random_state=0)
    parameters = dict(
        zip(
            flu.problem.parameters,
            zip(flu.problem._observations.parameters.low, flu.problem._observations.parameters.high, strict=True),
            strict=True,
        )
    )
    stated = {"inputs": ["day"], "outputs": ["in_bed"], "curve": ["day"], "noise": 18 * factor}
    problem = sd.Problem(parameters, field=field.assign(in_bed=field.in_bed * factor), **stated)
    result = sd.Campaign(problem, lambda **given: factor * flu.simulator(**given), seed=0).run(45)
    assert gaussian_kl(result.posterior.sample(4000, seed=0).to_numpy(), exact_flu.posterior._draws) < 0.1


@pytest.mark.parametrize("criterion", ["information", "ei-tradeoff"])
@pytest.mark.slow
def test_adaptive_designs_solve_the_toy(criterion):
    results = [
        sd.Campaign(damblin.problem, damblin.simulator, criterion=criterion, seed=seed).run(36) for seed in range(3)
    ]
    assert np.median([toy_distance(result) for result in results]) < 0.1


@pytest.mark.usefixtures("rough")
def test_too_few_runs_are_said_to_be_too_few():
    for example, budget in (damblin, 9), (g_sobol, 19):
        result = sd.Campaign(example.problem, example.simulator, seed=0).run(budget)
        assert not result.converged
        assert re.search("Not converged: (the emulator is still unsure|no run fits)", result.summary())


def test_a_second_mode_is_found_before_the_campaign_stops():
    t = np.linspace(0, 3, 10)

    def simulator(t, speed, drift):
        return np.cos(speed * t) + drift * t

    field = {"t": t, "y": simulator(t, 1.1, 0.2)}
    problem = sd.Problem(
        {"speed": (-2, 2), "drift": (-1, 1)}, field=field, inputs=["t"], outputs=["y"], noise=0.1, curve=["t"]
    )
    for seed in range(3):
        result = sd.Campaign(problem, simulator, seed=seed).run(50)
        assert result.converged
        assert (result.posterior.sample(2000, seed=0).speed > 0).mean() == pytest.approx(0.5, abs=0.1)


def test_no_inputs_and_a_scipy_prior():
    problem = sd.Problem({"k": stats.lognorm(1.5)}, field={"y": [0.62, 0.70, 0.66]}, outputs=["y"], noise=0.05)
    result = sd.Campaign(problem, lambda k: k / (1 + k), seed=0).run(25)
    k = np.linspace(0.01, 20, 20_000)
    log_density = stats.lognorm(1.5).logpdf(k) + stats.norm(k / (1 + k), 0.05 / 3**0.5).logpdf(0.66)
    assert distance(result.posterior.sample(4000, seed=0)["k"], k, log_density) < 0.05


def test_a_campaign_warns_of_a_bound_and_of_a_misfit():
    problem = sd.Problem({"g": (9, 14)}, field=DROPS, inputs=["height"], outputs=["time"], noise=0.02)
    bound, misfit = sd.Campaign(problem, ball.simulator, seed=0).run(14).warnings
    assert '"g" presses on its lower prior bound, 9' in bound
    assert "times the stated noise" in misfit


@pytest.mark.parametrize("seed", range(3))
def test_a_simulator_that_is_flat_almost_everywhere_is_searched_and_not_given_up_on(seed):
    def simulator(x, centre):
        return 5 * np.exp(-0.5 * (x - centre) ** 2)

    x = np.linspace(58, 62, 5)
    field = {"x": x, "y": simulator(x, 60.3)}
    problem = sd.Problem({"centre": (0, 100)}, field=field, inputs=["x"], outputs=["y"], noise=0.1, curve=["x"])
    assert sd.Campaign(problem, simulator, seed=seed).run(40).estimate["centre"] == pytest.approx(60.3, abs=0.02)


def test_a_simulator_that_ignores_its_parameters_is_said_to():
    result = sd.Campaign(ball.problem, lambda height, g: 0.5, seed=0).run(12)
    assert not result.converged
    assert "every run has given the same values" in result.summary()


def test_a_region_where_the_simulator_fails_does_not_swallow_the_budget(exact_flu):
    def simulator(**given):
        if given["contact"] > 2.6:
            raise RuntimeError("diverged")
        return flu.simulator(**given)

    result = sd.Campaign(flu.problem, simulator, seed=0).run(60)
    assert (result.runs.run_status[8:] == "failed").mean() < 0.4  # the share of the prior that fails
    assert gaussian_kl(result.posterior._draws, exact_flu.posterior._draws) < 0.1
