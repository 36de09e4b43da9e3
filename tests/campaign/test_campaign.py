"""The mechanics of the loop: asking, telling, failing, and leaving the process as it was."""

import random

import numpy as np
import pandas as pd
import pytest
import threadpoolctl
import torch
from botorch.acquisition import PosteriorStandardDeviation

import seqdesign as sd
from simulators import ball, damblin


def toy(**options):
    return sd.Campaign(damblin.problem, options.pop("simulator", damblin.simulator), **{"seed": 0} | options)


def points(table):
    return table[["x", "t"]].to_numpy().tolist()


@pytest.fixture(scope="module")
def ten_runs():
    return toy().run(10)


def test_the_table_of_runs(ten_runs):
    runs = ten_runs.runs
    assert list(runs) == ["run_id", "run_status", "run_seconds", "x", "t", "y", "run_reason"]
    assert runs.run_id.tolist() == list(range(10))
    assert (runs.run_status == "ok").all()
    assert (runs.run_seconds > 0).all()
    np.testing.assert_array_equal(runs.y, [damblin.simulator(*point) for point in points(runs)])
    np.testing.assert_allclose(ten_runs.emulator.predict(runs).mean, runs.y, atol=1e-3)


def test_one_seed_gives_one_campaign_however_it_is_driven(ten_runs):
    resumed = toy()
    resumed.run(7).summary()
    by_hand = toy(simulator=None)
    for _ in range(10):
        (run,) = by_hand.ask()
        by_hand.tell(run.id, damblin.simulator(**run.arguments))
    for result in resumed.run(10), by_hand.result():
        assert points(result.runs) == points(ten_runs.runs)
        assert result.estimate == ten_runs.estimate
        assert result.history.runs.tolist() == [6, 7, 8, 9, 10]
    assert points(toy(seed=1).run(6).runs) != points(ten_runs.runs)[:6]


def test_neither_the_order_of_telling_nor_looking_changes_what_comes_next():
    def drive(order, look):
        campaign = toy(simulator=None)
        for size in 6, 3:
            for run in campaign.ask(size)[::order]:
                campaign.tell(run.id, damblin.simulator(**run.arguments))
                if look and size == 3:
                    campaign.result()
        return campaign.ask()[0].arguments

    assert drive(1, look=False) == drive(-1, look=True)


