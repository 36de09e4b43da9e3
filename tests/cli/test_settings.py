"""campaign.toml: all that it can state, and what is said of its mistakes."""

import inspect
from pathlib import Path

import numpy as np
import pytest

import seqdesign as sd
from seqdesign.cli import settings
from seqdesign.cli.project import Project

EVERYTHING = """
[parameters]
a = { distribution = "normal", mean = 1, sd = 0.5 }
b = { distribution = "beta", a = 2, b = 3, scale = 4 }

[problem]
field = { t = [0, 1, 2, 0, 1, 2], kind = [1, 1, 1, 2, 2, 2], u = [0, 1, 2, 0, 2, 4], v = [1, 1, 1, 1, 1, 1] }
inputs = ["t", "kind"]
outputs = ["u", "v"]
categories = ["kind"]
curve = { t = { start = 0, stop = 2, points = 5 } }
noise = { u = 0.1, v = { distribution = "lognormal", median = 0.2, log_sd = 1 } }
discrepancy = { u = { sd = 0.3, length = { t = 2 } } }

[simulator]
function = "own code.py:simulate"

[campaign]
budget = 11
criterion = "own code.py:draw"
trackers = ["own code.py:count"]
executor = "own code.py:threads"
directory = "out"
"""
CODE = """
from concurrent.futures import ThreadPoolExecutor
def simulate(t, kind, a, b): return {"u": a * t * kind, "v": b + 0 * t}
def draw(state): return [0, *state.rng.choice(state.draws)]
def count(batch): return {"mine": 1}
def threads(): return ThreadPoolExecutor(2)
"""


@pytest.mark.parametrize(
    ("section", "made", "elsewhere"),
    [
        (settings.ProblemSection, sd.Problem, {"parameters"}),
        (settings.SimulatorSection, sd.Command, {"base"}),
        (settings.CampaignSection, sd.Campaign, {"problem", "simulator"}),
    ],
)
def test_every_argument_in_python_has_its_key_and_is_in_the_manual(section, made, elsewhere):
    assert set(inspect.signature(made).parameters) - set(section.model_fields) == elsewhere
    manual = (Path(__file__).parents[2] / "docs" / "settings.md").read_text(encoding="utf-8")
    assert [key for key in section.model_fields if f"`{key}`" not in manual] == []


def test_what_toml_has_no_type_for(cli):
    Path("campaign.toml").write_text(EVERYTHING, "utf-16")
    Path("own code.py").write_text(CODE)
    problem = Project(Path()).problem
    np.testing.assert_allclose([margin.mean() for margin in problem._observations.parameters.margins], [1, 1.6])
    assert problem._interface.grid.rows.ravel().tolist() == [0, 0.5, 1, 1.5, 2]
    assert problem._observations.nuisances["noise_v"].median() == pytest.approx(0.2)
    assert [problem._observations.nuisances[f"discrepancy_{name}"] for name in ("sd_u", "length_u_t")] == [0.3, 2]
    assert cli("run", "--json", code=3).data["ok"] == 11
    assert Path("out/journal.jsonl").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget = 40", "budgit = 40", '[campaign] has no setting "budgit". Did you mean "budget"?'),
        ("outputs =", "output =", 'Did you mean "outputs"'),
        ("[campaign]", "[campain]", 'Did you mean "campaign"?'),
        ("seed = 0", "noise = 1", "It belongs under [problem]."),
        ("budget = 40", 'budget = "40"', "is '40'; give a whole number"),
        ("budget = 40", "budget = 3", "too small to start"),
        ("budget = 40", "budget = 4000", "the most is 3,000"),
        ("noise = 0.5", "noise = 0,5", "decimals take a point"),
        ('"measurements.csv"', '"data\\measured.csv"', "Write a path with /"),
        ('"measurements.csv"', '"absent.csv"', "absent.csv does not exist"),
        ('"loguniform"', '"logunifrom"', 'Did you mean "loguniform"?'),
        ("low = 0.005", "lo = 0.005", 'Did you mean "low"?'),
        ("[10, 30]", "[10, 20, 30]", "give its bounds as two numbers"),
        ("[10, 30]", "[30, 10]", "bounds reversed"),
        ("py:cooling", "py:coolng", 'Did you mean "cooling"?'),
        ('"Time (min)"', '"Time (s)"', 'Did you mean "Time (min)"?'),
        ("# template", "template", "either a function alone, or a command"),
    ],
)
def test_a_mistake_is_named_without_a_traceback(cli, old, new, message):
    cli("init")
    text = Path("campaign.toml").read_text()
    assert old in text
    Path("campaign.toml").write_text(text.replace(old, new, 1))
    error = cli("check", code=2).err
    assert message in error
    assert "Traceback" not in error
