"""The report, as a real browser shows it."""

import html
import json
import os
import re
import subprocess

import numpy as np
import pytest

import seqdesign as sd
from simulators import ball

HOSTILE = '<img src=x onerror="document.title=1">$a_$ [/b]'
# The page goes in a frame of a given width, and what the browser made of it comes back as the body's text.
FRAME = """<body><iframe width="{width}" height="800" frameborder="0" srcdoc="{page}" onload="
const d = this.contentDocument, images = [...d.images], root = d.documentElement;
document.body.textContent = JSON.stringify({{
  overflow: root.scrollWidth - root.clientWidth, text: d.body.innerText, scripts: d.scripts.length,
  fetched: this.contentWindow.performance.getEntriesByType('resource').length,
  headings: [...d.querySelectorAll('h2')].map(h => h.textContent),
  shown: images.map(i => i.getBoundingClientRect().width / i.naturalWidth),
}})"></iframe>"""


@pytest.fixture
def browse(program, tmp_path):
    quiet = "headless disable-gpu disable-quic no-first-run disable-sync"
    quiet += " disable-background-networking disable-component-update"
    flags = [f"--{flag}" for flag in quiet.split() + ["no-sandbox"] * (os.geteuid() == 0)]
    command = [
        program("chromium", "chromium-browser", "google-chrome"),
        *flags,
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    return lambda *words: subprocess.run(
        [*command, *words], capture_output=True, check=True, timeout=180
    ).stdout.decode()


def seen(browse, page, width):
    frame = page.with_name("frame.html")
    frame.write_text(FRAME.format(width=width, page=html.escape(page.read_text("utf-8"))), "utf-8-sig")
    return json.loads(html.unescape(re.search(r"<body>(.*)</body>", browse("--dump-dom", frame.as_uri()), re.S)[1]))


def twelve():
    """Twelve parameters, hostile names, a discrepancy, and a run that fails."""
    x, calls = np.linspace(0, 1, 16), []
    names = [HOSTILE, "a_rather_long_name_for_one_single_parameter", *(f"h{j}" for j in range(10))]

    def simulator(x, **heights):
        calls.append(1)
        if len(calls) == 3:
            raise ValueError(HOSTILE)
        return sum(h * np.exp(-(((11 * x - j) / 1.2) ** 2)) for j, h in enumerate(heights.values()))

    bias, field = sd.Discrepancy(0.05, 0.3), {"x": x, "_y$": np.sin(5 * x)}
    problem = sd.Problem(
        dict.fromkeys(names, (-1, 1)), field=field, inputs="x", outputs="_y$", noise=0.05, curve="x", discrepancy=bias
    )
    return sd.Campaign(problem, simulator, seed=0, batch_size=2).run(31)


@pytest.mark.parametrize("parameters", [1, pytest.param(12, marks=pytest.mark.slow)])
@pytest.mark.usefixtures("one_kernel")
def test_the_page_is_whole_and_legible_on_a_desk_a_phone_and_paper(parameters, browse, tmp_path):
    result = twelve() if parameters == 12 else sd.Campaign(ball.problem, ball.simulator, seed=0).run(20)
    page = sd.write_report(result, tmp_path / "new" / "report.html", title=HOSTILE)
    for width in 1100, 360:
        found = seen(browse, page, width)
        assert found["overflow"] == found["scripts"] == found["fetched"] == 0
        assert found["headings"] == [
            *("Verdict", "Estimates", "Posterior", "Fit", *["Discrepancy"] * (parameters == 12), "Runs", "Convergence"),
            *("The search for other fits", "What to measure next", "Validation", "Sensitivity", "Failed runs"),
            "Settings and versions",
        ]
        assert len(found["shown"]) >= 8
        assert min(found["shown"]) * 150 / 72 * 9 > 9  # the pixels of a tick label, which is 9 points at 150 an inch
        assert found["text"].startswith(HOSTILE)
        assert ("Converged." if parameters == 1 else f"ValueError: {HOSTILE}") in found["text"]
    browse(f"--print-to-pdf={tmp_path / 'page.pdf'}", page.as_uri())
    assert 3 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "page.pdf").read_bytes())) <= 14


@pytest.mark.usefixtures("rough")
def test_a_model_that_does_not_fit_is_told_so(tmp_path):
    x = np.linspace(0, 1, 9)
    problem = sd.Problem({"a": (0, 3)}, field={"x": x, "y": x**2}, inputs="x", outputs="y", noise=0.01, curve="x")
    result = sd.calibrate(problem, lambda x, a: a * x, seed=0, draws=500)
    text = sd.write_report(result, tmp_path / "r.html").read_text("utf-8")
    assert "No emulator was needed" in text
    assert "The model does not fit the measurements" in text
    assert "<table>" in result._repr_html_()
    (tmp_path / "data.csv").write_text("precious")
    with pytest.raises(sd.InputError, match="is not replaced"):
        sd.write_report(result, tmp_path / "data.csv")


@pytest.mark.usefixtures("rough")
def test_a_campaign_without_measurements_has_a_page_too(tmp_path):
    problem = sd.Problem({"a": (0, 1), "b<": (0, 1)}, outputs="y")
    result = sd.Campaign(problem, lambda **at: np.sin(9 * at["a"]) * at["b<"], seed=0).run(9)
    text = sd.write_report(result, tmp_path / "r.html").read_text("utf-8")
    assert "Not converged" in text
    assert 'id="sensitivity"' in text
    assert 'id="posterior"' not in text
