"""Several experiments, of which a run makes one. The simulator is linear, so the posterior is known in closed form."""

import html
import json
import sys

import numpy as np
import pandas as pd
import pytest

import seqdesign as sd
from seqdesign import plots

BEGAN = {"may": pd.Timestamp("2023-05-14"), "<august>": pd.Timestamp("2023-08-22")}
HOURS = {"may": np.arange(1, 7), "<august>": np.arange(1, 5)}
NOISE = 0.05


def shapes(storm, hours):
    """The flow for each unit of a and of b."""
    return np.column_stack([np.exp(-hours / 3), np.sin(hours * len(storm) / 8)])


def hours_of(storm, time):
    return np.asarray((pd.to_datetime(time) - BEGAN[storm]) / pd.Timedelta(hours=1))


def storm_model(storm, time, a, b):
    """It refuses another storm's dates. Only May has a depth."""
    hours = hours_of(storm, time)
    assert hours.tolist() == HOURS[storm].tolist()
    return {"flow": shapes(storm, hours) @ [a, b]} | ({"depth": a + 0 * hours} if storm == "may" else {})


def times(storm):
    return BEGAN[storm] + pd.to_timedelta(HOURS[storm], "h")


FIELD = pd.concat(
    [
        pd.DataFrame({"storm": storm, "time": times(storm), **storm_model(storm, times(storm), 1, 0.5)})
        for storm in BEGAN
    ],
    ignore_index=True,
)


def stated(outputs=("flow", "depth"), field=FIELD, **more):
    options = {"inputs": ["storm", "time"], "curve": ["time"], "outputs": outputs, "noise": NOISE} | more
    return sd.Problem({"a": (0, 2), "b": (-1, 2)}, field=field, **options)


def exact_covariance(outputs):
    rows = [shapes(storm, HOURS[storm]) for storm in BEGAN] + [np.tile([1, 0], (6, 1))] * ("depth" in outputs)
    return NOISE**2 * np.linalg.inv(np.vstack(rows).T @ np.vstack(rows))


def check_posterior(result):
    draws, covariance = result.posterior.sample(2000, seed=0), exact_covariance(result.problem.outputs)
    sds = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose((draws.mean() - [1, 0.5]) / sds, 0, atol=0.15)
    np.testing.assert_allclose(draws.std() / sds, 1, atol=0.1)


@pytest.fixture(scope="module")
def result():
    return sd.Campaign(stated(experiments="storm"), storm_model, seed=0).run(40)


def test_each_run_is_given_its_own_times_and_has_its_own_outputs(result):
    assert result.converged
    assert set(result.runs.run_status) == {"ok"}
    assert {(run.storm, len(run.flow)) for run in result.runs.itertuples()} == {("may", 6), ("<august>", 4)}
    check_posterior(result)


def test_the_simulator_itself_and_a_table_of_runs_give_the_same_posterior(result):
    matrices = {storm: shapes(storm, hours) for storm, hours in HOURS.items()}

    def quick(storm, time, a, b):
        return {"flow": matrices[storm] @ [a, b], "depth": np.full(len(time), a)}

    check_posterior(sd.calibrate(result.problem, quick, seed=0, draws=600))
    check_posterior(sd.calibrate(result.problem, runs=result.runs, seed=0, draws=1000))


def test_a_prediction_is_of_its_own_experiment(result):
    found, rows = result.predict(FIELD, output="flow"), np.vstack([shapes(storm, HOURS[storm]) for storm in BEGAN])
    sds = np.sqrt(np.diag(rows @ exact_covariance(["depth"]) @ rows.T))
    np.testing.assert_allclose((found["mean"] - FIELD.flow) / sds, 0, atol=0.2)
    np.testing.assert_allclose(found["sd"], sds, rtol=0.1)


