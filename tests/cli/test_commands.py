"""The command, as an engineer with a spreadsheet would use it."""

import csv
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import seqdesign as sd
from seqdesign.cli.project import Project
from simulators import catchment, circuit, plate

pytestmark = pytest.mark.usefixtures("rough")


def cooling(minute, rate, room):
    return room + (90 - room) * np.exp(-rate * minute)


def fill(source, target, edit=lambda rows: rows):
    """Make the runs, and save them as a German Excel would: rounded, sorted otherwise, and under a title."""
    runs = sd.read_table(source)
    runs["temperature"] = cooling(runs.minute, runs.rate, runs.room)
    runs = edit(runs.sort_values("minute", ascending=False)).rename(columns={"temperature": "TEMPERATURE (C) "})
    text = runs.to_csv(sep=";", decimal=",", float_format="%.9g", index=False, lineterminator="\r\n")
    Path(target).write_bytes(f"Läufe im März;;;;;;\r\n\r\n{text};;;;;;\r\n".encode("cp1252"))


def test_a_whole_campaign_by_ask_and_tell_in_a_european_style(cli):
    cli("init")
    for batch in range(30):
        if (
            not Path("campaign-results").exists()
            or not sd.Campaign(problem(), directory="campaign-results").result().converged
        ):
            cli("ask", "--decimal", ",", "-o", f"{batch}.csv")
            fill(f"{batch}.csv", "done.csv")
            assert cli("tell", "done.csv", "--json").data["pending"] == 0
    assert ";" in Path("0.csv").read_text()
    assert "has converged" in cli("ask", code=4).err
    status, exact = cli("status", "--json").data, sd.calibrate(problem(), cooling, seed=0, draws=1000).posterior._draws
    assert status["converged"]
    for j, found in enumerate(status["last_look"]["estimates"].values()):
        assert found["median"] == pytest.approx(exact[:, j].mean(), abs=0.3 * exact[:, j].std())

    Path("at.csv").write_text("Time (min);note\n2,5;=1+1\n")
    cli("predict", "at.csv", "-o", "predicted.csv")
    assert "'=1+1" in Path("predicted.csv").read_text()
    assert sd.read_table("predicted.csv").temperature_mean.item() == pytest.approx(cooling(2.5, 0.05, 21), abs=0.5)


def problem():
    return Project(Path("campaign.toml")).problem


def changed(column, value):
    def edit(runs):
        runs = runs.astype({column: object})
        runs.iloc[-1, runs.columns.get_loc(column)] = value
        return runs

    return edit


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (changed("temperature", "7O,2"), "'7O,2' in column \"temperature\", line 75"),
        (changed("temperature", ""), 'empty in column "temperature", line 75'),
        (changed("run_id", 17), "11 rows for run"),
        (lambda runs: runs.assign(run_id=runs.run_id + 6), "which ask did not give out"),
        (changed("room", 99), "was asked for at"),
        (changed("minute", 3), "no row at minute = 2"),
        (changed("run_status", "crashed"), 'give "ok" or "failed"'),
        (lambda runs: runs.drop(columns="run_id"), 'no column "run_id"'),
    ],
)
def test_a_bad_row_rejects_the_whole_table(cli, edit, message):
    cli("init")
    cli("ask", "-o", "runs.csv")
    before = Path("campaign-results/journal.jsonl").read_bytes()
    fill("runs.csv", "done.csv", edit)
    error = cli("tell", "done.csv", code=2).err
    assert message in error
    assert "done.csv" in error
    assert Path("campaign-results/journal.jsonl").read_bytes() == before


