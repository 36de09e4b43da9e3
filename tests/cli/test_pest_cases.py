"""A PEST case means the same after `init --from`: the model gets PEST's inputs, and the measurements are PEST's."""

import csv
import os
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from seqdesign.cli.project import Project
from seqdesign.execution.outcome import Job
from seqdesign.simulator.returned import wanted_of

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the models are shell commands")

# The model copies its input to its output, so each observation is what the model got for a parameter.
SECTIONS = {
    "control data": "restart estimation",
    "parameter data": "p none relative 2 1 5 g 1 0 1",
    "observation data": "x 3 4 heads",
    "model command line": "cp model.in model.out",
    "model input/output": "model.tpl model.in\nmodel.ins model.out",
}


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())


def echoing(pairs):
    """A template and instructions by which each observation reads its parameter."""
    return {
        "model.tpl": "ptf ~\n" + "".join(f"~{parameter:24}~\n" for parameter in pairs.values()),
        "model.ins": "pif ~\n" + "".join(f"l1 !{observation}!\n" for observation in pairs),
    }


def control(sections):
    stated = SECTIONS | {name.replace("_", " "): text for name, text in sections.items()}
    for name in [name for name in stated if name.endswith(" external")]:
        stated.pop(name.removesuffix(" external"), None)
    return "pcf\n" + "".join(f"* {name}\n{text}\n" for name, text in stated.items())


@pytest.fixture
def convert(cli):
    def converted(files=(), pairs=None, folder=".", pst="case.pst", **sections):
        write(echoing(pairs or {"x": "p"}) | {pst: control(sections)} | dict(files))
        notes = cli("init", folder, "--from", pst, "--json").data["not_carried_over"]
        stated = tomllib.loads(Path(folder, "campaign.toml").read_text("utf-8"))
        rows = list(csv.reader(Path(folder, stated["problem"]["field"]).read_text("utf-8").splitlines()))
        return SimpleNamespace(notes="\n".join(notes), stated=stated, rows=[row[:3] for row in rows[1:]])

    return converted


def run(folder=".", **values):
    """Each observation's value in one run of the converted case."""
    project = Project(Path(folder))
    interface, (name,), (output,) = project.problem._interface, project.problem.curve, project.problem.outputs
    experiment = interface.all_experiments
    arguments = experiment.arguments(interface.space.parameters.fixed | values)
    job = Job(0, arguments, wanted=list(wanted_of(experiment).values()))
    found = project.simulator()._serving(interface, project.directory / "runs")._numbered(job)
    return dict(zip(arguments[name].tolist(), found[output].tolist(), strict=True))


def each_observed(*names):
    return {"pairs": {name: name for name in names}, "observation_data": "\n".join(f"{x} 1 1 g" for x in names)}


def test_ties_keep_pests_ratio_through_scales_offsets_and_chains(convert):
    lines = [
        "child tied factor 6 0.1 99 g 10 -1 1",
        "p log factor 2 1 5 g 3 7 1",
        "grandchild tied factor -12 -99 99 g 1 0 1",
        "held fixed factor 4 1 5 g 1 0 1",
        "follower tied factor 8 1 9 g 2 0 1",
        "CHILD P\ngrandchild child\nfollower held",
    ]
    case = convert(parameter_data="\n".join(lines), **each_observed("p", "child", "grandchild", "follower"))
    # PEST's own value of p goes from 2 to 4, so its values of those that follow p double.
    expected = {"p": 4 * 3 + 7, "child": 12 * 10 - 1, "grandchild": -24, "follower": 16}
    assert run(p=19.0) == pytest.approx(expected)
    assert case.stated["campaign"]["start"] == {"p": 13}


def test_a_partied_column_and_a_parent_at_zero(convert):
    table = "name,transform,value,lower_bound,upper_bound,partied\np,none,0,-1,1,q\nq,TIED,3,-1,9,P\n"
    case = convert({"p.csv": table}, parameter_data_external="p.csv", **each_observed("p", "q"))
    assert run(p=0.5) == {"p": 0.5, "q": 0.5}
    assert 'a ratio of 1, as in PEST++: "q"' in case.notes


