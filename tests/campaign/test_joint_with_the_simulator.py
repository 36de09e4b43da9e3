"""The program gets what is recorded, a change in it is noticed, and no run is paid for twice."""

import json
import os
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import seqdesign as sd
from seqdesign.cli.main import main
from seqdesign.execution import fingerprint
from seqdesign.execution.command import split
from seqdesign.report.verdict import findings

pytestmark = pytest.mark.usefixtures("rough")

T = np.array([1.0, 2, 4, 8])
STATED = {"field": {"t": T, "y": np.exp(-0.3 * T)}, "inputs": "t", "curve": "t", "outputs": "y", "noise": 0.01}
PROBLEM = sd.Problem({"k": (0.05, 1)}, **STATED)
CURVE = "{ k = $1 * (NF > 1 ? $2 : 1); print exp(-k), exp(-2 * k), exp(-4 * k), exp(-8 * k) }"


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def campaign(simulator, problem=PROBLEM):
    return sd.Campaign(problem, simulator, directory="kept", seed=0)


def templated(text):
    Path("in.txt").write_text(text)
    return sd.Command(["awk", CURVE, "in.txt"], template="in.txt")


def test_a_rounded_argument_is_recorded_as_written_and_never_run_twice():
    result = campaign(templated("{k:.2f}\n")).run(12, stop_early=False)
    seen = [float(path.read_text()) for path in sorted(Path("kept/runs").glob("*/in.txt"))]
    assert seen == result.runs.k.tolist()
    assert len(set(seen)) == 12
    assert result.estimate["k"] == pytest.approx(0.3, abs=0.002)


def test_a_field_keeps_its_width_or_the_run_fails():
    Path("in.txt").write_text("{k:8.3f}{n:3d}|{k:1.2f}|{a:b:.1f} {a:b}")
    command = sd.Command(["awk", "BEGIN { print 1 }"], template="in.txt", folder=".")
    command(k=12345.6789, n=7, **{"a:b": 0.5})
    assert Path("call/in.txt").read_text() == "12345.68  7|12345.68|0.5 0.5"
    with pytest.raises(RuntimeError, match=r'"n" is 1000.*width'):
        command(k=1.0, n=1000, **{"a:b": 0.5})
    with pytest.warns(sd.InputWarning, match='gets 0.1 where "c" is 0.14'):
        campaign(templated("{k} {c:.1f}"), sd.Problem({"k": (0, 1), "c": 0.14}, **STATED))


def test_a_template_keeps_its_executable_bit():
    Path("go.sh").write_text("#!/bin/sh\necho {k}\n")
    Path("go.sh").chmod(0o755)
    assert sd.Command("./go.sh", template="go.sh", folder=".")(k=0.25) == 0.25


def test_a_quoted_windows_path_loses_its_quotes_and_keeps_its_backslashes():
    assert split(r'"C:\My Models\run.exe" C:\in.txt --title="a b"', posix=False) == [
        r"C:\My Models\run.exe",
        r"C:\in.txt",
        "--title=a b",
    ]


@pytest.mark.parametrize(
    "options",
    [
        {"files": "model", "output": "model/out.txt"},
        {"files": "out.txt", "output": "out.txt"},
        {"files": "model", "read": lambda folder: np.loadtxt(folder / "model/out.txt")},
    ],
)
def test_an_old_output_is_not_this_runs(options):
    Path("model").mkdir()
    for path in "model/out.txt", "out.txt":
        Path(path).write_text("0.5\n")
    with pytest.raises(RuntimeError, match=r"wrote no.*no convergence"):
        sd.Command(["echo", "no convergence"], **options)(k=1.0)


def test_an_edit_is_named_until_its_runs_are_accepted_or_set_aside():
    before = campaign(templated("{k} 1\n")).run(14)
    assert campaign(templated("{k} 1\n")).run(14).warnings == []

    edited = campaign(templated("{k} 1.0\n"))
    assert "the template in.txt" in edited.run(14).summary().replace("\n  ", " ")
    assert edited.outdated == sd.Campaign(PROBLEM, directory="kept").outdated == before.runs.run_id.tolist()
    assert findings(edited.result(), [])[0].headline == "The simulator has changed"
    edited.accept()
    assert edited.result().warnings == []

    other = campaign(templated("{k} 1.5\n"))
    other.withdraw(other.outdated)
    after = other.run(14)
    assert (after.warnings, after.converged) == ([], True)
    assert after.estimate["k"] == pytest.approx(0.2, abs=0.002)
    assert (after.runs.run_status == "withdrawn").sum() == len(before.runs)


def test_a_function_has_changed_if_its_code_or_what_it_names_has():
    def parts(comment="", scale=1, helper="x", body="helper(k) * SCALE"):
        path = Path(f"model{len(list(Path().glob('*.py')))}.py")
        path.write_text(
            f"SCALE = {scale}\nCALLS = 0\ndef helper(x):\n    return {helper}\n"
            f"def model(k):\n    global CALLS\n    CALLS += 1\n    return {body}  {comment}\n"
        )
        model = runpy.run_path(str(path.absolute()))["model"]
        model.__globals__["CALLS"] = len(comment)
        return fingerprint.of_function(model)

    found = [
        fingerprint.changes(parts(), parts(**edit))
        for edit in ({"comment": "# why"}, {"scale": 2}, {"helper": "-x"}, {"body": "helper(k) / SCALE"})
    ]
    assert found == [[], ['the value "SCALE"'], ['the function "helper"'], ["the function"]]
    assert fingerprint.changes(*(fingerprint.of_function(one) for one in (lambda k: 2 * k, lambda k: 3 * k))) == [
        "the function"
    ]


