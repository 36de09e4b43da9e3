"""Campaigns with coarser levels, held to the last level's posterior by quadrature."""

import sys

import numpy as np
import pandas as pd
import pytest
from scipy import special

import seqdesign as sd
from seqdesign.report.fidelities import differences

T, BOX, NOISE = np.linspace(0.5, 6, 12), {"a": (20, 80), "k": (0.2, 0.9)}, 0.2
STEPS = sd.Fidelity("steps", [2, 64], costs=[1, 32])


def decay(t, steps, a, k):
    """By Euler's method."""
    return a * (1 - k / steps) ** (steps * t)


Z = np.random.default_rng(0).normal(decay(T, 64, 50, 0.5), NOISE)


def posed(fidelity=STEPS, parameters=BOX, **more):
    stated = {"field": {"t": T, "y": Z}, "inputs": ["t"], "outputs": ["y"], "noise": NOISE, "curve": ["t"]}
    return sd.Problem(parameters, fidelity=fidelity, **stated | more)


def assert_right(result):
    grid = np.stack(np.meshgrid(np.linspace(47, 53, 200), np.linspace(0.47, 0.53, 200)), -1).reshape(-1, 2)
    weights = special.softmax(-((Z - decay(T, 64, grid[:, :1], grid[:, 1:])) ** 2).sum(1) / NOISE**2 / 2)
    mean, sds = weights @ grid, np.sqrt(np.cov(grid.T, aweights=weights).diagonal())
    draws = result.posterior.sample(4000, seed=0)
    assert result.converged
    assert list(draws) == list(BOX)
    assert (np.abs(draws.mean() - mean) < 0.35 * sds).all()
    np.testing.assert_allclose(draws.std(), sds, rtol=0.2)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return sd.Campaign(posed(), decay, seed=0, directory=tmp_path_factory.mktemp("levels")).run(40)


def test_the_posterior_is_the_last_levels_for_less(finished):
    assert_right(finished)
    runs = finished.runs
    assert finished.cost == pytest.approx((runs.steps == 64).sum() + (runs.steps == 2).sum() / 32)
    assert finished.history.cost.iloc[-1] == pytest.approx(finished.cost)
    assert finished.history.last_level_checks.iloc[-3:].sum() >= 1
    assert finished.cost < sd.Campaign(posed(None, BOX | {"steps": 64}), decay, seed=0).run(40).cost
    np.testing.assert_allclose(finished.predict({"t": T})["mean"], decay(T, 64, *finished.estimate.values()), atol=0.05)


