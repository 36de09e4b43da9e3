"""The manual's examples run, and the wheel is what it should be."""

import os
import re
import shlex
import socket
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import seqdesign as sd
from seqdesign.cli.main import main

pytestmark = pytest.mark.usefixtures("rough")

ROOT = Path(__file__).parent.parent


def blocks(page):
    """Each fenced block's language, the file that it is shown as if any, and its text."""
    return re.findall(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', page.read_text(encoding="utf-8"), re.S | re.M)


SLOW = ("errors.md", "emulators.md", "tutorial.md", "imperfect.md", "designs.md")
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if any(kind != "text" for kind, _, _ in blocks(page))]
PAGES.remove(ROOT / "docs" / "recipes.md")  # which need a server and an FMU, and have tests of their own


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
    assert capsys.readouterr().out or scope["problem"]._interface.space.measured


SERVER = """
import functools, math, sys
import umbridge
from aiohttp import web

class Decay(umbridge.Model):
    def get_input_sizes(self, config): return [1]
    def get_output_sizes(self, config): return [len(config["t"])]
    def supports_evaluate(self): return True
    def __call__(self, inputs, config): return [[math.exp(-inputs[0][0] * t) for t in config["t"]]]

web.run_app = functools.partial(web.run_app, host="127.0.0.1", print=lambda _: print("ready", flush=True))
umbridge.serve_models([Decay("forward")], int(sys.argv[1]))
"""
UNIT = """
import math
from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

class Decay(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.rate, self.y = 1.0, 1.0
        self.register_variable(Real("rate", causality=Fmi2Causality.parameter, variability=Fmi2Variability.fixed))
        self.register_variable(Real("y", causality=Fmi2Causality.output))

    def do_step(self, now, step):
        self.y *= math.exp(-self.rate * step)
        return True
"""


def recipe(library):
    """Its estimate, from a process of its own."""
    problem, *recipes = (text for kind, _, text in blocks(ROOT / "docs" / "recipes.md") if kind == "python")
    return problem + next(text for text in recipes if f"import {library}" in text) + "print(result.estimate['rate'])"


def estimate(code, folder):
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=folder,
        env=os.environ | {"no_proxy": "127.0.0.1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return float(done.stdout.split()[-1])


def test_the_recipe_for_a_um_bridge_server(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    with subprocess.Popen([sys.executable, "-c", SERVER, port], stdout=subprocess.PIPE) as server:
        try:
            assert server.stdout.readline() == b"ready\n"
            assert estimate(recipe("umbridge").replace("4242", port), tmp_path) == pytest.approx(0.298, abs=0.003)
        finally:
            server.kill()


def test_the_recipe_for_an_fmu(tmp_path):
    (tmp_path / "decay_unit.py").write_text(UNIT)
    subprocess.run([sys.executable, "-m", "pythonfmu", "build", "-f", "decay_unit.py"], cwd=tmp_path, check=True)
    assert estimate(recipe("fmpy"), tmp_path) == pytest.approx(0.298, abs=0.003)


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


@pytest.mark.slow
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
        complaints = [line for line in done.stderr.splitlines() if not line.startswith("seqdesign [")]
        assert (done.returncode, complaints) == (0, [])
        return done.stdout

    *_, verdict = (printed(home / "bin" / "seqdesign", word) for word in ("init", "run", "report"))
    assert verdict.startswith("Converged")
    assert (empty / "report.html").read_text(encoding="utf-8").count("<img") >= 8
    code = next(text for kind, _, text in blocks(ROOT / "README.md") if kind == "python")
    said = printed(sys.executable, "-c", code + "print(sd.__file__)")
    assert re.search(r"in \d+ runs", said)
    assert "\nConverged" in said
    assert str(home) in said