def test_runs_may_fail_wait_or_be_told_twice(cli):
    cli("init")
    cli("ask", "-o", "runs.csv")
    for command in "ask", "predict":
        assert "may hold results" in cli(command, "-o", "runs.csv", code=2).err

    def edit(runs):
        runs.loc[runs.run_id < 2, "temperature"] = np.nan
        return runs.assign(run_status=np.where(runs.run_id == 0, "Failed", ""), run_reason="no licence")

    fill("runs.csv", "done.csv", edit)
    told = cli("tell", "done.csv", "--json").data
    assert told == {"ok": 4, "failed": 1, "known": 0, "corrected": 0, "blank": [1], "pending": 1}
    assert cli("tell", "done.csv", "--json").data["known"] == 4
    assert [run["run_id"] for run in cli("ask", "--pending", "--json").data["runs"]] == [1]
    assert "run 0: no licence" in cli("status").out
    assert "no result yet" in cli("report", code=2).err
    assert cli("run", "--retry", "--json").data["failed"] == 0
    assert "No new run was made" in cli("run").err
    Path("campaign.toml").write_text(Path("campaign.toml").read_text().replace("noise = 0.5", "noise = 0.1"))
    assert cli("status", "--json").data["converged"] is None


def test_a_trial_run_is_kept_and_a_run_resumes_as_python_would(cli):
    cli("init", "study")
    cli("check", "study")
    assert not Path("study/campaign-results").exists()
    assert "kept as run 0" in cli("check", "study", "--trial").out
    assert cli("run", "study", "--budget", 7, "--json", code=3).data["ok"] == 7
    found = cli("run", "study/campaign.toml", "--json").data

    result = sd.Campaign(Project(Path("study")).problem, cooling, seed=0).run(40)
    assert {name: one["estimate"] for name, one in found["estimates"].items()} == result.estimate


def test_a_simulator_that_fails_shows_its_own_traceback_alone(cli):
    cli("init")
    Path("broken.py").write_text("def f(minute, rate, room):\n    print('starting')\n    return 1 / 0\n")
    Path("campaign.toml").write_text(Path("campaign.toml").read_text().replace("simulator.py:cooling", "broken.py:f"))
    for words in ("check", "--trial"), ("run",):
        reply = cli(*words, "--json", code=1)
        assert 'broken.py", line 3' in reply.data["error"]
        assert "outcome.py" not in reply.err


def test_a_start_from_a_table_maps_its_headers(cli):
    table = pd.DataFrame({"lambda": [1.5, 2, 3], 'Alloy "B"': list("aba"), "Flux (W/m²)": [1, 2, 3.5], "SD": 0.1})
    table.to_csv("data.csv", sep=";", decimal=",", index=False, encoding="cp1252", quoting=csv.QUOTE_NONNUMERIC)
    cli("init", "study", "--from", "data.csv")
    assert "[parameters] is empty" in cli("check", "study", code=2).err
    (path := Path("study/campaign.toml")).write_text(path.read_text("utf-8").replace("# size", "size"), "utf-8")
    understood = cli("check", "study", "--json").data["understood"]
    assert understood["input lambda_"] == "1.5 to 3"
    assert understood["input alloy_b"] == "a, b"
    assert understood["output flux"] == '3 measurements, noise from the column "sd"'
    assert "already has" in cli("init", "study", code=2).err


def test_help_and_status_answer_without_torch_even_while_it_runs(cli):
    cli("init")
    code = "import sys; from seqdesign.cli.main import main; main(['--help']); main(['status'])"
    code += "; print('torch' in sys.modules)"
    with sd.Campaign(problem(), directory="campaign-results")._store.driving():
        printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "Usage" in printed
    assert "Running: 0 runs finished" in printed
    assert printed.endswith("False\n")
    assert not cli("status", "--json").data["running"]


def test_the_circuit_runs_from_its_campaign_file_alone(cli, program):
    program("ngspice")
    shutil.copytree(circuit.FOLDER, "clipper", ignore=shutil.ignore_patterns("*-results"))
    emission = cli("run", "clipper", "--json").data["estimates"]["emission"]
    assert abs(emission["estimate"] - circuit.TRUTH["emission"]) < 3 * emission["sd"] < 0.15