@pytest.mark.parametrize(("option", "bounds"), [("", [1, 5]), ("++enforce_tied_bounds(true)", [1, 3])])
def test_a_tied_parameters_own_bounds_are_enforced_or_listed(convert, option, bounds):
    case = convert(parameter_data=f"p none factor 2 1 5 g 1 0\nq tied factor -4 -6 0 g 1 0\nq p\n{option}")
    assert case.stated["parameters"] == {"p": bounds}
    assert ("bounds of tied parameters" in case.notes) == (not option)


def test_tie_by_group_ties_each_group_to_its_first(convert):
    lines = "p none factor 2 1 5 g\nq none factor 6 1 50 g\nr none factor 3 1 5 h\n++ tie_by_group(True)"
    convert(parameter_data=lines, **each_observed("p", "q", "r"))
    assert run(p=4.0, r=1.0) == {"p": 4, "q": 12, "r": 1}


@pytest.mark.parametrize(
    ("group", "value"),
    [
        *((group, "<0.5") for group in ("l_a", "LessThan", "less_than_a", ">@a")),
        *((group, ">0.5") for group in ("G_a", "greater", "greater_than_a", "<@a")),
        *((group, "0.5") for group in ("level", "gauge", "regulated")),
    ],
)
def test_a_groups_name_makes_a_limit(convert, group, value):
    case = convert(observation_data=f"x 0.5 4 {group}")
    assert case.rows == [["x", value, "0.25"]]
    assert ("taken as a limit" in case.notes) == (value != "0.5")


def test_columns_give_limits_and_the_noise_and_the_rest_is_listed(convert):
    table = """name value weight group standard_deviation less_than greater_than link_to
        plain 1 2 g -999 -999 -999 -999
        noisy 1 2 g 0.125 -999 -999 plain
        zero 1 2 g 0 -999 -999 -999
        below 1 2 g -999 1.234 -999.0 -999
        between -999 2 g -999 3 -1d0 -999
        grouped 1 2 g_g -999 3 -999 -999
        absent -999 2 g -999 -999 -999 -999
        unweighted 1 0 g 0.125 -999 -999 -999"""
    case = convert({"o.txt": table}, observation_data_external="o.txt sep w missing_values -999")
    assert case.rows == [
        ["plain", "1.0", "0.5"],
        ["noisy", "1.0", "0.125"],
        ["zero", "1.0", "0.5"],
        ["below", "<1.234", "0.5"],
        ["between", ">-1.0", "0.5"],
        ["between", "<3.0", "0.5"],
        ["grouped", ">1.0", "0.5"],
    ]
    remarks = ['independent: "noisy"', 'weight is used: "zero"', 'missing value: "absent"', 'no weight: "unweighted"']
    assert [remark for remark in remarks if remark not in case.notes] == []
    rows = Project(Path()).problem._observations.field.outputs["measured"].rows
    assert sorted(zip(rows.side, rows.z, strict=True)) == [(-1, 1.234), (-1, 3), *[(0, 1)] * 3, (1, -1), (1, 1)]


def test_observations_that_only_one_side_has_are_listed(convert):
    case = convert(pairs={"x": "p", "lost": "p"}, observation_data="x 3 4 g\ntotal 3 4 g")
    assert 'remove the row: "total"' in case.notes
    assert 'control file lacks: "lost"' in case.notes


def test_regularisation_is_left_out_only_in_its_own_mode(convert):
    case = convert(control_data="restart regularisation", observation_data="x 3 4 heads\ny 0 1 regul_k")
    assert (len(case.rows), 'for regularisation: "y"' in case.notes) == (1, True)


