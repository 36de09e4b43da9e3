"""The journal: what it keeps, what it survives, and what it refuses."""

import errno
import json
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import seqdesign as sd
from seqdesign.campaign.storage import journal
from simulators import damblin

pytestmark = pytest.mark.usefixtures("rough")

FIXTURES = Path(__file__).parent / "journals"


def toy(directory, simulator=damblin.simulator, problem=damblin.problem, **options):
    return sd.Campaign(problem, simulator, directory=directory, **{"seed": 0} | options)


def restated(**changes):
    stated = {"parameters": {"t": (5, 15)}, "field": {"x": damblin.places, "y": damblin.measured}, "noise": 0.3}
    return sd.Problem(**stated | {"inputs": ["x"], "outputs": ["y"]} | changes)


def table(campaign):
    return campaign.runs.drop(columns="run_seconds")


def decay(t, metal, rate):
    return {"y": np.exp(-rate * t), "w": (metal == "tin") + rate * t}


def series(t=(1.0, 2.0, 4.0)):
    field = {"t": [*t, *t], "metal": ["tin"] * 3 + ["zinc"] * 3, "y": [0.6, 0.4, 0.1] * 2, "w": [1.5, 2, 3, 0.5, 1, 2]}
    return sd.Problem({"rate": (0.1, 1)}, field=field, inputs=["t", "metal"], outputs=["y", "w"], noise=0.1, curve="t")


@pytest.fixture
def begun(tmp_path):
    toy(tmp_path).run(7)
    return tmp_path / "journal.jsonl"


@pytest.mark.parametrize("version", range(1, journal.VERSION + 1))
def test_a_journal_of_every_version_opens_whole_and_goes_on(version, tmp_path):
    shutil.copy(FIXTURES / f"version-{version}.jsonl", tmp_path / "journal.jsonl")
    campaign = sd.Campaign(series(), decay, directory=tmp_path)
    runs = campaign.runs
    assert campaign.seed == 7
    assert runs.run_status.tolist() == ["ok"] * 4 + ["failed", "ok", "pending"]
    assert runs.run_reason[4] == "the mesh tangled"
    for run in runs[runs.run_status == "ok"].itertuples():
        np.testing.assert_allclose([run.y, run.w], list(decay(run.t, run.metal, run.rate).values()), rtol=1e-15)
    assert campaign.run(10, stop_early=False).runs.run_status.value_counts().to_dict() == {"ok": 10, "failed": 1}


def test_floats_come_back_to_the_bit_and_lines_are_plain_json(tmp_path):
    values = [0.1 + 0.2, 5e-324, -1.7976931348623157e308, 1 / 3]
    first = toy(tmp_path, None)
    for run, value in zip(first.ask(4), values, strict=True):
        first.tell(run.id, value)
    pd.testing.assert_frame_equal(toy(tmp_path).runs, first.runs, check_exact=True)
    lines = [json.loads(line) for line in (tmp_path / "journal.jsonl").read_text().splitlines()]
    assert [line["values"]["y"] for line in lines if line["event"] == "ok"] == values


def test_a_run_is_on_the_disk_before_it_starts_and_once_it_ends(tmp_path, monkeypatch):
    synced, sync = [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda descriptor: (sync(descriptor), synced.append(path.read_text())))
    path, calls = tmp_path / "journal.jsonl", []

    def simulator(x, t):
        assert repr(t) in synced[-1]
        assert synced[-1].count('"event": "ok"') == len(calls)
        calls.append(t)
        return damblin.simulator(x, t)

    assert (toy(tmp_path, simulator).run(8).runs.run_status == "ok").all()


@pytest.mark.parametrize("criterion", ["information", "ei-tradeoff", "ei-grid", "space-filling"])
def test_a_campaign_that_resumes_ends_where_an_uninterrupted_one_does(tmp_path, criterion):
    budget, calls = 27 if criterion == "ei-grid" else 12, []

    def interrupted(x, t):
        calls.append(t)
        if len(calls) in (3, 9, 12, 23):
            raise KeyboardInterrupt
        return damblin.simulator(x, t)

    whole = toy(None, criterion=criterion).run(budget)
    while True:
        try:
            resumed = toy(tmp_path, interrupted, criterion=criterion, seed=None if calls else 0).run(budget)
            break
        except KeyboardInterrupt:
            pass
    pd.testing.assert_frame_equal(table(resumed), table(whole), check_exact=True)
    assert resumed.estimate == whole.estimate


@pytest.mark.parametrize("spoil", [Path.unlink, lambda path: path.write_text(path.read_text().replace("1", "2"))])
def test_the_warm_starts_are_only_a_cache(begun, spoil):
    before = table(toy(begun.parent))
    spoil(begun.parent / "warm.json")
    pd.testing.assert_frame_equal(table(toy(begun.parent).run(9))[:7], before)


def test_a_journal_cut_anywhere_in_its_last_line_loses_only_that(begun):
    whole = begun.read_bytes()
    for cut in range(whole.rindex(b"\n", 0, -1) + 1, len(whole) - 1, 9):
        begun.write_bytes(whole[:cut])
        assert toy(begun.parent).runs.run_status.tolist() == ["ok"] * 6 + ["pending"]
        assert begun.read_bytes() == whole[:cut]
    assert toy(begun.parent).run(7).runs.run_status.tolist() == ["ok"] * 7
    assert all(json.loads(line) for line in begun.read_text().splitlines())


