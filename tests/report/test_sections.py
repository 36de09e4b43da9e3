"""A section that has nothing to say, or that would cost too much, says so."""

import numpy as np
import pytest

import seqdesign as sd
from seqdesign.report import effort
from seqdesign.report.emulators import validated
from seqdesign.report.fit_sections import discrepancy_section, fit_section
from seqdesign.report.sections import sections
from seqdesign.report.verdict import findings

X = np.linspace(0, 1, 600)


def two(x, a):
    return {"y": a * x, "w": np.sin(a * x)}


@pytest.fixture(scope="module")
def result():
    rng = np.random.default_rng(0)
    field = {"x": X} | {name: rng.normal(y, 0.1) for name, y in two(X, 1).items()}
    problem = sd.Problem({"a": (0, 2)}, field=field, inputs="x", outputs=["y", "w"], noise=0.1, curve="x")
    runs = [{"a": a, **two(X, a)} for a in np.linspace(0, 2, 10)]
    return sd.Campaign(problem, runs={name: [run[name] for run in runs] for name in runs[0]}, seed=0).result()


def by_title(result):
    return {section.title: section for section in sections(result, validated(result))}


@pytest.mark.usefixtures("one_kernel")
def test_a_section_with_nothing_to_say_takes_a_line(result):
    found = by_title(result)
    lines = {"What to measure next": "narrow no interval", "Sensitivity": 'Only "a" varies', "Convergence": "one batch"}
    for title, words in lines.items():
        (line,) = found[title].paragraphs
        assert words in line
        assert not found[title].plots
        assert not found[title].rows


@pytest.mark.usefixtures("one_kernel")
def test_outputs_beyond_the_budget_are_named_and_not_vouched_for(result, monkeypatch):
    monkeypatch.setattr(effort, "validating", lambda *_: 0.6 * effort.EMULATORS)
    (one,) = emulators = validated(result)
    assert one.emulator.outputs == ("y",)
    assert 'covers only "y"' in " ".join(by_title(result)["Validation"].paragraphs)
    monkeypatch.setattr(one.validation, "valid", True)
    assert findings(result, [emulators[0].validation])[1].headline == "The emulator is valid as far as it was tested"


def test_a_section_that_is_left_out_says_how_to_get_it(result, monkeypatch):
    monkeypatch.setattr(effort, "SECTION", 0.0)
    monkeypatch.setattr(effort, "EMULATORS", 0.0)
    found = by_title(result)
    calls = {"Fit": "plots.fit", "What to measure next": "next_measurements", "Validation": "validate("}
    for title, call in (calls | {"Sensitivity": "sensitivity("}).items():
        assert call in found[title].paragraphs[0]
    axes = found["Fit"].plots[0].draw().axes[0]
    assert not axes.collections  # no band
    np.testing.assert_allclose(axes.lines[0].get_ydata(), X, atol=0.03)


def test_a_band_from_few_draws_says_so(monkeypatch):
    x = X[::60]
    bias = sd.Discrepancy(0.1, 0.5)
    problem = sd.Problem(
        {"a": (0, 2)}, field={"x": x, "y": x}, inputs="x", outputs="y", noise=0.1, curve="x", discrepancy=bias
    )
    result = sd.calibrate(problem, lambda x, a: a * x, seed=0, draws=200)
    assert not fit_section(result).paragraphs
    monkeypatch.setattr(effort, "predicting", lambda *_: effort.SECTION / 50.5)
    assert "only 50 draws" in discrepancy_section(result).paragraphs[0]
