"""What must hold after any sequence of asking, telling, failing, looking, withdrawing, restating and resuming."""

import contextlib
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seqdesign as sd

pytestmark = pytest.mark.usefixtures("rough")

T = np.linspace(0.2, 3, 6)
KINDS = ["curve", "experiments", "integer", "fidelity", "random", "point"]
ACTIONS = {"ask": 4, "tell": 5, "fail": 1, "withdraw": 1, "change the prior": 1, "lose the caches": 1, "resume": 1}
PRIORS = [(1, 9), (5, 14), (3, 7)]
COSTS = {2: 1 / 8, 16: 1.0}


def simulate(t, a, steps=16, storm="may", **_):
    return np.sin(a * t / 10) * len(storm) + a / steps / 50


def stated(kind, low, high):
    field, more = pd.DataFrame({"t": T, "y": simulate(T, 6)}), {}
    if kind == "experiments":
        field = pd.concat(
            [field.assign(storm="may"), field.assign(storm="june", t=T + 4, y=simulate(T + 4, 6) * 4 / 3)]
        )
        more = {"experiments": "storm"}
    if kind == "fidelity":
        more = {"fidelity": sd.Fidelity("steps", list(COSTS), costs=list(COSTS.values()))}
    prior = stats.randint(low, high + 1) if kind in ("integer", "random") else (low, high)
    inputs = [name for name in field if name != "y"]
    return sd.Problem(
        {"a": prior},
        field=field,
        inputs=inputs,
        curve=["t"] * (kind != "point"),
        outputs="y",
        noise=0.05,
        stochastic=kind == "random",
        **more,
    )


def lose_the_caches(directory):
    for path in directory.iterdir():
        if path.name != "journal.jsonl":
            path.unlink()


def play(kind, seed, directory, looking):
    """Returns the problem and the campaign at the end. The actions depend on the seed alone."""
    rng, (low, high) = np.random.default_rng(seed), PRIORS[0]
    odds = np.array(list(ACTIONS.values())) / sum(ACTIONS.values())
    campaign = sd.Campaign(stated(kind, low, high), directory=directory, seed=seed)
    opening = ["ask", "tell"] * 3
    for action in [*opening, *rng.permutation([*ACTIONS, *rng.choice(list(ACTIONS), 4, p=odds)]), "ask", "tell"]:
        runs = campaign.runs
        if action == "ask":
            for run in campaign.ask(int(rng.integers(2, 4))):
                assert low <= run.arguments["a"] <= high
        elif action == "tell":
            for run in campaign.pending:
                scatter = rng.normal(0, 0.01, np.shape(run.arguments["t"])) * (kind == "random")
                campaign.tell(run.id, simulate(**run.arguments) + scatter)
        elif action == "fail":
            for run in (campaign.pending or campaign.ask())[:1]:
                campaign.fail(run.id, "It diverged")
        elif action == "withdraw":
            campaign.withdraw(int(rng.choice(runs.run_id[runs.run_status == "ok"])))
        else:
            if action == "change the prior":
                low, high = PRIORS[(PRIORS.index((low, high)) + 1) % len(PRIORS)]
            if action == "lose the caches":
                lose_the_caches(directory)
            campaign = sd.Campaign(stated(kind, low, high), directory=directory)
        if looking:
            with contextlib.suppress(sd.InputError):  # there may be no result yet
                campaign.result()
    return campaign


@pytest.mark.parametrize(
    ("kind", "seed"),
    [pytest.param(kind, seed, marks=[pytest.mark.slow] * (seed > 0)) for seed in range(3) for kind in KINDS],
)
def test_any_sequence_keeps_the_promises(kind, seed, tmp_path):
    seed += 10 * KINDS.index(kind)
    watched, left_alone = (play(kind, seed, tmp_path / str(looking), looking) for looking in (True, False))
    shutil.copytree(watched.directory, tmp_path / "copy")
    lose_the_caches(tmp_path / "copy")
    result, *others = (
        one.result() for one in (watched, left_alone, sd.Campaign(watched.problem, directory=tmp_path / "copy"))
    )
    arguments = list(watched.problem.arguments)
    for other in others:
        assert other.runs[arguments].equals(result.runs[arguments])
        assert (other.converged, other.cost) == (result.converged, result.cost)
        assert other.summary().splitlines()[1] == result.summary().splitlines()[1]
        assert other.estimate == pytest.approx(result.estimate, rel=1e-6)
    ended = result.runs[result.runs.run_status.isin(["ok", "failed"])]
    assert result.cost == (ended.steps.map(COSTS).sum() if kind == "fidelity" else len(ended))
    if kind != "random":
        assert not result.runs[result.runs.run_status != "withdrawn"].duplicated(arguments).any()


def test_a_random_simulator_may_repeat_a_point():
    rng = np.random.default_rng(0)
    campaign = sd.Campaign(stated("random", 5, 7), lambda t, a: rng.normal(simulate(t, a), 0.05), seed=0)
    assert len(campaign.run(9, stop_early=False).runs) == 9


def test_runs_outside_todays_prior_do_not_count_as_having_tried_its_values(tmp_path):
    sd.Campaign(stated("integer", 1, 4), simulate, directory=tmp_path, seed=0).run(20, stop_early=False)
    result = sd.Campaign(stated("integer", 5, 8), simulate, directory=tmp_path).run(20)
    assert result.estimate["a"] == 6
    assert (result.runs.a >= 5).any()


def test_a_given_run_from_a_wider_study_leads_to_none_outside_the_bounds():
    a = [2, 8, 4, 7, 5.5, 19]
    runs = {"steps": [16] * 6, "a": a, "y": [simulate(T, one) for one in a]}
    assert all(1 <= run.arguments["a"] <= 9 for run in sd.Campaign(stated("fidelity", 1, 9), runs=runs, seed=0).ask(3))


def test_the_journal_alone_gives_the_verdict_where_many_runs_must_confirm_it(tmp_path):
    t, names = np.linspace(0, 1, 15), [f"c{i}" for i in range(10)]

    def series(t, **c):
        return sum(c[name] * np.cos(np.pi * i * t) for i, name in enumerate(names))

    field = {"t": t, "y": np.zeros(15)}
    problem = sd.Problem(dict.fromkeys(names, (-1, 1)), field=field, inputs="t", curve="t", outputs="y", noise=0.1)
    first = sd.Campaign(problem, series, directory=tmp_path, seed=0).run(80)
    lose_the_caches(tmp_path)
    again = sd.Campaign(problem, directory=tmp_path).result()
    assert first.converged
    pd.testing.assert_frame_equal(again.history, first.history)