@pytest.mark.parametrize(
    "names",
    [
        ["007", "7", "1e3", "1000", "1.10", "1.1"],
        ["na", "none", "nan", "?", "-", "true"],
        ["2020-01-01", "01/02/2020", "2020-01-03"],
        ["north", "164", "2020-01-01", "null"],
        ["o'brien", "a,b", "c;d", "=e", "-5", "@f", 'g"h', "i#1", "j(1)", "<3", "é", "a\\b"],
        ["1,5", "2,5"],
    ],
)
def test_any_name_of_an_observation_reaches_its_own_number(convert, names):
    write({"values": "".join(f"{i}\n" for i in range(len(names)))})
    data = "\n".join(f"{name} {i}.5 1 g" for i, name in enumerate(names))
    convert(pairs=dict.fromkeys(names, "p"), observation_data=data, model_command_line="cp values model.out")
    assert run(p=2.0) == {name: i for i, name in enumerate(names)}


def test_parameters_may_have_the_names_of_columns(convert):
    names = ["observation", "measured", "sd", "group", "run_id", "run_status", "run_off"]
    data = "\n".join(f"{name} none relative 2 1 9 g 1 0 1" for name in names)
    case = convert({"observations.csv": "the model's own"}, parameter_data=data, **each_observed(*names))
    values = dict(zip(case.stated["parameters"], np.arange(1.0, 8).tolist(), strict=True))
    assert run(**values) == dict(zip(names, range(1, 8), strict=True))
    assert "observations.csv" in case.stated["simulator"]["files"]


def test_every_file_is_copied_or_listed(convert):
    names = ["case.par", "case.rec", "case.2.dat", ".modelrc", "grid/cells", "case.jco", ".git/x", "model.out"]
    case = convert(dict.fromkeys(names, "1"))
    assert case.stated["simulator"]["files"] == [".modelrc", "case.2.dat", "case.par", "case.rec", "grid"]
    left_out = ["case.jco", ".git", "model.out", "case.pst", "model.tpl", "model.ins"]
    assert [name for name in left_out if name not in case.notes] == []


def test_an_old_result_shows_at_once_that_instructions_have_two_readings(convert):
    case = convert({"model.ins": "pif ~\nl1 w !x!\n", "model.out": "3,5 7\n"})
    assert 'can read "x" from model.out in two ways' in case.notes


def test_files_are_shared_and_found_in_subfolders_as_windows_names_them(convert):
    files = {
        "Pest Files/a.ins": "pif ~\nl1 !x!\n",
        "Pest Files/b.ins": "pif ~\nl2 !y!\n",
        "sim/solve.sh": 'cd "$(dirname "$0")"; cat a.in new/b.in > all.out\n',
        "sim/all.out": "8\n8\n",
    }
    pairs = r"""MODEL.TPL .\sim\a.in
        model.tpl Sim\new\b.in
        "pest files\a.ins" sim\all.out
        'Pest Files/b.ins' sim/all.out"""
    sections = {"model input/output": pairs, "model command line": r"SIM\solve.sh"}
    convert(files, folder="elsewhere", observation_data="x 1 1 g\ny 1 1 g", **sections)
    assert run("elsewhere", p=2.5) == {"x": 2.5, "y": 2.5}


@pytest.mark.parametrize("folder", ["pest", "pest/campaign", "../campaign"])
def test_the_model_may_be_beside_the_cases_folder(convert, monkeypatch, folder):
    write({"project/sim/solve.sh": "cp ../sim/in ../sim/out\n"})
    monkeypatch.chdir("project")
    pairs = "../model.tpl ..\\sim\\in\n../model.ins ..\\sim\\out"
    convert(folder=folder, pst="pest/a.pst", model_command_line=r"sh ..\sim\solve.sh", **{"model input/output": pairs})
    assert run(folder, p=2.5) == {"x": 2.5}


@pytest.mark.parametrize(
    "line",
    [
        r"sh .\tools\copy.sh",
        r"tools\copy.sh>tools\log",
        '"sh tools/copy.sh" # the whole line is in quotes',
        r'"my tools\copy it.sh"',
        r"sh 'my tools\copy it.sh' && true",
        r"""awk '{ printf "%s # \n", $1 > "model.out" }' model.in""",
        r"awk -v ORS=\n 1 model.in > model.out",
        r"cd tools && cp ..\model.in ../model.out",
        "grep -q ptf model.tpl && cp model.in model.out",
        "cp model.in half-way\ncp half-way model.out",
        "sleep 0.2 && cp model.in half-way & cp half-way model.out",
        'cmd /c "cp model.in model.out > NUL 2>nul" ',
        "cp model.in model.out >NUL && test ! -e NUL",
        "cp model.in half-way & wait; cp half-way model.out",
    ],
)
def test_the_command_runs_as_it_would_under_pest(convert, line):
    scripts = dict.fromkeys(["tools/copy.sh", "my tools/copy it.sh"], "cp model.in model.out\n")
    convert(scripts, model_command_line=line)
    assert run(p=2.5) == {"x": 2.5}