@pytest.mark.slow
def test_swmm_goes_from_its_campaign_file_to_a_report(cli):
    shutil.copytree(catchment.FOLDER, "catchment", ignore=shutil.ignore_patterns("*-results"))
    found = cli("run", "catchment", "--json").data
    for name, truth in catchment.TRUTH.items():
        assert abs(found["estimates"][name]["estimate"] - truth) < 3.5 * found["estimates"][name]["sd"] < 0.3 * truth
    assert "The model fits" in cli("report", "catchment", "-o", "report.html").out
    assert "<td>storm = august</td>" in Path("report.html").read_text()


STORMS = """
[parameters]
rate = [0.1, 1]

[problem]
field = { storm = ["may", "may", "may", "june", "june"], t = [1, 2, 3, 7, 8], y = [0.61, 0.37, 0.22, 0.03, 0.02] }
inputs = ["storm", "t"]
outputs = ["y"]
curve = ["t"]
experiments = "storm"
noise = 0.01

[campaign]
seed = 0
"""


def test_experiments_are_asked_for_and_told_at_their_own_times(cli):
    Path("campaign.toml").write_text(STORMS)
    for batch in range(3):
        cli("ask", "-o", f"{batch}.csv")
        runs = sd.read_table(f"{batch}.csv")
        for _, run in runs.groupby("run_id"):
            assert run.t.tolist() == {"may": [1, 2, 3], "june": [7, 8]}[run.storm.iloc[0]]
        runs.assign(y=np.exp(-runs.rate * runs.t)).to_csv("done.csv", index=False)
        assert cli("tell", "done.csv", "--json").data["pending"] == 0
    Path("at.csv").write_text("storm,t\nmay,2\njune,7\n")
    cli("predict", "at.csv", "-o", "predicted.csv")
    np.testing.assert_allclose(sd.read_table("predicted.csv").y_mean, np.exp([-1, -3.5]), atol=0.015)


LEVELLED = """
[parameters]
rate = [0.2, 0.9]

[problem]
field = { t = [1, 2, 3], y = [0.61, 0.36, 0.22] }
inputs = ["t"]
outputs = ["y"]
curve = { t = [1, 2, 3, 20] }
noise = 0.01
fidelity = { name = "steps", levels = [2, 64], costs = [1, 32] }

[simulator]
command = ["awk", "-f", "model.awk"]
template = "model.awk"

[campaign]
budget = 15
seed = 0
"""


def test_levels_in_a_template_then_a_suggestion_and_a_change_of_the_simulator(cli):
    model = "BEGIN { for (t = 1; t <= 20; t++) if (t < 4 || t == 20) print (1 - {rate} / {steps}) ^ ({steps} * t) }\n"
    Path("campaign.toml").write_text(LEVELLED)
    Path("model.awk").write_text(model)
    Path("could.csv").write_text("t,name\n20,late\n2,soon\n")
    found = cli("run", "--json").data
    assert found["cost"] < found["ok"]
    assert found["estimates"]["rate"]["estimate"] == pytest.approx(0.5, abs=0.015)
    suggested = cli("suggest", "could.csv", "-n", "2", "--json").data
    assert [row["name"] for row in suggested["measurements"]] == ["soon", "soon"]
    assert 0.6 < suggested["narrowing"]["rate"] < 0.9

    Path("model.awk").write_text(f"# revised\n{model}")
    cli("run")
    assert "simulator has changed" in cli("status").out
    assert "simulator has changed" in cli("predict").err
    cli("accept")
    assert "simulator has changed" not in cli("status").out


@pytest.mark.slow
def test_a_finite_element_model_is_calibrated_to_a_masked_image(cli):
    shutil.copytree(plate.FOLDER, "plate", ignore=shutil.ignore_patterns("*-results"))
    assert "an image of shape (36, 80)" in cli("check", "plate").out
    found = cli("run", "plate", "--json").data
    assert found["converged"]
    for name, truth in plate.TRUTH.items():
        assert abs(found["estimates"][name]["estimate"] - truth) < 3.5 * found["estimates"][name]["sd"] < 0.05 * truth
    assert "The model fits" in cli("report", "plate", "-o", "report.html").out
    assert len(cli("predict", "plate/displacements.nc", "plate").out.splitlines()) == 1 + 36 * 80