@pytest.mark.parametrize(
    ("x", "output", "message"),
    [
        ({"storm": ["may"], "time": times("<august>")[:1]}, "flow", "storm = may"),
        ({"storm": ["<august>"], "time": times("<august>")[:1]}, "depth", 'has no output "depth"'),
        ({"storm": ["june"], "time": times("may")[:1]}, "flow", "june"),
    ],
)
def test_what_no_experiment_gives_cannot_be_predicted(result, x, output, message):
    with pytest.raises(sd.InputError, match=message):
        result.predict(x, output=output)


def test_the_emulator_gives_each_experiments_own_values_and_nothing_elsewhere(result):
    found = result.emulator.predict({"storm": ["may"], "a": [1.1], "b": [0.4]}, output="flow").mean[0]
    np.testing.assert_allclose(found[:6], shapes("may", HOURS["may"]) @ [1.1, 0.4], atol=NOISE / 5)
    assert np.isnan(found[6:]).all()


def test_new_runs_of_one_experiment_validate_and_refit_the_emulator(result):
    x = pd.DataFrame({"storm": "may", "a": [0.2, 1.8, 1.5], "b": [1.7, -0.8, 1.0]})
    flow, depth = np.full((2, 3, 10), np.nan)
    flow[:, :6], depth[:, :6] = x[["a", "b"]] @ shapes("may", HOURS["may"]).T, x[["a"]]
    validation = sd.validate(result.emulator, x, {"flow": flow, "depth": depth}, seed=0)
    assert (validation.accuracy.error < NOISE / 5).all()
    refitted = validation.rebuild(seed=0)
    assert f"runs={len(result.runs) + 3}" in repr(refitted)
    np.testing.assert_allclose(refitted.predict(x, output="flow").mean, flow, atol=NOISE / 5)
    as_returned = pd.DataFrame([storm_model(one.storm, times("may"), one.a, one.b) for one in x.itertuples()])
    pd.testing.assert_frame_equal(sd.validate(result.emulator, x, as_returned, seed=0).errors, validation.errors)
    with pytest.raises(sd.InputError, match='4 values of "flow" in row 0, where its experiment has 6'):
        result.emulator.refit(x, {"flow": flow[:, :4], "depth": depth})
    flow[0, 3] = np.nan
    with pytest.warns(UserWarning, match='1 row of "flow" with missing values'):
        result.emulator.refit(x, {"flow": flow, "depth": depth}, seed=0)


def test_another_campaigns_runs_validate_the_emulator(result):
    runs = sd.Campaign(result.problem, storm_model, seed=1).run(12).runs
    validation = sd.validate(result.emulator, runs, seed=0)
    assert validation.errors.groupby("output").run.nunique().to_dict() == {"flow": 12, "depth": 6}
    assert (validation.accuracy.error < NOISE / 5).all()


def test_an_empty_row_added_later_is_predicted_only_from_runs_that_have_it(result):
    between = {"storm": ["may"], "time": [times("may")[0] + pd.Timedelta(minutes=30)]}
    problem = stated(field=pd.concat([FIELD, pd.DataFrame(between)], ignore_index=True), experiments="storm")

    def simulator(storm, time, a, b):
        return {"flow": shapes(storm, hours_of(storm, time)) @ [a, b], "depth": np.full(len(time), a)}

    campaign = sd.Campaign(problem, simulator, runs=result.runs, seed=0)
    mixed = campaign.run(8, stop_early=False)
    assert "may" in mixed.runs.storm[len(result.runs) :].tolist()
    with pytest.raises(sd.InputError, match=r'Runs of storm = may have no value of "flow" at time = .*01:30.*withdraw'):
        mixed.predict(between, output="flow")
    curve = mixed.emulator.predict({"storm": ["may"], "a": [1], "b": [0.5]}, output="flow").mean[0]
    assert np.isfinite(curve).sum() == len(HOURS["may"])
    campaign.withdraw(result.runs.run_id[result.runs.storm == "may"])
    found = campaign.run(30).predict(between, output="flow")["mean"]
    np.testing.assert_allclose(found, shapes("may", np.array([1.5])) @ [1, 0.5], atol=NOISE / 5)