@pytest.mark.parametrize(
    ("line", "spoil", "message"),
    [
        (4, lambda text: text[:30], "damaged at line 4: it is not JSON"),
        (3, lambda text: text.replace('"id": 0', '"id": 1'), "damaged at line 3: .* checksum"),
        (9, lambda text: '{"event": "ok", "id": 99}', "damaged at line 9: it is about run 99"),
        (15, lambda text: text[:-1] + ",}", "damaged at line 15: it is not JSON"),
        (1, lambda text: text.replace(f'"version": {journal.VERSION}', '"version": 99'), "format version 99"),
    ],
)
def test_damage_is_reported_by_line_and_left_alone(begun, line, spoil, message):
    lines = begun.read_text().splitlines()
    lines[line - 1] = spoil(lines[line - 1])
    begun.write_text(damaged := "\n".join(lines) + "\n")
    with pytest.raises(sd.InputError, match=message):
        toy(begun.parent)
    assert begun.read_text() == damaged


def test_a_journal_that_has_been_through_an_editor_opens(begun):
    before = table(toy(begun.parent))
    begun.write_bytes(journal.BOM + begun.read_bytes().replace(b"\n", b"\r\n").rstrip())
    pd.testing.assert_frame_equal(table(toy(begun.parent).run(8))[:7], before)
    assert len(toy(begun.parent).runs) == 8


def test_a_file_that_cannot_grow_gives_a_clear_error_and_still_opens(begun):
    campaign, limits = toy(begun.parent), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (begun.stat().st_size + 500, limits[1]))
    try:
        with pytest.raises(sd.JournalError, match="What it holds is intact"):
            campaign.run(20)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (toy(begun.parent).runs.run_status == "ok").sum() >= 7
    assert len(toy(begun.parent).run(11).runs) == 11


def test_a_value_that_a_full_disk_would_not_take_is_written_when_there_is_room(begun, monkeypatch):
    campaign, write = toy(begun.parent), os.write
    (run,) = campaign.ask()

    def full(descriptor, data):
        write(descriptor, data[:10])
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patched:
        patched.setattr(os, "write", full)
        with pytest.raises(sd.JournalError, match=r"No space left on device.*kept in memory"):
            campaign.tell(run.id, 1.25)
    assert toy(begun.parent).runs.run_status.iloc[-1] == "pending"
    campaign.ask()
    assert toy(begun.parent).runs.y[run.id] == 1.25


def test_a_second_driver_is_refused_and_a_reader_is_not(tmp_path):
    seen = []

    def simulator(x, t):
        other = toy(tmp_path)
        seen.append(len(other.runs))
        with pytest.raises(sd.InputError, match="already running"):
            other.run(10)
        return damblin.simulator(x, t)

    assert (toy(tmp_path, simulator).run(7).runs.run_status == "ok").all()
    assert seen == [*range(1, 8)]


@pytest.mark.parametrize(
    "changes", [{"noise": None}, {"field": {"x": [0.2, 0.5], "y": [0, 1]}}, {"parameters": {"t": (11, 13)}}]
)
def test_changed_measurements_noise_or_priors_keep_the_runs(begun, changes):
    before, calls = table(toy(begun.parent)), []
    result = toy(begun.parent, lambda x, t: calls.append(t) or damblin.simulator(x, t), restated(**changes)).run(9)
    pd.testing.assert_frame_equal(table(result)[:7], before)
    assert len(calls) == 2


def test_changed_names_or_grid_are_refused_with_the_difference(begun, tmp_path_factory):
    with pytest.raises(sd.InputError, match='arguments are "x" and "t", and the problem\'s are "x" and "u"'):
        toy(begun.parent, None, restated(parameters={"u": (5, 15)}))
    sd.Campaign(series(), directory=(folder := tmp_path_factory.mktemp("curve")))
    with pytest.raises(sd.InputError, match="has 4 at place 3, and the problem's has 5"):
        sd.Campaign(series((1.0, 2.0, 5.0)), directory=folder)


def test_earlier_runs_outside_the_bounds_are_used_once_however_often_they_are_given(tmp_path):
    earlier = table(toy(None).run(8))
    for budget in 2, 3:
        result = toy(tmp_path, problem=restated(parameters={"t": (11, 13)}), runs=earlier).run(budget)
    assert len(result.runs) == 11
    assert not result.runs.duplicated(["x", "t"]).any()
    assert not earlier.t.between(11, 13).all()
    np.testing.assert_allclose(result.emulator.predict(earlier).mean, earlier.y, atol=0.01)


def test_asking_and_telling_across_processes_in_any_order(tmp_path):
    runs = toy(tmp_path, None).ask(8)
    code = (
        "import sys, seqdesign as sd; from simulators import damblin as d\n"
        "c = sd.Campaign(d.problem, directory=sys.argv[1])\n"
        "for run in [run for run in c.pending if run.id % 2 == int(sys.argv[2])][::-1]:\n"
        "    c.fail(run.id, 'no licence') if run.id == 3 else c.tell(run.id, d.simulator(**run.arguments))"
    )
    tellers = [subprocess.Popen([sys.executable, "-c", code, tmp_path, side], cwd=FIXTURES.parents[2]) for side in "01"]
    assert [teller.wait() for teller in tellers] == [0, 0]
    campaign, before = toy(tmp_path, None), (tmp_path / "journal.jsonl").read_bytes()
    assert campaign.runs.y.drop(3).tolist() == [damblin.simulator(**run.arguments) for run in runs if run.id != 3]
    campaign.tell(0, damblin.simulator(**runs[0].arguments))
    for id, message in (0, "already has a different value"), (8, "did not give out"):
        with pytest.raises(sd.InputError, match=message):
            campaign.tell(id, 123.0)
    assert (tmp_path / "journal.jsonl").read_bytes() == before
    campaign.retry()
    assert [run.id for run in campaign.pending] == [3]
