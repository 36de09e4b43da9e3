"""Each device for exploring, on a case that is solved with it and not without."""

import numpy as np
import pytest

import seqdesign as sd
from seqdesign.campaign import calibrating
from seqdesign.design import descent, exploration, policy
from simulators.larger import CASES

T = np.linspace(0, 3, 10)


def curve(parameters, simulator, truth, noise):
    field = {"t": T, "y": simulator(T, *truth)}
    return sd.Problem(parameters, field=field, inputs=["t"], outputs=["y"], noise=noise, curve=["t"])


def table(simulator, a):
    return {"a": a, "y": [simulator(T, one) for one in a]}


@pytest.mark.slow
def test_descent_finds_a_fit_on_a_ridge_sooner(monkeypatch):
    case = CASES["ridge"]

    def best(seed):
        runs = sd.Campaign(case.problem(), case.formula, seed=seed).run(30).runs
        return (case.residuals(runs[list(case.parameters)].to_numpy()) ** 2).mean(1).min() / case.noise**2

    descended = [best(seed) for seed in range(3)]
    monkeypatch.setattr(descent, "step", lambda *given: None)
    assert np.median(descended) < np.median([best(seed) for seed in range(3)]) / 2


def test_the_emulators_other_minima_lead_to_a_mirror_image(monkeypatch):
    def simulator(t, a):
        return np.cos(a * t)

    problem, runs = (
        curve({"a": (-2, 2)}, simulator, [1.1], 0.02),
        table(simulator, [-2, -1.6, -0.5, 0.2, 0.8, 1, 1.08, 1.12, 1.2, 1.5, 2]),
    )
    monkeypatch.setattr(policy, "least_implausible", lambda found, rng: [])

    def negative():
        result = sd.Campaign(problem, simulator, runs=runs, seed=0).run(20)
        assert result.converged
        return (result.posterior._draws < 0).mean()

    assert negative() == pytest.approx(0.5, abs=0.1)
    monkeypatch.setattr(exploration, "other_minima", lambda found, rng: np.empty((0, 1)))
    assert negative() < 0.01


def test_a_spare_run_finds_a_mode_that_the_emulator_does_not_hint_at(monkeypatch):
    def simulator(t, a):
        return np.sin((a - 0.6 * np.exp(-(((a - 1.1) / 0.25) ** 2)) * (a > 0.8)) * t)

    problem = curve({"a": (0, 2)}, simulator, [0.55], 0.02)
    runs = table(simulator, [0, 0.2, 0.4, 0.5, 0.55, 0.6, 0.7, 1.7, 1.85, 2])

    def beyond():
        return (
            sd.Campaign(problem, simulator, runs=runs, kernel="matern52", seed=0).run(25).posterior._draws > 0.8
        ).mean()

    assert beyond() > 0.2
    monkeypatch.setattr(policy, "least_implausible", lambda found, rng: [])
    assert beyond() == 0


def test_spare_runs_serve_a_fringe_beyond_the_posteriors_own_draws(line, monkeypatch):
    state = sd.Campaign(*line[:2], seed=0).run(20)._inference
    monkeypatch.setattr(policy, "least_implausible", lambda found, rng: [])

    def reach():
        return np.vstack(
            [policy._support(state.sample, np.random.default_rng(i), policy.FRINGE) for i in range(5)]
        ).std(0)

    wide = reach()
    monkeypatch.setattr(policy, "FRINGE", 0.0)
    assert (wide > 1.3 * reach()).all()


def sine(t, a):
    return np.sin(a * t)


def test_while_nothing_fits_the_posterior_reaches_beyond_the_minimum_that_the_runs_are_in(monkeypatch):
    problem, runs = curve({"a": (0.3, 5)}, sine, [4.0], 0.05), table(sine, np.linspace(1, 1.8, 10))

    def reach():
        result = sd.Campaign(problem, runs=runs, kernel="matern52", seed=0).result()
        return np.ptp(np.quantile(result.posterior._draws, [0.05, 0.95]))

    assert reach() > 0.5
    monkeypatch.setattr(calibrating, "misfit_temperature", lambda *given: 1.0)
    assert reach() < 0.1


def test_while_nothing_fits_it_does_not_stop_in_that_minimum(monkeypatch):
    problem, runs = curve({"a": (0.3, 5)}, sine, [4.0], 0.05), table(sine, np.linspace(1, 1.8, 10))
    monkeypatch.setattr(policy, "least_implausible", lambda found, rng: [])
    monkeypatch.setattr(calibrating, "misfit_temperature", lambda *given: 1.0)
    monkeypatch.setattr(exploration, "other_minima", lambda found, rng: np.empty((0, 1)))

    def estimate():
        return sd.Campaign(problem, sine, runs=runs, kernel="matern52", seed=0).run(30).estimate["a"]

    assert estimate() == pytest.approx(4, abs=0.05)
    monkeypatch.setattr(exploration, "least_implausible", lambda found, rng: np.empty((0, 1)))
    assert estimate() < 2