@pytest.mark.usefixtures("rough")
def test_the_report_shows_the_cost_and_the_differences(finished, tmp_path):
    a, k = finished.estimate.values()
    np.testing.assert_allclose(
        differences(finished, "y")[0], (decay(T, 2, a, k) - decay(T, 64, a, k)) / NOISE, atol=0.5
    )
    sd.write_report(finished, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Fidelities" in page
    assert "What to measure next" in page


@pytest.mark.parametrize(
    "coarse",
    [lambda t, a, k: 30 + 20 * np.sin(t + a * k / 3), lambda t, a, k: decay(t, 64, 1.3 * a, 0.7 * k)],
    ids=["useless", "misleading"],
)
def test_a_bad_coarse_level_does_not_move_the_answer(coarse):
    def simulator(t, steps, a, k):
        return coarse(t, a, k) if steps == 2 else decay(t, steps, a, k)

    assert_right(sd.Campaign(posed(), simulator, seed=0).run(40))


@pytest.mark.slow
def test_a_point_simulator():
    assert_right(sd.Campaign(posed(curve=()), decay, seed=0).run(60))


@pytest.mark.parametrize("fails", [lambda k: True, lambda k: k > 0.45], ids=["always", "at the posterior"])
def test_a_coarse_level_that_fails_does_not_limit_the_posterior(fails):
    def simulator(t, steps, a, k):
        if steps == 2 and fails(k):
            raise FloatingPointError("unstable")
        return decay(t, steps, a, k)

    result = sd.Campaign(posed(), simulator, seed=0).run(40)
    assert_right(result)
    assert any("all at coarser levels" in warning for warning in result.warnings)


def test_it_never_converges_on_coarse_runs_alone():
    theta = np.random.default_rng(0).normal([50, 0.45], [3, 0.03], (30, 2))
    given = pd.DataFrame({"steps": [64] + [2] * 29, "a": theta[:, 0], "k": theta[:, 1]})
    campaign = sd.Campaign(posed(), seed=0, runs=given.assign(y=[decay(T, *row) for row in given.to_numpy()]))
    while not campaign.result().converged:
        (run,) = campaign.ask(1)
        campaign.tell(run.id, decay(**run.arguments))
    assert_right(result := campaign.result())
    assert (result.runs.steps[30:] == 64).sum() >= 2


def test_a_budget_counts_cost_and_a_resumed_campaign_goes_the_same_way(finished, tmp_path):
    first = sd.Campaign(posed(), decay, seed=0, directory=tmp_path).run(3.5)
    assert 2.5 < first.cost <= 3.5
    assert not first.converged
    resumed = sd.Campaign(posed(), decay, directory=tmp_path).run(40)
    assert_right(resumed)
    pd.testing.assert_frame_equal(*(one.runs[["steps", *BOX]][: len(first.runs)] for one in (resumed, finished)))


@pytest.mark.parametrize("fixed", [True, False])
def test_levels_are_added_to_a_stored_campaign(fixed, tmp_path):
    def plain(t, a, k):
        return decay(t, 64, a, k)

    problem, simulator = (posed(None, BOX | {"steps": 64}), decay) if fixed else (posed(None), plain)
    before = sd.Campaign(problem, simulator, seed=0, directory=tmp_path).run(7).runs
    result = sd.Campaign(posed(), decay, directory=tmp_path).run(40)
    assert_right(result)
    assert (result.runs.steps[:7] == 64).all()
    pd.testing.assert_frame_equal(result.runs[list(BOX)][:7], before[list(BOX)])
    # They stay that level's when a finer one comes.
    finer = sd.Campaign(posed(sd.Fidelity("steps", [2, 64, 512])), decay, directory=tmp_path)
    assert finer.runs.steps.tolist() == result.runs.steps.tolist()


def test_a_program_on_two_workers_with_costs_from_its_times(tmp_path):
    (tmp_path / "model.py").write_text(
        "import sys, time\nsteps, a, k = int(sys.argv[1]), *map(float, sys.argv[2:])\ntime.sleep(steps / 100)\n"
        "print('t,y')\nfor i in range(1, 13):\n    print(f'{i / 2},{a * (1 - k / steps) ** (steps * i / 2)}')\n"
    )
    program = sd.Command([sys.executable, "-S", str(tmp_path / "model.py"), "{steps}", "{a}", "{k}"])
    problem = posed(sd.Fidelity("steps", [2, 64]))
    result = sd.Campaign(problem, program, seed=0, workers=2, directory=tmp_path / "campaign").run(40)
    assert_right(result)
    times, counts = result.runs.groupby("steps").run_seconds.median(), result.runs.steps.value_counts()
    assert result.cost == pytest.approx(counts[64] + counts[2] * min(1, times[2] / times[64]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sd.Fidelity("n", [8, 8, 16]), "repeats the level 8"),
        (lambda: sd.Fidelity("n", [8]), "at least two"),
        (lambda: sd.Fidelity("n", [8, 16], costs=[0, 1]), "positive"),
        (lambda: sd.Fidelity("n", [8, 16], costs=[1, float("nan")]), "positive"),
        (lambda: sd.Fidelity("n", [8, 16], costs=[2, 1]), "fall"),
        (lambda: sd.Fidelity("n", [8, 16], costs=[1]), "one for each"),
        (lambda: posed(sd.Fidelity("a", [8, 16])), '"a"'),
        (lambda: posed([8, 16]), "such as Fidelity"),
        (lambda: sd.Campaign(posed(), decay).run(1), "too small to start.*in runs of the last level"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(sd.InputError, match=message):
        make()
