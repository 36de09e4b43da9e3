"""Ridges, plateaus and long series that misfit: finding the fit, and saying honestly how far that has got."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.stats import qmc

import seqdesign as sd
from seqdesign.analysis.divergence import gaussian_kl
from simulators.larger import CASES


@functools.cache
def exact(name):
    return CASES[name].exact().to_numpy()


def miss(calibration, name):
    """How far the worst median is from the exact one, in the posterior's own sds."""
    draws = calibration.posterior._draws
    return (np.abs(np.median(draws, 0) - np.median(exact(name), 0)) / draws.std(0)).max()


def hypercube(case, n, seed):
    theta = qmc.scale(qmc.LatinHypercube(len(case.parameters), rng=seed).random(n), *case.box)
    return pd.DataFrame(theta, columns=list(case.parameters)).assign(
        y=list(case.residuals(theta) + case.field["y"].to_numpy())
    )


@pytest.mark.parametrize(
    "name", ["ridge", *(pytest.param(name, marks=pytest.mark.slow) for name in CASES if name != "ridge")]
)
def test_it_stops_with_the_exact_posterior(name):
    case = CASES[name]
    result = sd.Campaign(case.problem(), case.formula, seed=0).run(case.budget)
    draws = result.posterior.sample(4000, seed=0).to_numpy()
    assert result.converged
    assert gaussian_kl(draws, exact(name)) < max(0.1, 0.03 * len(case.parameters))
    assert stats.ks_2samp(draws, exact(name), method="asymp").statistic.max() < 0.15
    assert any("follow a pattern" in warning for warning in result.warnings) == (name == "misfit")


@pytest.mark.slow
def test_batches_of_eight_cost_under_twice_the_runs():
    case = CASES["spectrum"]
    single, batched = (sd.Campaign(case.problem(), case.formula, batch_size=n, seed=0).run(case.budget) for n in (1, 8))
    assert batched.converged
    assert len(batched.runs) < 2 * len(single.runs)


@pytest.mark.parametrize("seed", range(2))
def test_runs_far_from_the_fit_of_a_misfitting_series_give_honest_intervals(seed):
    calibration = sd.calibrate(CASES["misfit"].problem(), runs=hypercube(CASES["misfit"], 40, seed), seed=0, draws=1000)
    assert miss(calibration, "misfit") < 3
    said = " ".join(calibration.warnings)
    assert "The emulator is unsure" in said
    assert "follow a pattern" in said
    assert not any(claim in said for claim in ("prior bound", "not identified", "confounded", "separate modes"))


@pytest.mark.slow
def test_while_no_run_fits_the_summary_and_the_report_say_so_and_show_the_best(tmp_path):
    case = CASES["ridge"]
    result = sd.Campaign(case.problem(), case.formula, seed=0).run(15)
    theta = result.runs[list(case.parameters)].to_numpy()
    squares = (case.residuals(theta) ** 2).mean(1) / case.noise**2
    summary = result.summary()
    assert "Not converged: no run fits" in summary
    assert f"by {squares.min() ** 0.5:.3g} times the stated noise" in result.warnings[0]
    assert [row[-1] for row in summary.rows] == ["best run", *(f"{value:.5g}" for value in theta[squares.argmin()])]
    assert not any("prior bound" in warning or "not identified" in warning for warning in result.warnings)
    assert miss(result, "ridge") < 3
    page = sd.write_report(result, tmp_path / "page.html").read_text("utf-8")
    assert "No run fits yet" in page
    assert "<th>best run</th>" in page


def test_runs_that_blow_up_do_not_mislead_it():
    t = np.linspace(0, 4, 30)

    def simulator(t, size, rate, slope):
        return size * np.exp(-rate * t) + slope * t if rate < 2 else 1e25 * rate * np.sin(50 * size * t)

    field = {"t": t, "y": np.random.default_rng(0).normal(simulator(t, 2, 0.8, 0.1), 0.02)}
    stated = {"field": field, "inputs": ["t"], "outputs": ["y"], "noise": 0.02, "curve": ["t"]}
    problem = sd.Problem({"size": (0.5, 4), "rate": (0.1, 3), "slope": (-1, 1)}, **stated)
    result = sd.Campaign(problem, simulator, seed=0).run(80)
    assert result.converged
    assert gaussian_kl(result.posterior._draws, sd.calibrate(problem, simulator, seed=0).posterior._draws) < 0.1


def test_the_temperature_widens_a_posterior_as_averaging_over_drawn_functions_does():
    """With one parameter the sandwich is a number, so the temperature should give the cut posterior's own sd."""
    t, a = np.linspace(0, 1, 12), np.linspace(0, 3, 7)
    field = {"t": t, "y": np.sin(1.25 * t)}
    problem = sd.Problem({"a": (0, 3)}, field=field, inputs=["t"], outputs=["y"], noise=0.004, curve=["t"])
    runs = {"a": a, "y": list(np.sin(np.outer(a, t)))}
    calibration = sd.calibrate(problem, runs=runs, kernel="matern32", seed=0)
    grid = np.linspace(1.1, 1.4, 301)
    functions = calibration._emulated.shared.emulator.sample(grid[:, None], 2000, seed=0)
    density = np.exp(-(((functions - field["y"]) / 0.004) ** 2).sum(-1) / 2 + 1e-300) + 1e-300
    cut = (density / density.sum(1, keepdims=True)).mean(0)
    sd_of_cut, alone = np.sqrt(cut @ (grid - cut @ grid) ** 2), 0.004 / np.linalg.norm(t * np.cos(1.25 * t))
    assert sd_of_cut > 2 * alone
    assert calibration.posterior._draws.std() == pytest.approx(sd_of_cut, rel=0.3)
