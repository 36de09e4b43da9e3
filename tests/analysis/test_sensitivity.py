import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from SALib.analyze import sobol as salib
from SALib.sample import sobol as salib_design
from scipy import stats
from scipy.stats import qmc

import seqdesign as sd
from experiments import indices
from simulators import screening

FOLDER = os.environ.get("SEQDESIGN_DATA")
ISHIGAMI = screening.ishigami()
CUBE = qmc.LatinHypercube(3, rng=0).random(30)
UNIT = dict.fromkeys(["x0", "x1", "x2"], (0, 1))


@pytest.fixture(autouse=True)
def smaller_samples(request, monkeypatch):
    """The quick tests' tolerances hold with a sixth of the usual work."""
    if not request.node.get_closest_marker("slow"):
        monkeypatch.setattr("seqdesign.analysis.sensitivity.WORK", 1e8)


@pytest.fixture(scope="module")
def ishigami():
    return sd.sensitivity(sd.Emulator.fit(*ISHIGAMI.runs(150, 0), seed=0), ISHIGAMI.inputs, seed=0)


@pytest.mark.parametrize("case", [ISHIGAMI, screening.friedman()])
def test_the_exact_indices_are_salibs_on_the_true_function(case):
    stated = {"num_vars": len(case.margins), "names": list(case.inputs), "bounds": [m.support() for m in case.margins]}
    y = case.function(salib_design.sample(stated, 2**13, calc_second_order=False, seed=1))
    theirs = salib.analyze(stated, y, calc_second_order=False, num_resamples=2, seed=1)
    np.testing.assert_allclose([theirs["S1"], theirs["ST"]], [case.first, case.total], atol=4e-3)
    assert y.mean() == pytest.approx(case.mean, abs=0.01)


def test_ishigami(ishigami):
    np.testing.assert_allclose([ishigami.first, ishigami.total], [ISHIGAMI.first, ISHIGAMI.total], atol=0.04)
    assert ishigami.interaction_probability.round(1).tolist() == [1, 0, 1]
    # With one interaction, between two inputs, each gets half of it.
    np.testing.assert_allclose(ishigami.shapley, (ISHIGAMI.first + ISHIGAMI.total) / 2, atol=0.02)
    effects = ishigami.main_effects().query("input == 'x1'")
    np.testing.assert_allclose(effects["mean"], 7 * np.sin(effects["value"]) ** 2, atol=0.1)
    assert ishigami.summary().splitlines()[3].startswith("x0")


@pytest.mark.slow
def test_friedman():
    found = indices.trial(screening.friedman(), 100, 0)
    assert max(found["first error"], found["total error"]) < 0.01
    assert found["mean, in sds"] < 3


@pytest.mark.skipif(not FOLDER, reason="the Oakley–O'Hagan coefficients are not in the repository; set SEQDESIGN_DATA")
@pytest.mark.slow
def test_oakley_ohagan():
    case = screening.oakley(Path(FOLDER))
    assert (case.mean, case.first[11]) == pytest.approx((8.985, 0.1357), abs=1e-3)
    found = indices.trial(case, 250, 0)
    assert found["first error"] < 0.03
    assert found["mean, in sds"] < 3


def test_intervals_are_those_of_the_emulators_own_draws():
    """On a grid, each joint draw's indices are exact sums."""
    x = qmc.LatinHypercube(2, rng=0).random(12)
    emulator = sd.Emulator.fit(x, np.sin(5 * x[:, 0]) + 3 * x[:, 0] * x[:, 1] ** 2, kernel="matern52", seed=0)
    nodes = (np.arange(30) + 0.5) / 30
    draws = emulator.sample(np.stack(np.meshgrid(nodes, nodes, indexing="ij"), -1).reshape(-1, 2), 3000, seed=0)
    first = draws.reshape(-1, 30, 30).mean(2).var(1) / draws.var(1)
    row = sd.sensitivity(emulator, {"x0": (0, 1), "x1": (0, 1)}, seed=0).interval("first").loc["x0"]
    np.testing.assert_allclose(
        row[["lower", "estimate", "upper"]], np.quantile(first, [0.05, 0.5, 0.95]), atol=0.5 * first.std()
    )


