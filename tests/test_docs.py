"""The manual's examples run, and the wheel is what it should be."""

import os
import re
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import seqdesign as sd
from seqdesign.cli.main import main

ROOT = Path(__file__).parent.parent


def blocks(page):
    """Each fenced block's language, the file that it is shown as if any, and its text."""
    return re.findall(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', page.read_text(encoding="utf-8"), re.S | re.M)


SLOW = ("errors.md",)
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if any(kind != "text" for kind, _, _ in blocks(page))]


@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW)) for page in PAGES]
)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    scope = {"__name__": "__main__"}
    for kind, name, text in blocks(page):
        if name:
            Path(name).write_text(text, encoding="utf-8")
        if kind == "python":
            exec(text, scope)
        for line in text.splitlines() * (kind == "sh"):
            program, *words = shlex.split(line)
            assert (program, main(words)) == ("seqdesign", 0), capsys.readouterr().err
    assert capsys.readouterr().out or scope["problem"].calibrates


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in [*sd.__all__, *sd.plots.__all__] if not re.search(rf"[`.]{name}\b", text)] == []


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text(encoding="utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [heading.lower().replace(",", "").replace(" ", "-") for heading in headings], (
                    page,
                    anchor,
                )


def test_the_installed_wheel_runs_the_readme_and_the_three_commands(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT], check=True)
    wheel, home, empty = next(tmp_path.glob("*.whl")), tmp_path / "installed", tmp_path / "empty"
    with zipfile.ZipFile(wheel) as archive:
        assert {name.split("/")[0] for name in archive.namelist() if ".dist-info/" not in name} == {"seqdesign"}
        assert "seqdesign/py.typed" in archive.namelist()
    subprocess.run([sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "-t", home, wheel], check=True)
    empty.mkdir()

    def printed(*command):
        done = subprocess.run(
            command, cwd=empty, env=os.environ | {"PYTHONPATH": str(home)}, capture_output=True, text=True
        )
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    *_, verdict = (printed(home / "bin" / "seqdesign", word) for word in ("init", "run", "report"))
    assert verdict.startswith("Converged")
    assert (empty / "report.html").read_text(encoding="utf-8").count("<img") >= 8
    code = next(text for kind, _, text in blocks(ROOT / "README.md") if kind == "python")
    said = printed(sys.executable, "-c", code + "print(sd.__file__)")
    assert re.search(r"in \d+ runs", said)
    assert "\nConverged" in said
    assert str(home) in said