def test_a_command_for_derivatives_is_listed_and_not_run(convert):
    case = convert(parameter_data="p none relative 2 1 5 g 1 0 2", model_command_line="cp model.in model.out\nfalse")
    assert (run(p=2.5), 'derivatives: "false"' in case.notes) == ({"x": 2.5}, True)


@pytest.mark.parametrize(
    ("line", "table"),
    [
        ("o.txt sep w", b"OBSNME\tOBSVAL  WEIGHT OBGNME\r\n# a comment\r\n\r\nx 3D0 4 g \r\n\x1a"),
        ("o.txt sep=w missing_value=nan", "name value weight group\nx 3 4 NaN\n".encode("utf-16")),
        ("o.txt", b"Name,Value,Weight,Standard Deviation,Note\nx\0,3,,0.25,\x81\x8d\n\x1a\r\n"),
        ("'o.txt' SEP = | # a comment", b"obsnme|value|obsval|weight\rx|9|3|4"),
        ("o.txt", 'Heads\n\n;name;value;weight;note;;\n0;"x";3;4;"in °C; wet";;\n;;;;;;\n'.encode("cp1252")),
    ],
)
def test_an_external_table_is_read_however_it_was_saved(convert, line, table):
    assert convert({"o.txt": table}, observation_data_external=line).rows == [["x", "3.0", "0.25"]]


def test_a_control_file_is_read_however_it_was_saved(convert):
    text = "# first\n" + control({"observation_data": "x,\t3.D0, 4, heads # it's a comment\n"}).replace("* ", " *")
    text = text.replace("input/output", "Input / Output *").replace("\n", " \r\n")
    assert convert({"case.pst": text.encode("utf-16")}).rows == [["x", "3.0", "0.25"]]


def test_options_and_sections_that_change_the_problem_are_told_from_the_search(convert):
    case = convert(observation_data="x 3 4 g\n* wells\ny 1 1 g\n++additional_ins_delimiters(;) lambdas(1, 10)")
    assert "change the problem: additional_ins_delimiters." in case.notes
    assert 'unknown section "wells": 1 line' in case.notes


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"parameter_data": "p tied factor 2 1 5 g 1 0 1"}, "not to what"),
        ({"parameter_data": "p tied factor 2 1 5 g 1 0 1\np q"}, '"q" is not a parameter'),
        ({"parameter_data": "p tied factor 2 1 5 g\nq tied factor 2 1 5 g\np q\nq p"}, "circle of ties"),
        ({"observation_data": "x 1 1 g\nX 2 1 g"}, 'line 8, states "x" twice'),
        ({"observation_data": "x 1,5 1 g"}, "'1,5' for OBSVAL"),
        ({"observation_data_external": "short.txt sep w"}, "line 2, has 3 values, and its header has 4"),
        ({"observation_data_external": "short.txt skip 1"}, 'Give only "sep"'),
        ({"observation_data_external": "model.ins"}, 'no header with a column "obsnme" or "name"'),
        ({"model_command_line": "solve 'it"}, "opens a quote"),
        ({"model input/output": "model.tpl C:\\model\\in"}, "by its full path"),
        ({"model input/output": "absent.tpl in"}, "no such file"),
    ],
)
def test_a_case_that_is_not_valid_is_refused_with_the_cause(cli, sections, message):
    write(echoing({"x": "p"}) | {"case.pst": control(sections), "short.txt": "name value weight group\nx 1 g\n"})
    assert message in cli("init", "--from", "case.pst", code=2).err