@pytest.mark.usefixtures("rough")
def test_the_plots_and_the_report_show_each_experiment(result, tmp_path):
    panels = [(axes.get_title(), axes.get_ylabel()) for axes in plots.fit(result).axes]
    assert panels == [("storm = <august>", "flow"), ("storm = may", "flow"), ("storm = may", "depth")]
    page = sd.write_report(result, tmp_path / "report.html").read_text()
    section = page.partition('<section id="experiments">')[2].partition("</section>")[0]
    for storm, runs in result.runs.storm.value_counts().items():
        assert f"<td>storm = {html.escape(storm)}</td><td>{runs}</td><td>{runs / len(result.runs):.0%}</td>" in section
    assert "<august>" not in page


def test_an_analysis_of_the_emulator_is_of_one_experiment(result):
    inputs = {"storm": "<august>", "a": (0.9, 1.1), "b": (0.4, 0.6)}
    found = sd.uncertainty(result.emulator, inputs)
    np.testing.assert_allclose(found.mean, shapes("<august>", HOURS["<august>"]) @ [1, 0.5], atol=NOISE / 5)
    for changes, output in ({"storm": list(BEGAN)}, "flow"), ({}, "depth"):
        with pytest.raises(sd.InputError, match="one experiment at a time"):
            sd.uncertainty(result.emulator, inputs | changes, output=output)
    covariance = result.emulator.covariance({"storm": ["may"], "a": [1], "b": [0]}, output="flow")[0, :, 0]
    assert np.isnan(covariance.diagonal()).tolist() == [False] * 6 + [True] * 4


@pytest.mark.slow
def test_the_sensitivity_of_one_experiment_has_narrow_intervals_about_the_exact_indices():
    def simulator(storm, time, a, b):
        return storm_model(storm, time, np.cos(np.pi * a), np.cos(np.pi * b))["flow"]

    emulator = (
        sd.Campaign(stated(["flow"], experiments="storm"), simulator, criterion="space-filling", seed=0)
        .run(50)
        .emulator
    )
    first = sd.sensitivity(emulator, {"storm": "may", "a": (0, 2), "b": (-1, 2)}, seed=0).interval("first")
    shares = (shapes("may", HOURS["may"]) ** 2).sum(0)  # both cosines have the variance 1/2
    np.testing.assert_allclose(first[["lower", "upper"]].T, [shares / shares.sum()] * 2, atol=0.005)


def test_an_experiment_that_always_fails_stops_the_campaign_with_its_reason():
    def simulator(storm, time, a, b):
        return storm_model({"may": "may"}[storm], time, a, b)

    campaign = sd.Campaign(stated(experiments="storm"), simulator, seed=0)
    with pytest.raises(sd.SimulatorError, match=r"storm=<august>.*KeyError"):
        campaign.run(40)
    assert (campaign.runs.run_status == "failed").sum() == 5


def test_runs_from_before_a_measurement_was_added_are_set_aside_and_are_no_failures(tmp_path):
    sd.Campaign(stated(experiments="storm"), storm_model, directory=tmp_path, seed=0).run(12)
    runs = sd.Campaign(stated(field=FIELD.fillna({"depth": 1.0}), experiments="storm"), directory=tmp_path).runs
    assert dict(zip(runs.storm, runs.run_status, strict=True)) == {"may": "ok", "<august>": "withdrawn"}


def test_a_prediction_between_only_two_positions_is_warned_of():
    field = {"t": [1.0, 9.0], "y": np.exp([-0.3, -2.7])}
    problem = sd.Problem({"k": (0.1, 1)}, field=field, inputs="t", curve="t", outputs="y", noise=0.01)
    with pytest.warns(sd.ExtrapolationWarning, match="interpolated"):
        sd.calibrate(problem, lambda t, k: np.exp(-k * t), seed=0, draws=200).predict({"t": [4]})


