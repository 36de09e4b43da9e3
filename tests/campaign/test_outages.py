"""When failures in a row stop a campaign, and when it searches on."""

import itertools
import sys

import numpy as np
import pytest

import seqdesign as sd
from seqdesign.campaign import outages
from simulators import awkward, damblin

pytestmark = pytest.mark.usefixtures("rough")


def failing(line, fails, how=lambda: np.nan):
    """The line's simulator, which fails at the calls that `fails` picks by their number. It counts its `calls`."""

    def simulator(x, a, b):
        calls.append((a, b))
        return x * how() if fails(len(calls) - 1) else line[1](x, a, b)

    calls = simulator.calls = []
    return simulator


def test_runs_lost_to_an_outage_are_made_again(tmp_path):
    with pytest.raises(sd.SimulatorError, match=r"5 runs failed in a row.*will search on, and so will a start"):
        sd.Campaign(damblin.problem, lambda x, t: 1 / 0, directory=tmp_path, seed=0).run(20)
    result = sd.Campaign(damblin.problem, damblin.simulator, directory=tmp_path).run(8)
    assert result.runs.run_status.tolist() == ["ok"] * 8


def test_a_second_run_searches_on_past_the_same_exception(line):
    campaign = sd.Campaign(line[0], failing(line, lambda call: call < 14, lambda: 1 / 0), seed=0)
    with pytest.raises(sd.SimulatorError, match="5 runs failed"):
        campaign.run(60)
    with pytest.warns(sd.InputWarning, match="searching on"):
        assert campaign.run(60).converged


@pytest.mark.parametrize("kinds", [[None], [ValueError, KeyError]], ids=["NaN", "different exceptions"])
def test_other_first_failures_are_searched_through_for_half_the_budget(kinds, line):
    def how(kinds=itertools.cycle(kinds)):  # noqa: B008
        if kind := next(kinds):
            raise kind("no convergence")
        return np.nan

    campaign = sd.Campaign(line[0], failing(line, lambda call: True, how), seed=0)
    with (
        pytest.warns(sd.InputWarning, match="5 runs failed"),
        pytest.raises(sd.SimulatorError, match="Half the budget"),
    ):
        campaign.run(40)
    assert len(campaign.runs) == 20


@pytest.mark.parametrize(("code", "runs"), [("3", 5), ("1 + ({a} > 1)", 8)], ids=["one code", "two codes"])
@pytest.mark.filterwarnings("ignore::seqdesign.InputWarning")
def test_a_program_is_given_up_at_once_only_if_it_always_exits_alike(code, runs, line, tmp_path):
    program = sd.Command([sys.executable, "-S", "-c", f"raise SystemExit({code})", "{b}", "{a}"])
    campaign = sd.Campaign(line[0], program, directory=tmp_path, seed=0)
    with pytest.raises(sd.SimulatorError, match="exited with code"):
        campaign.run(16)
    assert len(campaign.runs) == runs


def test_a_long_streak_is_no_outage_if_a_run_that_worked_still_does(line, monkeypatch):
    monkeypatch.setattr(outages, "STREAK", 4)
    simulator = failing(line, lambda call: 6 <= call < 10)
    result = sd.Campaign(line[0], simulator, seed=0).run(13)
    assert simulator.calls[10] == simulator.calls[5]
    assert result.runs.run_status.tolist() == ["ok"] * 6 + ["failed"] * 4 + ["ok"] * 3


def test_it_is_an_outage_if_that_run_fails_too_and_nothing_is_lost(line, monkeypatch):
    monkeypatch.setattr(outages, "STREAK", 4)
    campaign = sd.Campaign(line[0], failing(line, lambda call: 6 <= call < 13), seed=0)
    for _ in range(2):  # the second time, it takes only two calls to see that nothing has changed
        with pytest.raises(sd.SimulatorError, match=r"4 runs failed in a row.*Run 5 had worked, and now fails too"):
            campaign.run(30)
        assert campaign.runs.run_status.tolist() == ["ok"] * 6 + ["failed"] * 4
    assert (campaign.run(10).runs.run_status == "ok").all()


@pytest.mark.filterwarnings("ignore::seqdesign.InputWarning")
def test_the_first_design_is_steered_to_where_runs_work():
    case = awkward.CASES["vessel"]

    def lost(seed):
        campaign, worked = sd.Campaign(case.problem(), seed=seed), []
        while sum(worked) < 6:
            (run,) = campaign.ask()
            campaign.tell(run.id, value := case.formula(**run.arguments))
            worked.append(np.isfinite(value).all())
        return len(worked) - worked.index(True) - 6

    # At random, 45 runs would fail between the first success and the sixth.
    assert np.mean([lost(seed) for seed in range(4)]) < 12


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::seqdesign.InputWarning")
def test_a_box_that_mostly_fails_is_calibrated():
    case = awkward.CASES["vessel"]
    results = [sd.Campaign(case.problem(), case.formula, seed=seed).run(case.budget) for seed in range(3)]
    exact, draws = case.exact(), np.array([result.posterior._draws for result in results])
    assert all(result.converged for result in results)
    assert (np.abs(draws.mean(1) - exact.mean().to_numpy()) < 0.5 * exact.std().to_numpy()).all()
    # The thin end of its long ridge is cut short in about one campaign in eight.
    assert (np.abs(np.median(draws.mean(1), axis=0) - exact.mean()) < 0.3 * exact.std()).all()
    assert np.median(draws.std(1), axis=0) == pytest.approx(exact.std(), rel=0.2)
