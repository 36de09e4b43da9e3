"""External programs as simulators."""

import json
import os
import sys

import numpy as np
import pytest

import seqdesign as sd
from seqdesign.execution.outcome import Job
from seqdesign.simulator.returned import read_value, wanted_of
from simulators import circuit, damblin

pytestmark = pytest.mark.usefixtures("rough")

T = np.array([0.0, 0.5, 1.0])


def python(code, *words, **options):
    return sd.Command([sys.executable, "-I", "-S", "-c", code, *words], **options)


def told(tmp_path, text, outputs=("y",), curve=False, **options):
    """What a campaign makes of a program that prints this."""
    field = {"t": T, **dict.fromkeys(outputs, T)}
    problem = sd.Problem({"a": (0, 1)}, field=field, inputs="t", outputs=outputs, noise=1, curve=["t"] * curve)
    (tmp_path / "printed").write_text(text)
    command = python("import sys; print(open(sys.argv[1]).read())", tmp_path / "printed", "{a} {t}", **options)
    experiment = problem._interface.all_experiments
    job = Job(0, {"a": 0.5, "t": T if curve else 0.5}, wanted=list(wanted_of(experiment).values()))
    return read_value(experiment, command._serving(problem._interface, tmp_path)._numbered(job)).tolist()


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("1.5D+01", {}, [[15]]),
        ("step 1 of 2\nstep 2 of 2\n-2.5e-3", {}, [[-0.0025]]),
        ("y = 1\ny = 2.5 m\nw: 3", {"outputs": ("y", "w")}, [[2.5], [3]]),
        ('solving\n{"y": 1, "w": 2}', {"outputs": ("y", "w")}, [[1], [2]]),
        ('solving\n{\n  "y": 1\n}', {}, [[1]]),
        ("step 1, y=1,w=2\nFinal result\ny=3, w=4.", {"outputs": ("y", "w")}, [[3], [4]]),
        ("1 2 3", {"curve": True}, [[1, 2, 3]]),
        ("t;y\n1;3,5\n0,5;2\n0,25;9\n0;1", {"curve": True}, [[1, 2, 3.5]]),
        ("0 1\n1 3", {"curve": True, "columns": ["t", "y"], "interpolate": True}, [[1, 2, 3]]),
        ("anything", {"read": lambda folder: len((folder / "stdout.txt").read_text())}, [[9]]),
    ],
)
def test_results_are_read(tmp_path, text, options, expected):
    assert told(tmp_path, text, **options) == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "stdout.txt is empty"),
        ("y = 0.5\ny = ********", {}, "last \"y\" is '[*]+'"),
        ("y = 0.5\ny = diverged", {}, "not a number"),
        ("y = 0.5\nCPU y: 12.3", {}, 'both "y" and, after that, "CPU y"'),
        *((f"y = {text}", {}, "not a number") for text in ("0.1234-10", "1.#INF", "1/3", "0,5")),
        ('{"y": true}', {}, "not a number"),
        ("all done", {}, "It should hold a number"),
        ("0 1\n1 3", {"curve": True}, "name them with columns"),
        ("t,y\n0,1\n1,3", {"curve": True}, "no row at t = 0.5"),
        ("1", {"output": "out.csv"}, "wrote no out.csv"),
    ],
)
def test_a_result_that_cannot_be_read_says_why(tmp_path, text, options, message):
    with pytest.raises(RuntimeError, match=message):
        told(tmp_path, text, **options)


def test_a_value_stays_one_argument_with_every_digit(tmp_path):
    command = python("import json, sys; print(json.dumps(sys.argv[1:]))", "{name}", "--a={a}", folder=tmp_path)
    name = "two words; $(touch made) 'and' > more"
    assert command(name=name, a=0.1 + 0.2) == [name, "--a=0.30000000000000004"]
    assert sorted(os.listdir(tmp_path / "call")) == ["arguments.json", "command.txt", "stderr.txt", "stdout.txt"]


def test_a_template_keeps_its_bytes_and_its_own_braces(tmp_path):
    (tmp_path / "in.txt").write_bytes(b"\xb5 = {a}\r\nloop {i} { {a:.2f} }\r\n{t}")
    python("print(1)", template=tmp_path / "in.txt", folder=tmp_path)(a=1 / 3, t=T)
    assert (
        tmp_path / "call" / "in.txt"
    ).read_bytes() == b"\xb5 = 0.3333333333333333\r\nloop {i} { 0.33 }\r\n0.0 0.5 1.0"


def test_a_campaign_keeps_a_folder_a_run_and_the_last_words_of_one_that_fails(tmp_path):
    code = "import sys, math; x, t = map(float, sys.argv[1:]); t < 13 or sys.exit('too hot'); print(x * math.sin(t))"
    runs = sd.Campaign(damblin.problem, python(code, "{x}", "{t}"), directory=tmp_path, seed=0).run(9).runs
    good = runs[runs.t < 13]
    np.testing.assert_allclose(good.y, good.x * np.sin(good.t), rtol=1e-15)
    assert runs.run_reason[runs.t >= 13].str.contains("exited with code 1 in .*: too hot").tolist()[0]
    for run in runs.itertuples():
        assert json.loads((tmp_path / "runs" / f"{run.run_id:05d}" / "arguments.json").read_text())["t"] == run.t


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sd.Command("no-such-solver {x}"), "is not on the PATH"),
        (lambda: sd.Command("echo {x} > out"), "no shell runs it"),
        (lambda: sd.Command("echo", template="absent.in"), "there is no such file"),
        (lambda: sd.Command("echo", output="../shared.txt"), "outside the run's folder"),
        (lambda: sd.Campaign(damblin.problem, sd.Command("echo {x} {T}")), r"\{T\}; is that a misspelling"),
    ],
)
def test_mistakes_are_caught_before_any_run(make, message):
    with pytest.raises(sd.InputError, match=message):
        make()


def test_a_circuit_is_calibrated_through_ngspice(tmp_path, program):
    program("ngspice")
    result = sd.Campaign(circuit.problem, circuit.simulator(), directory=tmp_path, workers=2, seed=0).run(60)
    draws = result.posterior.sample(2000, seed=0)
    assert result.converged
    for name, truth in circuit.TRUTH.items():
        assert draws[name].quantile(0.002) < truth < draws[name].quantile(0.998)
    assert draws["emission"].std() < 0.05
