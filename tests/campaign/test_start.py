"""Campaigns from a guess."""

import numpy as np
import pytest
from scipy import stats

import seqdesign as sd
from seqdesign.analysis.divergence import gaussian_kl
from simulators import awkward, damblin, flu

pytestmark = pytest.mark.usefixtures("rough")

T = np.linspace(0.2, 4, 12)


def decay(t, size, rate):
    return size * np.exp(-rate * t)


def stated(priors, **more):
    field = {"t": T, "y": np.random.default_rng(0).normal(decay(T, 3, 0.8), 0.05)}
    return sd.Problem(priors, field=field, inputs="t", curve="t", outputs="y", noise=0.05, **more)


def values(run):
    return [run.arguments[name] for name in ("size", "rate")]


@pytest.fixture(scope="module")
def exact():
    return sd.calibrate(stated({"size": (1, 6), "rate": (0.1, 3)}), decay, seed=0).posterior._draws


def test_guesses_are_the_first_runs_and_the_rest_of_the_design_lies_about_them():
    guesses = [{"size": 2, "rate": 0.5}, {"size": 5}]
    runs = sd.Campaign(stated({"size": (1, 6), "rate": (0.1, 3)}), start=guesses, seed=0).ask(6)
    assert [values(run) for run in runs[:2]] == [[2, 0.5], [5, pytest.approx(1.55)]]
    gaps = np.abs(np.array([values(run) for run in runs])[2:, None] - [[2, 0.5], [5, 1.55]]) / [5, 2.9]
    assert (gaps.max(-1).min(-1) <= 0.1).all()


@pytest.mark.parametrize("criterion", ["information", "ei-grid", "ei-variance", "space-filling"])
def test_each_criterion_begins_at_the_guess(criterion):
    result = sd.Campaign(damblin.problem, damblin.simulator, criterion=criterion, start={"t": 11.5}, seed=0).run(18)
    assert result.runs.t[0] == 11.5
    assert not result.runs.duplicated(["x", "t"]).any()


def test_a_guess_is_run_in_each_experiment_and_at_each_level():
    field = {"site": ["a"] * 12 + ["b"] * 12, "t": np.tile(T, 2), "y": np.tile(decay(T, 3, 0.8), 2)}
    problem = sd.Problem(
        {"size": (1, 6), "rate": (0.1, 3)},
        field=field,
        inputs=["site", "t"],
        curve="t",
        outputs="y",
        noise=0.05,
        experiments="site",
        fidelity=sd.Fidelity("cells", [10, 40]),
    )
    runs = sd.Campaign(problem, start={"size": 2, "rate": 0.5}, seed=0).ask(4)
    assert [values(run) for run in runs] == [[2, 0.5]] * 4
    assert [(run.arguments["cells"], run.arguments["site"]) for run in runs] == [
        (40, "a"),
        (40, "b"),
        (10, "a"),
        (10, "b"),
    ]


def test_a_guess_that_is_added_later_is_run_next_and_only_once(tmp_path):
    problem = stated({"size": (1, 6), "rate": (0.1, 3)})
    sd.Campaign(problem, decay, directory=tmp_path, seed=0).run(7)
    for budget in 8, 9:
        runs = sd.Campaign(problem, decay, directory=tmp_path, start={"size": 2, "rate": 0.5}).run(budget).runs
        assert np.flatnonzero(runs["size"] == 2).tolist() == [7]


def test_a_guess_is_run_even_after_the_campaign_has_converged(line, tmp_path):
    before = sd.Campaign(*line[:2], directory=tmp_path, seed=0).run(30)
    after = sd.Campaign(*line[:2], directory=tmp_path, start={"a": 3, "b": 0}).run(30)
    assert before.converged
    assert after.runs.a[len(before.runs)] == 3


def test_a_guess_is_no_part_of_the_prior(exact):
    result = sd.Campaign(stated({"size": (1, 6), "rate": (0.1, 3)}), decay, start={"size": 6, "rate": 3}, seed=0).run(
        60
    )
    assert result.converged
    assert gaussian_kl(result.posterior._draws, exact) < 0.1


@pytest.mark.parametrize(
    ("priors", "start"),
    [
        ({"size": (-1e30, 1e30), "rate": (0, 1e10)}, {"size": 2, "rate": 0.5}),
        (dict.fromkeys(["size", "rate"], stats.loguniform(1e-10, 1e10)), {"size": 0.1, "rate": 1}),
    ],
    ids=["unbounded", "twenty decades, from a guess that is thirty times too small"],
)
def test_very_wide_bounds_are_workable_from_a_guess(priors, start, exact, tmp_path):
    result = sd.Campaign(stated(priors), decay, start=start, directory=tmp_path, seed=0).run(90)
    assert result.converged
    assert gaussian_kl(result.posterior._draws, exact) < 0.1
    assert "kept to a window" in result.summary().opening[-1]
    assert sd.Campaign(stated(priors), start=start, directory=tmp_path).result().estimate == result.estimate


def test_a_guess_that_omits_a_parameter_with_very_wide_bounds_is_warned_of():
    with pytest.warns(sd.InputWarning, match='start omits "rate"'):
        sd.Campaign(stated({"size": (0, 1e10), "rate": (0, 1e10)}), start={"size": 2})


def test_from_a_guess_that_runs_few_runs_are_lost():
    case = awkward.CASES["vessel"]
    start = {"heat": 0.6, "sensitivity": 0.7, "feed": 1.2}
    result = sd.Campaign(case.problem(), case.formula, start=start, seed=0).run(case.budget)
    assert result.converged
    assert (result.runs.run_status == "failed").mean() < 1 / 3


def test_a_guess_that_fails_is_not_searched_about():
    def simulator(**run):
        return flu.simulator(**run) * (np.nan if run["contact"] > 3.5 else 1)

    runs = sd.Campaign(flu.problem, simulator, start={"contact": 3.9}, seed=0).run(12).runs
    assert runs.run_status[0] == "failed"
    assert runs.contact[1:9].min() < 1.5


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"sise": 2}, 'not a parameter. Did you mean "size"'),
        ({"size": 7}, "its prior runs from 1 to 6"),
        ({"size": "2"}, "give a finite number"),
        ({"size": np.nan}, "give a finite number"),
        ({"rate": 1.5}, "it is a whole number"),
        ({"lag": 1}, "it is fixed at 0"),
        ({"size": 1.5}, "rule out. Parameters that it omits are at their prior medians"),
        ([2, 1], "give values by name"),
    ],
)
def test_a_guess_that_cannot_be_run_is_refused_before_anything_is_written(start, message, tmp_path):
    problem = stated({"size": (1, 6), "rate": stats.randint(1, 4), "lag": 0}, constraints="rate < size")
    with pytest.raises(sd.InputError, match=message):
        sd.Campaign(problem, start=start, directory=tmp_path / "new")
    assert not (tmp_path / "new").exists()