def test_global_state_is_left_alone_and_nothing_is_printed(capfd):
    def state():
        threads = torch.get_num_threads(), [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
        generators = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()  # noqa: NPY002
        return threads, generators, torch.get_default_dtype()

    def simulator(x, t):
        assert state() == before
        return damblin.simulator(x, t)

    before = state()
    for criterion in "information", "ei-tradeoff":
        result = toy(simulator=simulator, criterion=criterion, seed=None).run(9)
        result.posterior.sample(10)
        assert (result.runs.run_status == "ok").all()
    assert state() == before
    assert capfd.readouterr() == ("", "")


def test_the_progress_bar_shows_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    toy(progress=False).run(6)
    assert capsys.readouterr() == ("", "")
    toy().run(7)
    assert "7/7" in capsys.readouterr().err


@pytest.mark.parametrize("criterion", ["information", "ei-variance", "ei-tradeoff", "space-filling"])
def test_batches_are_distinct_and_end_at_the_budget(criterion):
    result = toy(criterion=criterion, batch_size=4).run(16)
    assert result.history.runs.tolist() == [6, 10, 14, 16]
    assert not result.runs.duplicated(["x", "t"]).any()


def test_asking_past_the_first_design_needs_no_answers():
    campaign = toy(simulator=None)
    assert len({tuple(run.arguments.values()) for n in (4, 5, 3) for run in campaign.ask(n)}) == 12
    with pytest.raises(sd.InputError, match="no result yet"):
        campaign.result()


def test_earlier_runs_are_used_and_cost_nothing(ten_runs):
    earlier = pd.concat(
        [ten_runs.runs, pd.DataFrame({"x": [0.5], "t": [17.0], "y": [damblin.simulator(0.5, 17)], "run_status": "ok"})]
    )
    result = toy(runs=earlier).run(2)
    assert result.history.runs.tolist() == [0, 1, 2]
    assert points(result.runs)[:11] == points(earlier)
    assert "in 2 runs" in result.summary()


def test_a_bad_tell_changes_nothing():
    campaign = toy(simulator=None)
    first, second = campaign.ask(2)
    campaign.tell(first.id, 1.0)
    campaign.tell(first.id, 1.0)
    before = campaign.runs
    for call, message in [
        (lambda: campaign.tell(9, 1.0), r"pending ids are \[1\]"),
        (lambda: campaign.tell(second, 1.0), "pass its .id"),
        (lambda: campaign.tell(first.id, 2.0), "already has a different value"),
        (lambda: campaign.tell(second.id, [1, 2]), "one number"),
        (lambda: campaign.fail(first.id, "late"), "already has a value"),
    ]:
        with pytest.raises(sd.InputError, match=message):
            call()
    pd.testing.assert_frame_equal(campaign.runs, before)


@pytest.mark.parametrize(
    ("options", "budget", "message"),
    [
        ({}, 5, "budget of 5 is too small to start: the first design takes 6"),
        ({}, 7.5, "budget is 7.5"),
        ({"batch_size": 0}, 10, "batch_size is 0"),
        ({"criterion": "ei-tradeof"}, 10, 'Did you mean "ei-tradeoff"'),
        ({"criterion": 3}, 10, "criterion is a int"),
        ({"trackers": ["kl"]}, 10, "list of functions"),
        ({"reference": {"g": [1.0]}}, 10, 'no column "t"'),
        ({"reference": {"t": [12.0] * 99}}, 10, "1 distinct draws"),
    ],
)
def test_mistakes_are_caught_before_any_run(options, budget, message):
    calls = []
    with pytest.raises(sd.InputError, match=message):
        toy(simulator=lambda x, t: calls.append(t), **options).run(budget)
    assert not calls


def test_a_wrong_shape_is_reported_at_the_first_run():
    campaign = toy(simulator=lambda x, t: [x, t])
    with pytest.raises(sd.InputError, match=r"shape \(2,\)"):
        campaign.run(10)
    assert (campaign.runs.run_status == "pending").all()  # nothing is held against those arguments


def misbehaving(faults):
    """The toy, except at the given calls, where it raises or returns what is given."""

    def simulator(x, t):
        simulator.calls += 1
        outcome = faults.get(simulator.calls, damblin.simulator(x, t))
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    simulator.calls = 0
    return simulator


def test_failed_runs_are_kept_and_the_campaign_goes_on():
    result = toy(simulator=misbehaving({2: np.nan, 9: [1, 2], 10: OSError("disk")})).run(12)
    assert result.runs.query("run_status == 'failed'").run_id.tolist() == [1, 8, 9]
    assert len(result.runs) == 12
    assert "3 runs failed" in result.warnings[-1]
    assert "OSError: disk" in result.warnings[-1]


def test_a_simulator_that_always_fails_does_not_burn_the_budget():
    campaign = toy(simulator=lambda x, t: 1 / 0)
    with pytest.raises(sd.SimulatorError, match="5 runs failed in a row") as caught:
        campaign.run(100)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def test_an_interrupt_loses_nothing(ten_runs):
    simulator = misbehaving({9: KeyboardInterrupt()})
    campaign = toy(simulator=simulator)
    with pytest.raises(KeyboardInterrupt):
        campaign.run(10)
    assert campaign.result().runs.run_status.tolist() == ["ok"] * 8 + ["pending"]
    assert points(campaign.run(10).runs) == points(ten_runs.runs)
    assert simulator.calls == 11


def test_a_criterion_may_be_an_acquisition_function_or_name_the_run():
    def most_uncertain(state):
        return PosteriorStandardDeviation(state.model)

    campaign = toy(criterion=most_uncertain)
    before, last = campaign.run(6), campaign.run(7).runs.tail(1)
    others = damblin.problem._interface.space.at_every_condition(np.linspace(5, 15, 50)[:, None])
    assert before.emulator.predict(last).variance[0] > np.quantile(before.emulator.predict(others).variance, 0.95)

    named = toy(criterion=lambda state: {"t": 6 + len(state.chosen), "x": 0.5}).run(8)
    assert points(named.runs)[6:] == [[0.5, 6], [0.5, 7]]


@pytest.mark.parametrize(
    ("choice", "message"),
    [(None, "should return"), ([0.5, 99], "outside the parameters' bounds"), ([0.5, 9], "has been run already")],
)
def test_a_faulty_criterion_is_named_and_the_runs_are_kept(choice, message):
    campaign = toy(criterion=lambda state: choice)
    with pytest.raises(sd.InputError, match=message):
        campaign.run(10)
    assert (campaign.runs.run_status == "ok").sum() >= 6


def test_a_curve_on_its_own_grid_is_emulated_there():
    heights = np.linspace(0.1, 4.5, 45)
    field = {"height": [2.05, 0.5, 2.05], "time": [0.70, 0.35, 0.72]}
    problem = sd.Problem(
        {"g": (6, 14)}, field=field, inputs=["height"], outputs=["time"], noise=0.02, curve={"height": heights}
    )
    result = sd.Campaign(problem, ball.simulator, seed=0).run(6)
    np.testing.assert_array_equal(result.runs.height[0], heights)
    np.testing.assert_allclose(result.emulator.predict({"g": [8.0]}).mean[0], ball.simulator(heights, 8), atol=1e-3)