def test_a_large_file_is_known_by_its_size_and_date_and_is_not_read(monkeypatch):
    with Path("mesh").open("wb") as file:
        file.truncate(fingerprint.WHOLE + 1)
    monkeypatch.setattr(Path, "read_bytes", None)
    first = fingerprint.of_path(Path("mesh"))
    assert fingerprint.of_path(Path("mesh")) == first
    os.utime("mesh", (0, 0))
    assert fingerprint.of_path(Path("mesh")) != first


def test_a_mistake_in_reading_costs_one_run_which_is_not_made_again():
    program = 'BEGIN { print k >> calls; for (t = 0; t <= 8; t++) printf "%d %.9f\\n", t, exp(-k * t) }'
    words = ["awk", "-v", "k={k}", "-v", f"calls={Path('calls').absolute()}", program]
    with pytest.raises(sd.SimulatorError, match="columns="):
        campaign(sd.Command(words)).run(14)
    assert len(Path("calls").read_text().split()) == 1
    result = campaign(sd.Command(words, columns=["t", "y"])).run(14)
    assert [float(k) for k in Path("calls").read_text().split()] == result.runs.k.tolist()
    assert (result.warnings, set(result.runs.run_status)) == ([], {"ok"})


def test_a_wrong_shape_in_the_first_run_blocks_only_once():
    first = sd.Campaign(PROBLEM, seed=0).ask(4)[0].arguments["k"]

    def model(t, k):
        return None if k == first else np.exp(-k * t)

    with pytest.raises(sd.InputError, match="None"):
        campaign(model).run(14)
    assert campaign(model).run(14).runs.run_status.tolist()[:2] == ["failed", "ok"]


@pytest.mark.parametrize("lost", [3, 5, 6])
def test_one_run_lost_by_chance_is_no_region(lost):
    calls = iter(range(99))
    result = sd.Campaign(PROBLEM, lambda t, k: np.exp(-k * t) if next(calls) != lost - 1 else 1 / 0, seed=0).run(20)
    assert (result.converged, result.near_failures) == (True, 0)
    assert "no clear pattern" in result.warnings[0]


def test_a_wrong_value_is_corrected_by_appending():
    told = campaign(None)
    for run in told.ask(8):
        told.tell(run.id, np.exp(-run.arguments["k"] * T) * (1 + (run.id == 2)))
    right, before = np.exp(-told.runs.k[2] * T), Path("kept/journal.jsonl").read_bytes()
    told.ask()
    with pytest.raises(sd.InputError, match=r"campaign\.correct"):
        told.tell(2, right)
    told.correct(2, right)
    assert Path("kept/journal.jsonl").read_bytes().startswith(before)
    for one in told, campaign(None):
        np.testing.assert_allclose(one.result().emulator.predict({"k": [told.runs.k[2]]}).mean[0], right, atol=1e-3)
    told.withdraw(3, reason="the wrong mesh")
    with pytest.raises(sd.InputError, match="withdrawn"):
        told.tell(3, right)
    assert len(told.result().emulator._runs) == 7
    told.retry(3)
    assert [run.id for run in campaign(None).pending] == [3, 8]


def test_the_commands_correct_withdraw_and_accept(capsys):
    def said(*words):
        capsys.readouterr()
        assert main([*words, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    Path("in.txt").write_text("{k}\n")
    Path("campaign.toml").write_text(
        '[parameters]\nk = [0, 1]\n[problem]\nfield = { y = [0.3] }\noutputs = "y"\nnoise = 0.01\n'
        '[simulator]\ncommand = "cat in.txt"\ntemplate = "in.txt"\n[campaign]\nbudget = 30\nseed = 0\n'
    )
    made = said("run")["ok"]
    Path("new.csv").write_text("run_id,y\n1,7\n")
    assert (main(["tell", "new.csv"]), said("tell", "new.csv", "--correct")["corrected"]) == (2, 1)
    assert said("withdraw", "1", "--again") == {"withdrawn": [1]}
    assert [said("status")[key] for key in ("ok", "pending", "converged")] == [made - 1, 1, None]
    Path("in.txt").write_text("{k} \n")
    assert "in.txt" in said("run")["warnings"][0]
    assert len(said("accept")["accepted"]) == made - 1
    assert (said("run")["warnings"], said("withdraw", "--outdated")["withdrawn"]) == ([], [])
    assert Path("campaign-results/runs/00001-2").is_dir()


def test_a_first_version_journal_adopts_the_simulator_and_is_only_appended_to():
    Path("kept").mkdir()
    campaign(lambda t, k: np.exp(-k * t)).run(6)
    lines = Path("kept/journal.jsonl").read_text().splitlines()
    old = [json.loads(line) for line in lines if '"simulator"' not in line]
    old[0]["version"] = 1
    shutil.rmtree("kept")
    Path("kept").mkdir()
    Path("kept/journal.jsonl").write_text(
        text := "".join(json.dumps({k: v for k, v in one.items() if k != "crc"}) + "\n" for one in old)
    )
    resumed = campaign(lambda t, k: 1 / np.exp(k * t))
    assert (resumed.result().warnings, Path("kept/journal.jsonl").read_text()) == ([], text)
    assert resumed.run(14).warnings == []
    assert Path("kept/journal.jsonl").read_text().startswith(text + '{"event": "upgrade", "version": 2')
    assert len(campaign(lambda t, k: np.exp(-k * t)).outdated) == len(resumed.runs)
