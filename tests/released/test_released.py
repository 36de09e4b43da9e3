"""What earlier releases promised: their interface, and the directories that they wrote."""

import json
import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest

from seqdesign.cli.main import main

pytestmark = pytest.mark.usefixtures("rough")

HERE = Path(__file__).parent
# Defaults that are spelt otherwise now, and mean what they did: one worker, or as many as an executor has.
DEFAULTS = {("Campaign", "workers"): "None"}


@pytest.mark.parametrize("path", sorted(HERE.glob("*.json")), ids=lambda path: path.stem)
def test_every_released_name_flag_key_and_signature_still_holds(path):
    then, now = json.loads(path.read_text()), runpy.run_path(str(HERE / "surface.py"))["surface"]()
    assert set(then["names"]) <= set(now["names"])
    for name, released in then["signatures"].items():
        today = now["signatures"][name]
        released = [[*one[:2], DEFAULTS.get((name, one[0]), one[2])] for one in released]
        positional = [one for one in released if one[1] != "KEYWORD_ONLY"]
        assert today[: len(positional)] == positional, name
        assert all(one in today for one in released), name
        assert all(default is not None for *_, default in (one for one in today if one not in released)), name


@pytest.mark.parametrize("release", [1, 2])
def test_a_whole_directory_opens_with_its_caches_and_goes_on(release, tmp_path, capsys):
    """That release made ten runs of the example in it, the last of them on a budget that stopped it short."""
    folder = shutil.copytree(HERE / f"directory-{release}", tmp_path / "old")
    journal = folder / "campaign-results" / "journal.jsonl"
    assert {"warm.json", "headline.json"} < {path.name for path in journal.parent.iterdir()}
    before = journal.read_bytes()

    def reply(*words):
        main([*words, "--campaign", str(folder), "--json"])
        return json.loads(capsys.readouterr().out)

    assert reply("status")["ok"] == 10
    reply("report", "--out", str(tmp_path / "page.html"), "--runs", str(tmp_path / "runs.csv"))
    stored = [line["values"]["temperature"] for line in map(json.loads, before.splitlines()) if line["event"] == "ok"]
    assert pd.read_csv(tmp_path / "runs.csv")["temperature"].tolist() == sum(stored, [])  # noqa: RUF017
    assert reply("run", "--budget", "40")["converged"]
    assert journal.read_bytes().startswith(before)
