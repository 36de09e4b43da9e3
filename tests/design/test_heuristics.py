"""Each heuristic of the default criterion and of the posterior, on a case that goes wrong without it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import seqdesign as sd
from seqdesign.calibration.best_run import unexplained
from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.calibration.tempering import cautious_target, solve_temperature
from seqdesign.campaign import calibrating
from seqdesign.design import descent, policy
from seqdesign.emulator import training
from seqdesign.numerics.tensors import tensor
from seqdesign.observation.distribution import ErrorDistribution
from seqdesign.sampling.smc import QUICK, temper
from seqdesign.surrogate.emulated import Emulated

T = np.linspace(0, 3, 12)


def ringing(t, size, rate, decay):
    return size * np.exp(-decay * t) * np.cos(rate * t)


def stated(noise=0.01, **more):
    field = {"t": T, "y": np.random.default_rng(0).normal(ringing(T, 2, 3, 0.4), 0.01)}
    priors = {"size": (0.5, 4), "rate": (2, 4.5), "decay": (0, 1.5)}
    return sd.Problem(priors, field=field, inputs="t", curve="t", outputs="y", noise=noise, **more)


@pytest.fixture(scope="module")
def states():
    """What the criterion was shown at each choice of one campaign, which converged."""
    seen = []

    def watched(state):
        seen.append(state)
        return policy.choose(state)

    assert sd.Campaign(stated(), ringing, criterion=watched, seed=0).run(60).converged
    return seen


def test_the_descent_ends_once_a_step_promises_less_than_a_draw_from_the_posterior(states):
    first, last = (descent.step(state, state.knowledge.misfits, 1.0) for state in (states[0], states[-1]))
    assert first is not None
    assert last is None


def test_the_descent_also_tries_the_best_run_with_one_parameter_changed(states, monkeypatch):
    """Without those candidates, fewer campaigns on a predator and its prey get out of a local minimum."""
    tried, refined, state = [], descent.refined, states[0]
    monkeypatch.setattr(descent, "refined", lambda score, rows, near: tried.append(rows) or refined(score, rows, near))
    misfits = state.knowledge.misfits
    descent.step(state, misfits, 1.0)
    best = state.space.parameters.scale.to_unit(misfits.theta[misfits.expected.argmin()])
    assert ((tried[0] != best).sum(1) == 1).sum() > 10


def test_particles_in_the_tails_count_for_more_in_the_emulators_error(states):
    sample = states[-1].knowledge.sample
    z = (sample.particles - sample.particles.mean(0)) / sample.particles.std(0)

    def error(where):
        changed = replace(sample, overconfidence=1.0)
        vars(changed)["fit"] = replace(sample.fit, loglik_variance=np.isin(np.arange(len(z)), where) * 1.0)
        return changed.error

    order = (z**2).sum(1).argsort()
    assert error(order[-20:]) > 2 * error(order[:20])


def test_noise_that_has_grown_to_cover_a_misfit_does_not_weigh_the_runs():
    """Under it every run would look about as good as the best."""
    theta = np.random.default_rng(0).uniform([0.5, 4.2, 0], [1, 4.5, 1.5], (9, 3))
    runs = pd.DataFrame(theta, columns=["size", "rate", "decay"]).assign(y=[ringing(T, *row) for row in theta])
    state = sd.Campaign(stated(None), runs=runs, seed=0).result()._inference
    assert state.typical[-1] < np.median(state.particles[:, -1]) / 4


def test_under_inferred_noise_nothing_fits_while_the_residuals_are_half_the_signal():
    observations = stated(None)._observations
    spread = observations.field.outputs["y"].spread
    small, large = (unexplained(observations, np.array([2, 3, 0.4, share * spread]), [len(T)]) for share in (0.3, 0.7))
    assert small == 0 < large


def test_a_vague_posterior_is_reported_wider_than_its_mean_widening(emulate):
    """The emulator's error is seldom spread evenly over the directions, and an interval must hold along the worst."""
    target, rng = LogPosterior(emulate(stated(), ringing, 12)), np.random.default_rng(0)
    solved = solve_temperature(target, lambda one, last: temper(one, 500, rng, QUICK), 1.0).target.temperature
    assert cautious_target(target, None, 0)[0].temperature > 1.3 * solved > 10


@pytest.mark.usefixtures("rough")
def test_runs_that_have_just_found_a_much_better_fit_widen_the_reported_posterior():
    """They may well do so again, whatever the emulator says."""
    campaign = sd.Campaign(stated(), ringing, seed=0)
    state, method = campaign.run(9)._inference, campaign._updater.planner.task.method
    falling = replace(state.misfits, unseen=np.where(np.arange(9) < 6, 1e12, 0.0))
    searches = (replace(state.search, misfits=one) for one in (state.misfits, falling))
    solutions = (replace(state, search=one).solution(method, 0) for one in searches)
    usual, cautious = (one.posterior._target for one in solutions)
    assert cautious.temperature > 1e11 > usual.temperature