def test_runs_go_to_the_experiment_that_is_harder_to_emulate():
    def simulator(test, t, a, b):
        return a + b * t if test == "easy" else np.sin(4 * a * t) * np.cos(3 * b + t)

    t = np.linspace(0, 2, 8)
    field = pd.concat([pd.DataFrame({"test": one, "t": t, "y": simulator(one, t, 1, 0.5)}) for one in ("easy", "hard")])
    problem = stated(["y"], field, inputs=["test", "t"], curve=["t"], experiments="test", noise=0.1)
    runs = sd.Campaign(problem, simulator, seed=0).run(22).runs.test[12:]
    assert (runs == "hard").mean() > 0.7


def own_rows(storm, time, a, b):
    return pd.DataFrame({"time": times(storm), "flow": shapes(storm, HOURS[storm]) @ [a, b]})


def padded(storm, time, a, b):
    assert len(time) == len(FIELD)
    return own_rows(storm, time, a, b).set_index("time").flow.reindex(time).to_numpy()


@pytest.mark.parametrize("simulator", [own_rows, padded])
def test_without_experiments_a_run_is_given_every_time_and_need_return_only_its_own(simulator):
    found = sd.Campaign(stated(["flow"]), simulator, seed=0).run(40)
    assert found.converged
    check_posterior(found)


def test_a_run_that_lacks_one_of_its_own_times_has_failed():
    campaign = sd.Campaign(stated(["flow"], experiments="storm"), seed=0)
    (run,) = campaign.ask()
    campaign.tell(run.id, np.append(np.nan, np.ones(len(run.arguments["time"]) - 1)))
    assert campaign.runs.run_status.tolist() == ["failed"]


def test_an_array_of_a_conditions_own_length_is_told_of_experiments():
    with pytest.raises(sd.InputError, match="experiments="):
        sd.Campaign(stated(["flow"]), lambda storm, time, a, b: a * HOURS[storm], seed=0).run(20)


PROGRAM = """
import json, math, sys
from datetime import datetime
storm, a, b, began = sys.argv[1], float(sys.argv[2]), float(sys.argv[3]), json.loads(sys.argv[4])
print("time,flow")
for time in {times}:
    hours = (datetime.fromisoformat(time) - datetime.fromisoformat(began[storm])).total_seconds() / 3600
    print(f"{{time}},{{a * math.exp(-hours / 3) + b * math.sin(hours * len(storm) / 8)}}")
"""


@pytest.mark.parametrize("experiments", ["storm", ()])
def test_a_program_prints_only_its_own_times(experiments, tmp_path):
    """Given every time, it keeps those of its storm's first day."""
    own = "sys.argv[5].split()" if experiments else "(t for t in sys.argv[5].split() if t[:10] == began[storm][:10])"
    (tmp_path / "model.py").write_text(PROGRAM.format(times=own))
    began = json.dumps({storm: time.isoformat() for storm, time in BEGAN.items()})
    program = sd.Command([sys.executable, "-S", str(tmp_path / "model.py"), "{storm}", "{a}", "{b}", began, "{time}"])
    found = sd.Campaign(stated(["flow"], experiments=experiments), program, directory=tmp_path / "runs", seed=0).run(40)
    assert set(found.runs.run_status) == {"ok"}
    check_posterior(found)


def test_experiments_may_be_numbers_and_single_values():
    field = {"dose": [1.0, 1.0, 4.0, 4.0], "y": [0.9, 1.1, 3.9, 4.1]}
    problem = sd.Problem({"a": (0, 3)}, field=field, inputs="dose", outputs="y", noise=0.1, experiments="dose")
    found = sd.Campaign(problem, lambda dose, a: a * dose, seed=0).run(30)
    draws = found.posterior.sample(2000, seed=0).a
    assert set(found.runs.dose) == {1, 4}
    assert (draws.mean(), draws.std()) == pytest.approx((1, 0.1 / 34**0.5), abs=0.003)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"experiments": "strom"}, 'Did you mean "storm"'),
        ({"experiments": "time"}, "curve"),
        ({"experiments": "a"}, "experiments"),
        ({"experiments": 3}, "experiments"),
    ],
)
def test_experiments_that_are_no_inputs_of_a_run_are_refused(changes, message):
    with pytest.raises(sd.InputError, match=message):
        stated(**changes)
