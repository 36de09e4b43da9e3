"""What a program is given and how it is started: ties, templates, copies, dates, and the fingerprint of all that."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import seqdesign as sd
from seqdesign.execution import folders
from seqdesign.execution.outcome import Job
from seqdesign.simulator.returned import wanted_of

PROBLEM = sd.Problem({"k": (0, 1), "c": 4.0}, field={"y": [1]}, outputs="y", noise=1)
ONE = ["awk", "BEGIN { print 1 }"]


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def served(command, problem=PROBLEM):
    return command._serving(problem._interface, Path("runs"))


def script(path, text):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text(f"#!/bin/sh\n{text}\n")
    Path(path).chmod(0o755)


def test_a_tied_value_follows_its_parent_as_that_is_written():
    Path("in.tpl").write_text("ptf ~\n~k  ~ ~twice       ~ ~TWICE~ ~shifted~\n")
    tied = {"twice": {"parent": "k", "factor": 2}, "shifted": {"parent": "c", "factor": -0.5, "offset": 10}}
    served(sd.Command(ONE, template="in.tpl", tied=tied))._numbered(Job(0, {"k": 0.123456789, "c": 4.0}))
    assert [float(word) for word in Path("runs/00000/in").read_text().split()] == [0.1235, 0.247, 0.247, 8]
    assert json.loads(Path("runs/00000/arguments.json").read_text())["twice"] == 0.247


def test_a_parent_may_reach_the_program_only_through_its_tie():
    command = sd.Command(["echo", "{half}"], tied={"half": {"parent": "k", "factor": 0.5}}, folder=".")
    assert served(command)(k=0.5, c=4.0) == 0.25


@pytest.mark.parametrize(
    ("tied", "message"),
    [
        (["b"], "give name → tie"),
        ({"b": 2}, "give its parent and factor"),
        ({"b": {"factor": 2}}, "needs a parent"),
        ({"b": {"parent": "k", "factors": 2}}, 'Did you mean "factor"'),
        ({"b": {"parent": "k", "factor": np.nan}}, "finite number"),
        ({"b": {"parent": "K"}}, 'Did you mean "k"'),
        ({"b": {"parent": "d"}, "d": {"parent": "k"}}, "tied itself"),
        ({"c": {"parent": "k"}}, "also a parameter"),
        ({"d": {"parent": "k"}}, 'never see "d"'),
    ],
)
def test_a_wrong_tie_is_refused_before_any_run(tied, message):
    with pytest.raises(sd.InputError, match=message):
        served(sd.Command(["echo", "{k}", "{b}"], tied=tied))


def test_a_command_keeps_its_released_fingerprint_until_a_new_argument_is_used():
    Path("in.tpl").write_text("ptf ~\n~k        ~ {b}\n")
    Path("out.ins").write_text("pif ~\n~Level~ w !Y! [z]9:12\n")
    Path("more.ins").write_text("pif ~\nl2 !x!\n")

    def parts(**more):
        options = {"template": "in.tpl", "instructions": {"out": "out.ins"}} | more
        found = served(sd.Command(["true", "{b}"], **options))._fingerprint()
        return {part: one for part, one in found.items() if part != "the file true"}

    def changed(**more):
        return [part for part, one in parts(**more).items() if one != released[part]]

    released = {
        "the command": "791a36a61f0882c1",
        "the template in.tpl": "2dc92c884b5d4301",
        "the instructions for out": "e74d7d343fa682fa",
        "how the result is read": "020d4f7ac7fe6660",
    }
    assert parts() == parts(instructions={"out": ["out.ins"]}, tied={}) == released
    assert changed(tied={"b": {"parent": "k"}}) == ["the command"]
    assert changed(dayfirst=False) == ["how the result is read"]
    assert changed(instructions={"out": ["out.ins", "more.ins"]}) == ["the instructions for out"]
    assert parts(tied={"b": {"parent": "k"}}) != parts(tied={"b": {"parent": "k", "factor": 2}})


def test_an_edit_of_either_of_two_templates_of_one_name_is_seen():
    def parts(first, second):
        for folder, text in ("a", first), ("b", second):
            Path(folder).mkdir(exist_ok=True)
            Path(folder, "in").write_text(f"{{k}} {text}")
        return served(sd.Command(ONE, template={"a/in": "a/in", "b/in": "b/in"}))._fingerprint()

    assert parts(3, 2) != parts(1, 2) != parts(1, 3)


@pytest.mark.parametrize(("dayfirst", "expected"), [(True, [1, 2]), (False, [2, 1])])
def test_dayfirst_says_how_a_programs_dates_are_meant(dayfirst, expected):
    field = {"day": ["2024-01-02", "2024-02-01"], "y": [1, 1]}
    problem = sd.Problem({"k": (0, 1)}, field=field, inputs="day", curve="day", outputs="y", noise=1)
    experiment = problem._interface.all_experiments
    job = Job(0, experiment.arguments({"k": 0.5}), wanted=list(wanted_of(experiment).values()))
    command = sd.Command(["printf", r"day,y\n02/01/2024,1\n01/02/2024,2\n"], dayfirst=dayfirst)
    assert served(command, problem)._numbered(job)["y"].tolist() == expected
    with pytest.raises(sd.InputError, match="dayfirst is 'yes'"):
        sd.Command(ONE, dayfirst="yes")


@pytest.mark.parametrize(
    ("saved", "written"),
    [
        ("ptf ~\r\nµ ~k  ~\r\n".encode("utf-16"), "µ   0.5\r\n".encode()),
        ("ptf ~\n~k  ~\n".encode("utf-16-le"), b"  0.5\n"),
        (b"\xef\xbb\xbf\nPTF\t~ \rx\r~K\t ~\r\x1a", b"x\n  0.5\n"),
        ("ptf §\n§k §\n".encode(), b" 0.5\n"),
        ("ptf ~\n° ~é  ~".encode("cp1252"), b"\xb0   2.0"),
        ("µ = {k}".encode("utf-16"), "µ = 0.5".encode("utf-16")),
    ],
)
def test_a_template_is_filled_however_it_was_saved(saved, written):
    Path("saved").write_bytes(saved)
    sd.Command(ONE, template={"in": "saved"}, folder=".")(k=0.5, é=2.0)
    assert Path("call/in").read_bytes() == written


@pytest.mark.parametrize(("word", "copied"), [("solve", "bin/solve"), ("./solve", "bin/solve"), ("bin/solve", "bin")])
def test_a_copied_program_is_run_by_the_full_path_of_its_copy(word, copied):
    script("bin/solve", 'echo "$0" > started; echo 1')
    served(sd.Command([word, "{k}"], files=copied))._numbered(Job(0, {"k": 0.5}))
    assert Path(Path("runs/00000/started").read_text().strip()) == Path("runs/00000", word).absolute()


def test_a_script_in_a_copied_folder_sees_the_runs_inputs_beside_it():
    script("model/solve", 'cat "$(dirname "$0")/in"')
    Path("model/in").write_text("9\n")
    Path("template").write_text("{k}\n")
    assert sd.Command(["sh", "model/solve"], files="model", template={"model/in": "template"}, folder=".")(k=0.5) == 0.5


def test_an_input_is_not_overwritten_by_the_runs_own_notes():
    Path("command.txt").write_text("{k}\n")
    assert sd.Command(["cat", "command.txt"], template="command.txt", folder=".")(k=0.5) == 0.5


def test_a_result_in_another_case_is_found_only_where_the_file_system_ignores_case(monkeypatch):
    command = sd.Command(["sh", "-c", "echo 3 > OUT.TXT"], output="out.txt", folder=".")
    if not Path(__file__.upper()).exists():
        with pytest.raises(RuntimeError, match=r"wrote no out\.txt \(it wrote OUT\.TXT"):
            command()
    snapshot = folders.snapshot

    def ignoring_case(folder):
        """A stand-in for such a file system: it lists the name as it was written, and opens it by the other too."""
        listing = snapshot(folder)
        if "OUT.TXT" in listing and not (folder / "out.txt").exists():
            os.link(folder / "OUT.TXT", folder / "out.txt")
        return listing

    monkeypatch.setattr(folders, "snapshot", ignoring_case)
    assert command() == 3


def test_an_empty_template_is_warned_of():
    Path("input.tpl").touch()
    with pytest.warns(sd.InputWarning, match="is empty, so it gives the program no values"):
        sd.Command(ONE, template="input.tpl")