@pytest.mark.parametrize("off", ["Nugget", "Separable"], ids=["passing wide of remote runs", "the metric"])
def test_the_emulator_is_better_along_a_ridge_for_each_of_its_two_devices(off, emulate, monkeypatch):
    def simulator(t, a, b):
        return np.tanh(3 * (a + b - 1) * t) + 0.05 * (a - b) * t + (a + b > 1.2) * np.sin(40 * a * t)

    field = {"t": T, "y": simulator(T, 0.5, 0.5)}
    problem = sd.Problem({"a": (0, 1), "b": (0, 1)}, field=field, inputs="t", curve="t", outputs="y", noise=0.01)

    def error(seed):
        rng = np.random.default_rng(seed)
        along, across = rng.uniform(-0.35, 0.35, 64), rng.uniform(-0.04, 0.04, 64)
        near = 0.5 + np.column_stack([across + along, across - along])
        first = emulate(problem, simulator, np.vstack([rng.random((12, 2)), near[:12]]))
        surrogate = Emulated.fit(first.interface, first.observations, first.runs, rng, previous=first)
        return (surrogate.views["y"].mean(tensor(near[12:])).numpy() - [simulator(T, *row) for row in near[12:]]).std()

    usual, kind = np.median([error(seed) for seed in range(3)]), getattr(training, off)
    switch = {"shaped": False} if off == "Nugget" else {"metric": False}
    monkeypatch.setattr(training, off, lambda *given, **named: kind(*given, **named | switch))
    assert np.median([error(seed) for seed in range(3)]) > 1.3 * usual


def test_exact_runs_are_not_put_down_to_a_nugget():
    x = np.random.default_rng(0).random((12, 2))
    y = np.sin(6 * x[:, 0]) * np.cos(5 * x[:, 1])
    emulator = sd.Emulator.fit(x, y, seed=0)
    assert np.abs(emulator.predict(x).mean - y).max() < 1e-8


def test_an_emulators_value_that_the_errors_cannot_take_is_a_large_but_finite_miss():
    problem = sd.Problem({"a": (-3, 5)}, field={"y": [1.0]}, outputs="y", noise=sd.LogNormal(0.3))
    errors = ErrorDistribution(problem._observations, "y", np.ones((1, 1)))
    assert 100**2 < errors.compare(tensor([[-1.0]])).squares < np.inf


def test_a_value_far_beyond_a_limit_of_detection_need_not_be_known_exactly():
    problem = sd.Problem({"a": (-9, 5)}, field={"y": ["<1", "2"]}, outputs="y", noise=0.1)
    errors = ErrorDistribution(problem._observations, "y", np.ones((1, 1)))
    censored = errors.measured.rows.side != 0
    assert errors.compare(tensor([[-5.0, -5.0]])).noise.diagonal()[0][censored] > 30


def test_an_emulator_of_counts_near_zero_is_held_above_zero(emulate):
    """A mean just below zero would make each zero count a miss of a hundred sds."""

    def simulator(t, a):
        return 30 * np.maximum(np.sin(a * t), 0) ** 3

    t = np.linspace(0, 3, 600)  # too long for a log scale
    field = {"t": t, "y": np.round(simulator(t, 2.0))}
    problem = sd.Problem({"a": (1.8, 2.2)}, field=field, inputs="t", curve="t", outputs="y", noise=sd.Poisson())
    surrogate = emulate(problem, simulator, np.linspace(1.8, 2.2, 6)[:, None])
    assert LogPosterior(surrogate).fit(np.array([[2.0]])).squares < len(t)


@pytest.mark.usefixtures("rough")
def test_the_search_for_the_temperature_starts_a_little_under_the_last_one(monkeypatch):
    """From a temperature of one, the larger cases take more runs."""
    searches = []

    def watched(target, *given, **named):
        found = solve_temperature(target, *given, **named)
        searches.append((target.temperature, found.widening))
        return found

    monkeypatch.setattr(calibrating, "solve_temperature", watched)
    monkeypatch.setattr(calibrating, "misfit_temperature", lambda *given: 1.0)
    sd.Campaign(stated(), ringing, seed=0).run(9)
    (_, last), (start, _) = searches
    assert 1 < last / 10 < start < last


def test_a_lone_input_far_from_the_others_gets_no_more_of_the_first_design_than_they_do():
    x = np.append(np.linspace(0, 0.05, 20), 1.0)
    problem = sd.Problem({"a": (0, 1), "b": (0, 1)}, field={"x": x, "y": x}, inputs="x", outputs="y", noise=0.1)
    assert [run.arguments["x"] for run in sd.Campaign(problem, seed=0).ask(9)].count(1.0) == 1


@pytest.mark.usefixtures("rough")
def test_single_values_are_guided_by_the_conditional_likelihood_but_stop_on_the_tempered_one():
    x, guides = np.linspace(0.2, 1, 4), []
    problem = sd.Problem({"a": (0, 3)}, field={"x": x, "y": np.sin(2 * x)}, inputs="x", outputs="y", noise=0.02)
    watch = [lambda batch: guides.append(batch._inference.sample.target.conditional)]
    result = sd.Campaign(problem, lambda x, a: np.sin(a * x), trackers=watch, seed=0).run(40)
    assert result.converged
    assert guides[0]
    assert not any(guides[-3:])


@pytest.mark.usefixtures("rough")
def test_a_level_that_was_never_timed_costs_an_eighth_of_the_next():
    campaign = sd.Campaign(stated(fidelity=sd.Fidelity("cells", [10, 80])), seed=0)
    for run in campaign.ask(9):
        campaign.tell(run.id, ringing(**{name: one for name, one in run.arguments.items() if name != "cells"}))
    assert campaign.result().cost == 1 + 8 / 8


def test_a_run_that_is_negative_under_log_normal_errors_is_only_far_too_small(emulate):
    def simulator(t, a):
        return np.exp(-t) * a

    field = {"t": T, "y": simulator(T, 1.0)}
    problem = sd.Problem({"a": (-1, 2)}, field=field, inputs="t", curve="t", outputs="y", noise=sd.LogNormal(0.1))
    surrogate = emulate(problem, simulator, np.array([[-0.5], [0.5], [0.8], [1.0], [1.3], [2.0]]))
    assert LogPosterior(surrogate).fit(np.array([[1.0]])).squares < 1
