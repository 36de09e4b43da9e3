"""PEST's files, held to pyEMU's reading of the same ones."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import seqdesign as sd
from seqdesign.cli.main import main
from seqdesign.execution.filling import fitted
from seqdesign.execution.reading.instructions import Instructions

pytestmark = pytest.mark.filterwarnings(
    "ignore:::pyemu.*", "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)

REPORT = """\
 GROUNDWATER MODEL, version 3.2
 Time step 1, stress period 1
   HEADS   10.25  11.5   -3.75E+01
 Time step 2, stress period 7
   HEADS   20.25  21.5   -4.75E+01
 flux = 1.25e-3 , storage = 17
 12345.67812345.679  99.5 label  8.125
 a,1.5,2.5,3.5
"""


@pytest.fixture
def pyemu():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import pyemu

        yield pyemu


def ours(folder, lines, report=REPORT):
    (folder / "out.ins").write_text(f"pif ~\n{lines}\n")
    (folder / "out.txt").write_text(report)
    return Instructions.read(folder / "out.ins").applied(folder / "out.txt")


@pytest.mark.parametrize(
    "lines",
    [
        "l3 w w !h1! !h2! !h3!",
        "~Heads~ !dum! !H2!\n~HEADS~ w w w !h3!",
        "~time step~ ~period 7~\nl1 ~heads~ !h1!",
        "~flux =~ !q! ~storage =~ !s!",
        "l7 [a]2:10 [b]11:19 (c)20:24 !dum! !d!",
        "l2\nl1 (h1)11:13 (h2)18:20\nl5 !dum! !x! w !y!",
    ],
)
def test_instructions_read_what_pyemu_reads(tmp_path, pyemu, lines):
    found = ours(tmp_path, lines)
    theirs = pyemu.pst_utils.InstructionFile(str(tmp_path / "out.ins")).read_output_file(str(tmp_path / "out.txt"))
    assert found == theirs.obsval.to_dict() != {}


def test_what_pest_has_and_pyemu_lacks(tmp_path):
    assert ours(tmp_path, "l3 t17 !h2!\n& !h3!\nl2 (h)14:14") == {"h2": 11.5, "h3": -37.5, "h": 20.25}
    assert ours(tmp_path, "l1 ~(~ !a! ~;~ !b! ~)~", "f(1.5D0;2.5-101)\n") == {"a": 1.5, "b": 2.5e-101}


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("l3 w !h!", "line 3, has 'heads' where line 2 of out.ins"),
        ("~absent~ !h!", "no line with"),
        ("l9 !h!", "ends at line 8"),
        ("l7 !a!", "12345.67812345.679"),
        ("l3 w w !h! !h!", "twice"),
        ("!h!", "must begin"),
        ("l1 ~open", "not closed"),
        ("l1 [a]5:2", "not an instruction"),
    ],
)
def test_instructions_that_do_not_fit_say_where(tmp_path, lines, message):
    with pytest.raises(sd.InputError, match=message):
        ours(tmp_path, lines)


def test_a_number_fills_its_field_with_as_many_figures_as_fit():
    rng = np.random.default_rng(0)
    for value in (rng.choice([-1, 1], 300) * 10 ** rng.uniform(-9, 9, 300)).tolist():
        for width in 7, 10, 15, 30:
            text = fitted(value, width)
            assert (len(text) <= width, "." in text) == (True, True)
            assert float(text) == pytest.approx(value, rel=max(0.51 * 10.0 ** (6 - width), 1e-16), abs=0)
    assert [fitted(0.123456789, 6), fitted(123456.7, 7), fitted(1e-20, 4)] == [".12346", "123457.", None]


def test_a_template_writes_what_pyemu_writes(tmp_path, pyemu):
    (tmp_path / "in.txt.tpl").write_text("ptf $\nk {k}: $ K           $$s              $ end\n$k     $\n")
    values = {"k": 1234.56789, "s": -2.5e-7}
    sd.Command(["awk", "BEGIN { print 1 }"], template=tmp_path / "in.txt.tpl", folder=tmp_path)(**values)
    pyemu.pst_utils.write_to_template(pd.Series(values), str(tmp_path / "in.txt.tpl"), str(tmp_path / "theirs.txt"))
    (first, second), theirs = ((tmp_path / name).read_text().splitlines() for name in ("call/in.txt", "theirs.txt"))
    assert (first, second) == ("k {k}:        1234.568      -0.00000025 end", "1234.568")
    assert len(first) == len(theirs[0])
    for start, end in (7, 22), (22, 39):
        assert float(first[start:end]) == pytest.approx(float(theirs[0][start:end]), rel=5e-4)  # it writes four figures


MODEL = r"""#!/bin/sh
awk '{ v[$1] = $2 } END {
  print "t head"
  for (t = 1; t <= 6; t++) printf "%d %.9f\n", t, v["base"] + v["size"] * exp(-v["rate"] * t)
}' model.in > model.out
"""


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.usefixtures("rough")
def test_a_case_that_pyemu_wrote_runs_to_a_report(tmp_path, pyemu, monkeypatch, capsys, version):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model").write_text(MODEL)
    (tmp_path / "model").chmod(0o755)
    (tmp_path / "model.tpl").write_text("ptf ~\nrate ~ rate     ~\nsize ~ SIZE     ~\nbase ~ base ~\n")
    (tmp_path / "model.ins").write_text("pif ~\nl1\n" + "".join(f"l1 w !oname:h_t:{t}!\n" for t in range(1, 7)))
    (tmp_path / "model.out").write_text("t head\n" + "".join(f"{t} {1 + 5 * np.exp(-0.4 * t)}\n" for t in range(1, 7)))
    case = pyemu.Pst.from_io_files(["model.tpl"], ["model.in"], ["model.ins"], ["model.out"])
    columns = ["partrans", "parval1", "parlbnd", "parubnd"]
    for name, row in {"rate": ["log", 1, 0.05, 2], "size": ["none", 3, 1, 9], "base": ["fixed", 1, 0.5, 2]}.items():
        case.parameter_data.loc[name, columns] = row
    case.observation_data["weight"] = [50, 50, 50, 50, 50, 0.0]
    case.model_command, case.pestpp_options["ies_num_reals"] = ["model"], 30
    case.add_pi_equation(["rate"], rhs=0.0)
    case.write("case.pst", version=version)

    capsys.readouterr()
    assert main(["init", "--from", "case.pst", "--json"]) == 0
    left = " ".join(json.loads(capsys.readouterr().out)["not_carried_over"])
    assert [word for word in ("oname:h_t:6", "Prior information", "ies_num_reals") if word not in left] == []
    assert main(["run", "--json"]) == 0
    estimates = json.loads(capsys.readouterr().out)["estimates"]
    assert {name: one["estimate"] for name, one in estimates.items()} == pytest.approx(
        {"rate": 0.4, "size": 5}, rel=0.003
    )
    first = json.loads(min(tmp_path.glob("campaign-results/runs/*/arguments.json")).read_text())
    assert (first["rate"], first["size"]) == (1, 3)
    assert version == 1 or (main(["report"]), (tmp_path / "report.html").is_file()) == (0, True)
