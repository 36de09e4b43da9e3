"""A journal serves any problem that its runs cover, and stays whole for the problem that began it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import seqdesign as sd

pytestmark = pytest.mark.usefixtures("rough")

T = [1.0, 2.0, 3.0, 5.0, 8.0]
DATES = pd.to_datetime(["2024-01-01 00:00", "2024-01-02 00:00", "2024-01-02 12:30", "2024-01-05 00:00"])


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def code(values):
    """A number for each position, whatever its kind."""
    values = np.asarray(values)
    if values.dtype.kind == "M":
        return (values - np.datetime64("2023-12-31")) / np.timedelta64(1, "D")
    return np.vectorize(lambda word: float(ord(word[0])))(values) if values.dtype.kind == "U" else values


def model(k, t=None, x=None, storm=None):
    outputs = {"total": 3 * k}
    if t is not None:
        outputs["y"] = np.exp(-k * code(t) / 9) + (0 if x is None or np.shape(x) != np.shape(t) else x)
    return outputs | ({} if x is None else {"w": k * x})


def problem(*tables, **options):
    names = [name for table in tables for name in table]
    inputs = [name for name in ("t", "x", "storm") if name in names]
    outputs = [name for name in ("y", "w", "total") if name in names]
    stated = {"inputs": inputs, "curve": [name for name in inputs if name != "storm"], "outputs": outputs}
    return sd.Problem({"k": (0.1, 1)}, field=list(tables), noise=0.01, **stated | options)


def series(t, **more):
    return {"t": t, "y": model(0.3, t)["y"], **more}


def image(t, x):
    t, x = np.meshgrid(t, x)
    return {"t": t, "x": x, "y": model(0.3, t, x)["y"]}


def flat(table):
    return {name: np.ravel(one) for name, one in table.items()}


def opened(problem, simulator=None, **options):
    return sd.Campaign(problem, simulator, directory="kept", seed=0, criterion="space-filling", **options)


def make(campaign, n):
    for run in campaign.ask(n):
        campaign.tell(run.id, model(**run.arguments))


def assert_right(campaign, ids):
    runs = campaign.runs
    for _, run in runs.iloc[ids].iterrows():
        assert run.run_status == "ok"
        right = model(**{name: run[name] for name in ("k", "t", "x") if name in runs})
        for name in campaign.problem.outputs:
            np.testing.assert_allclose(run[name], right[name], rtol=1e-12)


PROFILE, TOTAL = {"x": [4.0, 6.0], "w": [1.2, 1.8]}, {"total": [0.9]}
STORMS = series([1.0, 2, 3, 2, 5, 8], storm=["may"] * 3 + ["june"] * 3)
CUTS = {
    "the first row": ([series(T)], [series(T[1:])]),
    "a middle row": ([series(T)], [series([*T[:2], *T[3:]])]),
    "the last row": ([series(T)], [series(T[:-1])]),
    "the only time of day": ([series(DATES)], [series(DATES.delete(2))]),
    "a word": ([series(["ash", "birch", "cedar"])], [series(["cedar", "ash"])]),
    "a row of each table": ([series(T), PROFILE], [series(T[1:]), {"x": [6.0], "w": [1.8]}]),
    "a table": ([series(T), PROFILE], [PROFILE]),
    "the curve": ([series(T), TOTAL], [TOTAL]),
    "a single number": ([series(T), TOTAL], [series(T)]),
    "an output": ([image(T, [4.0, 6]) | {"w": np.ones((2, 5))}], [image(T, [4.0, 6])]),
    "a crop": ([image(T, [4.0, 6, 7])], [image(T[1:4], [7.0, 6])]),
    "a flat crop": ([flat(image(T, [4.0, 6, 7]))], [flat(image(T[1:4], [6.0, 7]))]),
}


@pytest.mark.parametrize(("whole", "cut"), CUTS.values(), ids=CUTS)
def test_deleting_and_restoring_measurements_loses_no_run(whole, cut):
    whole, cut = problem(*whole), problem(*cut)
    make(first := opened(whole), 3)
    (waiting,) = first.ask()

    second = opened(cut)
    second.tell(waiting.id, model(**waiting.arguments))  # on the grid that it was handed out with
    make(second, 2)
    assert_right(second, [*range(6)])

    third = opened(whole)
    assert_right(third, [0, 1, 2] + [3] * (whole.outputs == cut.outputs))
    assert third.runs.run_status[4:].tolist() == ["withdrawn"] * 2
    third.retry(4)
    third.tell(4, model(**third.pending[0].arguments))
    assert_right(third, [4])
    assert_right(opened(cut), [*range(6)])

    lines = [json.loads(line) for line in Path("kept/journal.jsonl").read_text().splitlines()]
    shapes = [{y: np.shape(one) for y, one in line["values"].items()} for line in lines if "values" in line]
    assert shapes == [shapes[0]] * 7
    assert lines[0]["version"] == 2


@pytest.mark.parametrize(("whole", "cut"), CUTS.values(), ids=CUTS)
def test_a_table_of_earlier_runs_still_serves_after_a_deletion(whole, cut):
    make(earlier := sd.Campaign(problem(*whole), seed=0), 2)
    opened(problem(*whole), runs=earlier.runs)
    second = opened(problem(*cut), runs=earlier.runs)
    assert len(second.runs) == 2
    assert_right(second, [0, 1])


def test_a_campaign_goes_on_and_names_the_runs_that_lack_a_restored_row():
    whole, cut = problem(series(T)), problem(series([*T[:2], *T[3:]]))
    sd.Campaign(whole, model, directory="kept", seed=0).run(5)
    fewer = sd.Campaign(cut, model, directory="kept").run(7, stop_early=False)
    assert (fewer.warnings, fewer.estimate["k"]) == ([], pytest.approx(0.3, abs=0.01))
    result = sd.Campaign(whole, model, directory="kept").result()
    assert 'Not in use: run 5, 6. Of run 5: It has no value of "y" at t = 3.' in result.warnings[0]
    assert "2 incomplete" in " ".join(result.summary().split())
    assert np.isnan(result.runs.y[6]).tolist() == [False, False, True, False, False]


@pytest.mark.parametrize("kept", [[0, 1, 2, 4, 5], [0, 1, 3, 4, 5], [3, 4, 5]])
def test_a_row_of_one_experiment_or_a_whole_experiment_may_go(kept):
    whole = problem(STORMS, experiments="storm")
    cut = problem(pd.DataFrame(STORMS).iloc[kept], experiments="storm")
    make(first := opened(whole), 4)
    second = opened(cut, runs=first.runs)
    assert_right(second, second.runs.index[second.runs.storm.isin(np.array(STORMS["storm"])[kept])])
    make(second, 4)
    runs = opened(whole).runs
    lacking = {"june"} if 3 not in kept else {"may"} if len(kept) == 5 else set()
    assert (runs.run_status != "ok").tolist() == ((runs.run_id >= 4) & runs.storm.isin(lacking)).tolist()


def test_a_grid_in_another_order_is_the_same_grid_and_is_never_guessed():
    forwards, backwards = (problem(series(T), curve={"t": grid}) for grid in (T, T[::-1]))
    make(first := opened(forwards), 2)
    early, late = first.ask(2)
    second = opened(backwards)
    with pytest.raises(sd.InputError, match="fits both"):
        second.tell(early.id, model(**early.arguments))
    second.tell(early.id, model(**early.arguments) | {"t": early.arguments["t"]})
    second.tell(late.id, model(**second.pending[0].arguments))
    make(second, 1)
    for campaign in second, opened(forwards):
        assert_right(campaign, [*range(5)])


def test_a_run_that_was_handed_out_without_a_row_is_kept_after_it_is_restored():
    opened(whole := problem(series(T)))
    (run,) = opened(cut := problem(series(T[1:]))).ask()
    restored = opened(whole)
    for _ in range(2):
        restored.tell(run.id, model(**run.arguments))
    assert 'no value of "y" at t = 1' in restored.runs.run_reason[0]
    assert_right(opened(cut), [0])
    with pytest.raises(sd.InputError, match="different value"):
        restored.tell(run.id, model(0.9, T))
    restored.tell(run.id, model(run.arguments["k"], T))
    assert_right(restored, [0])


def test_padding_does_not_pass_for_a_value_at_a_deleted_row():
    whole, cut = (problem(series(t), after_end="hold") for t in (T, T[:-1]))
    opened(whole).ask()
    second = opened(cut)
    second.tell(0, model(**second.pending[0].arguments))
    assert opened(whole).runs.run_status.tolist() == ["withdrawn"]


def test_given_runs_are_completed_and_an_incomplete_run_can_be_withdrawn():
    whole, cut = problem(series(T)), problem(series(T[1:]))
    table = pd.DataFrame([{"k": k, "t": t, "y": model(k, t)["y"]} for k in (0.2, 0.4) for t in T])
    opened(whole)
    make(opened(cut, runs=table), 1)
    restored = opened(whole, runs=table)
    assert_right(restored, [0, 1])
    restored.withdraw(2)
    assert opened(cut, runs=table).runs.run_status.tolist() == ["ok", "ok", "withdrawn"]


def test_a_program_that_finished_on_the_earlier_grid_is_not_run_again():
    program = "BEGIN { print k >> calls; for (t = 0; t <= 8; t++) print t, exp(-k * t / 9) }"
    words = ["awk", "-v", "k={k}", "-v", f"calls={Path('calls').absolute()}", program]
    with pytest.raises(sd.SimulatorError, match="columns="):
        opened(problem(series(T)), sd.Command(words)).run(4)
    result = opened(problem(series(T[1:])), sd.Command(words, columns=["t", "y"])).run(4)
    assert len(Path("calls").read_text().split()) == (result.runs.run_status == "ok").sum() == 4


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ([series(T)], [series([*T[2:], 9.0])], "t = 9 is not among them"),
        ([series(["ash", "birch"])], [series(["ash", "cedar"])], "has birch at place 2, and the problem's has cedar"),
        ([series(T)], [series(DATES)], "is not among them"),
        ([series(T)], [series(T), TOTAL], "its outputs are"),
        ([flat(image(T, [4.0]))], [series(T)], "curve's inputs"),
        ([series(T, x=T, w=T)], [series(T)], 'inputs of "y"'),
        ([series(T, x=T)], [series(T, x=T[::-1])], "is not among them"),
    ],
)
def test_runs_that_would_mean_something_else_are_refused(first, second, message):
    make(opened(problem(*first)), 1)
    with pytest.raises(sd.InputError, match=f"another problem.*{message}"):
        opened(problem(*second))


def test_runs_that_began_at_different_times_are_warned_of():
    def warned(times, budget):
        campaign = sd.Campaign(problem(series(times)), model, directory="kept", seed=0)
        return any("another first" in one for one in campaign.run(budget, stop_early=False).warnings)

    assert not warned(T, 4)
    assert not warned([*T[:2], *T[3:]], 5)
    assert not warned(T[3:], 5)
    assert warned(T[3:], 6)
