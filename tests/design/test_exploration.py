"""Each device for exploring, on a case that is solved with it and not without."""

import numpy as np
import pytest

import seqdesign as sd
from seqdesign.campaign import calibration_state
from seqdesign.design import descent, policy
from simulators.larger import CASES

T = np.linspace(0, 3, 10)


def curve(parameters, simulator, truth, noise):
    field = {"t": T, "y": simulator(T, *truth)}
    return sd.Problem(parameters, field=field, inputs=["t"], outputs=["y"], noise=noise, curve=["t"])


def table(simulator, a):
    return {"a": a, "y": [simulator(T, one) for one in a]}


def test_descent_finds_a_fit_on_a_plateau_sooner(monkeypatch):
    case = CASES["plateau"]

    def best(seed):
        runs = sd.Campaign(case.problem(), case.formula, seed=seed).run(30).runs
        return (case.residuals(runs[list(case.parameters)].to_numpy()) ** 2).mean(1).min() / case.noise**2

    descended = [best(seed) for seed in range(3)]
    monkeypatch.setattr(descent, "step", lambda state, distrust: None)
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
    monkeypatch.setattr(calibration_state, "other_minima", lambda found, rng: np.empty((0, 1)))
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


def test_spare_runs_at_the_fringe_find_a_tail_that_the_emulator_cuts_off(monkeypatch):
    def simulator(t, a):
        return min(a, 1.033) * t

    problem = curve({"a": (0.8, 20)}, simulator, [1.0], 0.05)
    runs = table(simulator, np.linspace(0.8, 1.0, 8))
    monkeypatch.setattr(policy, "least_implausible", lambda found, rng: [])

    def beyond():
        return (sd.Campaign(problem, simulator, runs=runs, seed=0).run(25).posterior._draws > 1.1).mean()

    assert beyond() > 0.2
    monkeypatch.setattr(policy, "FRINGE", 1.0)
    assert beyond() < 0.01


def test_while_nothing_fits_it_looks_beyond_the_minimum_that_it_is_in(monkeypatch):
    def simulator(t, a):
        return np.sin(a * t)

    problem, runs = curve({"a": (0.3, 5)}, simulator, [3.8], 0.05), table(simulator, np.linspace(0.3, 1.8, 10))
    monkeypatch.setattr(policy, "least_implausible", lambda found, rng: [])

    def estimate():
        return sd.Campaign(problem, simulator, runs=runs, seed=0).run(30).estimate["a"]

    assert estimate() == pytest.approx(3.8, abs=0.05)
    monkeypatch.setattr(calibration_state, "misfit_temperature", lambda runs: 1.0)
    assert estimate() < 3