@pytest.mark.parametrize("as_draws", [False, True])
def test_dependent_inputs_against_the_linear_gaussian_formulas(as_draws):
    """For x₀ + 2x₂, with x₀ and x₁ correlated by ρ: x₁ takes ρ² / 2 of x₀'s share (Owen and Prieur 2017)."""
    x = 9 * CUBE - 4.5
    normal, rho = stats.multivariate_normal(np.zeros(2), [[1, 0.8], [0.8, 1]]), 0.8
    pair = pd.DataFrame(normal.rvs(8000, random_state=0), columns=["x0", "x1"]) if as_draws else {("x0", "x1"): normal}
    emulator = sd.Emulator.fit(x, x[:, 0] + 2 * x[:, 2] + 1e6, kernel="rbf", seed=0)
    found = sd.sensitivity(emulator, [pair, {"x2": stats.norm()}], seed=0)
    expected = np.array([[1 - rho**2 / 2, rho**2 / 2, 4], [1, rho**2, 4], [1 - rho**2, 0, 4]]) / 5
    np.testing.assert_allclose([found.shapley, found.first, found.total], expected, atol=0.015)
    assert "depend on each other" in found.warnings[0]


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.slow
def test_along_a_curve_and_in_aggregate(log):
    t = np.linspace(0, 1, 5)
    emulator = sd.Emulator.fit(CUBE, 5 + CUBE[:, :1] * t + CUBE[:, 1:2] * 2 * t**2, kernel="rbf", log=log, seed=0)
    found = sd.sensitivity(emulator, UNIT | {"x2": 0.5}, seed=0)
    np.testing.assert_allclose(found.along("first")["estimate"]["x0"], [0, *1 / (1 + 4 * t[1:] ** 2)], atol=0.01)
    share = (t**2).sum() / (t**2 + 4 * t**4).sum()
    assert found.total.to_dict() == pytest.approx({"x0": share, "x1": 1 - share}, abs=0.01)
    effects = found.main_effects(position=-1).query("input == 'x0'")
    np.testing.assert_allclose(effects["mean"], 6 + effects["value"], atol=0.01)


def test_categories_several_outputs_and_a_constant_one():
    x = pd.DataFrame({"a": CUBE[:, 0], "metal": np.resize(["tin", "iron", "lead"], 30)})
    y = pd.DataFrame({"y": x.a + (x.metal == "tin") * 0.5, "flat": 2.0})
    found = sd.sensitivity(
        sd.Emulator.fit(x, y, kernel="rbf", seed=0), {"a": (0, 1), "metal": {"tin": 1, "lead": 3}}, seed=0
    )
    assert found.first["metal"] == pytest.approx(3 / 64 / (3 / 64 + 1 / 12), abs=0.01)
    assert found.along("total").loc["flat"].tolist() == [0] * 6
    assert "no variance to share out" in found.warnings[0]


def test_mistakes_are_named(ishigami):
    emulator = sd.Emulator.fit(CUBE[:8], CUBE[:8, 0], kernel="rbf", seed=0)
    for call, message in [
        (lambda: sd.sensitivity(emulator, dict.fromkeys(UNIT, 0.5)), "every input fixed"),
        (lambda: sd.sensitivity(emulator, UNIT, level=90), "level is 90"),
        (lambda: sd.sensitivity(np.sin, UNIT), "not an Emulator"),
        (lambda: ishigami.interval("totals"), 'Did you mean "total"'),
        (lambda: ishigami.main_effects(position=3), "position is 3"),
    ]:
        with pytest.raises(sd.InputError, match=message):
            call()
