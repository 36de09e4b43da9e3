"""Status says "converged" only while that still holds."""

import os
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

import seqdesign as sd
from seqdesign.cli.project import Project

pytestmark = pytest.mark.usefixtures("rough")

FILES = {
    "campaign.toml": '[parameters]\nk = [0, 1]\n[problem]\nfield = "data.csv"\noutputs = "y"\ninputs = "t"\n'
    'curve = "t"\nnoise = 0.01\n[simulator]\nfunction = "line_model.py:line"\n[campaign]\nbudget = 30\nseed = 0\n',
    "data.csv": "t,y\n1,0.3\n2,0.6\n3,0.9\n",
    "line_model.py": "import pathlib, line_laws\nG = float(pathlib.Path('gain.txt').read_text())\n"
    "def line(t, k): return G * line_laws.slope(k) * t\n",
    "line_laws.py": "def slope(k): return 1 * k\n",
    "gain.txt": "1",
}


@pytest.fixture
def study(cli, monkeypatch):
    """The command, which loads the user's modules afresh each time, as a new process would."""

    def call(*words, **options):
        try:
            return cli(*words, **options)
        finally:
            for name in "line_model", "line_laws":
                sys.modules.pop(name, None)

    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for name, text in FILES.items():
        Path(name).write_text(text)
    return call


def edit(name, old, new):
    """The file keeps its date, as it may when it is copied into place."""
    date = Path(name).stat().st_mtime
    Path(name).write_text(Path(name).read_text().replace(old, new))
    os.utime(name, (date, date))


def test_a_verdict_is_shown_only_while_it_holds(study, tmp_path_factory):
    def converged(*where):
        verdict = study("status", *where, "--json").data["converged"]
        assert (": converged" in study("status", *where).out) == bool(verdict)
        return verdict

    study("run")
    assert converged()
    assert converged(shutil.copytree(".", tmp_path_factory.mktemp("other") / "copy", copy_function=shutil.copy))
    harmless = [("campaign.toml", "30", "40"), ("line_laws.py", "1 * k", "1 * k  # why")]
    changes = [("campaign.toml", "0.01", "0.02"), ("data.csv", "0.6", "0.7"), ("line_laws.py", "1 *", "2 *")]
    for name, old, new in [*harmless, *changes, ("gain.txt", "1", "2")]:
        edit(name, old, new)
        assert converged() is ((name, old, new) in harmless or None), name
        edit(name, new, old)

    edit("gain.txt", "1", "1.0001")
    study("ask", code=4)  # which gives a verdict without looking at the simulator
    assert "may have changed" in study("status").out
    assert "outdated" in study("check", "--json").data["understood"]
    assert ("has changed" in study("status").out, converged()) == (True, None)
    study("accept")
    assert converged()

    project = Project(Path("campaign.toml"))
    campaign = sd.Campaign(project.problem, directory=project.directory)
    campaign.correct(0, campaign.runs.y[0] + 1)
    assert (converged(), "the runs have changed" in " ".join(study("status").out.split())) == (None, True)


def test_a_table_from_before_a_row_was_deleted_is_told_whole(study):
    study("ask", "-o", "runs.csv")
    table = pd.read_csv("runs.csv")
    table.assign(y=table.k * table.t).to_csv("done.csv", index=False)
    edit("data.csv", "2,0.6\n", "")
    assert study("tell", "done.csv", "--json").data["ok"] == table.run_id.nunique()
    Path("data.csv").write_text(FILES["data.csv"])
    assert study("tell", "done.csv", "--json").data["known"] == table.run_id.nunique()
    project = Project(Path("campaign.toml"))
    runs = sd.Campaign(project.problem, directory=project.directory).runs
    assert runs.y.explode().tolist() == pytest.approx((table.k * table.t).tolist())
