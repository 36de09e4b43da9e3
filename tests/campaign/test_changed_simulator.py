"""A campaign tells a change of its simulator from what the simulator changes itself."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import seqdesign as sd
from seqdesign.execution.fingerprint import changes
from seqdesign.execution.identity.files import of_files
from seqdesign.execution.identity.watch import Watch

pytestmark = pytest.mark.usefixtures("rough")

PROBLEM = sd.Problem({"k": (0, 1)}, field={"y": [0.3]}, outputs="y", noise=0.01)


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def campaign(simulator, directory="kept"):
    return sd.Campaign(PROBLEM, simulator, directory=directory, seed=0, criterion="space-filling")


class Model:
    def __init__(self):
        self.scale, self.total, self.result = 1.0, np.zeros(1), None

    def __call__(self, k):
        np.add(self.total, k, out=self.total)
        return self.scale * k


def test_state_is_no_change_and_an_attribute_that_the_user_sets_is():
    model = Model()
    first = campaign(model)
    model.result = first.run(6)
    model(0.5)
    assert first.outdated == campaign(model).outdated == campaign(Model()).outdated == []

    model.scale = 1.1
    assert 'since 6 runs of the 7 in use: the value "simulator.scale".' in first.run(7).warnings[0]
    first.accept()
    model(0.5)
    assert campaign(model).outdated == []


def test_a_programs_logs_and_a_move_are_no_change_and_its_inputs_are(tmp_path):
    def command(home):
        script = 'echo $1 >> "$2"; echo $1 >> "$3"; echo $1'
        logs = [tmp_path / home / "model" / "calls.txt", tmp_path / home / "history.txt"]
        return sd.Command(["sh", "-c", script, "sh", "{k}", *logs], files="model", base=home)

    Path("a/model").mkdir(parents=True)
    Path("a/model/mesh.txt").write_text("coarse")
    assert campaign(command("a"), "a/kept").run(6).warnings == []
    shutil.move("a", "b")
    assert campaign(command("b"), "b/kept").run(7).warnings == []
    assert len(Path("b/model/calls.txt").read_text().split()) == 7
    Path("b/model/mesh.txt").write_text("finest")
    assert "in use: the file model/mesh.txt." in campaign(command("b"), "b/kept").result().warnings[0]


@pytest.mark.parametrize("edited_in", [0, 1])
def test_a_file_that_the_user_edits_while_runs_are_made_is_not_taken_for_a_log(edited_in):
    (folder := Path("model")).mkdir()
    for name in "mesh", "calls", "errors.log":
        (folder / name).touch()
    adopted = []
    watch = Watch(lambda: of_files([folder]), None, adopted.append)
    for run in range(2):
        for name in ["calls"] + ["mesh"] * (run == edited_in) + ["errors.log"] * run:
            (folder / name).write_text(str(run))
        watch.run_ended()
        assert adopted[-1]["the file model/calls"].startswith("state")  # already, in case of a kill
    watch.close()
    assert changes(adopted[-1], of_files([folder])) == ["the file model/mesh"]
