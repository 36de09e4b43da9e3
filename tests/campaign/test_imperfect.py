"""Campaigns with unknown noise, a discrepancy, categories, several outputs and several curves."""

import numpy as np
import pandas as pd
import pytest

import seqdesign as sd
from seqdesign.analysis.divergence import gaussian_kl
from simulators import ball, decay

CRITERIA = ["information", "ei-grid", "ei-variance", "ei-tradeoff", "space-filling"]


def distance(one, other):
    return gaussian_kl(*(c.posterior.sample(3000, seed=0).to_numpy() for c in (one, other)))


def cooling(minute, metal, rate, shine):
    speed = rate * {"steel": 1.0, "brass": 1.5, "tin": 0.6}[metal]
    return {"kelvin": 290 + 60 * np.exp(-speed * minute), "glow": 1e-3 * shine * np.exp(-2 * speed * minute)}


@pytest.fixture(scope="module")
def metals():
    """A curve for each metal, with a bias in one output and the other measured only now and then."""
    rng, minutes, frames = np.random.default_rng(0), np.array([1.0, 1.0, 4.0, 9.0]), []
    for metal in "steel", "brass", "tin":
        true = cooling(minutes, metal, 0.15, 2.0)
        measured = {"kelvin": rng.normal(true["kelvin"] + 0.1 * minutes, 0.5), "glow": rng.normal(true["glow"], 5e-5)}
        frames.append(pd.DataFrame({"minute": minutes, "metal": metal, **measured}))
    field = pd.concat(frames, ignore_index=True)
    field.loc[::3, "glow"] = np.nan
    stated = {"inputs": ["minute", "metal"], "outputs": ["kelvin", "glow"], "curve": ["minute"]}
    errors = {"noise": {"glow": 5e-5}, "discrepancy": {"kelvin": True}}
    problem = sd.Problem({"rate": (0.05, 0.4), "shine": (1, 3)}, field=field, **stated, **errors)
    return problem, sd.calibrate(problem, cooling, seed=0, draws=1000)


@pytest.mark.slow
def test_a_campaign_chooses_the_condition_too_and_reaches_the_exact_posterior(metals, tmp_path):
    problem, exact = metals
    result = sd.Campaign(problem, cooling, batch_size=3, seed=0).run(36)
    assert set(result.runs.metal[9:]) == {"steel", "brass", "tin"}
    assert distance(result, exact) < 0.1
    assert result.history["noise_kelvin_median"].iloc[-1] == pytest.approx(exact.noise["kelvin"], rel=0.2)
    x = {"minute": [4.0, 9.0], "metal": "tin"}
    np.testing.assert_allclose(*(c.predict(x, output="kelvin") for c in (result, exact)), atol=0.15)
    emulated = result.emulator.predict({"metal": ["tin"], "rate": [0.15], "shine": [2.0]}, output="kelvin")
    np.testing.assert_allclose(emulated.mean[0], cooling(np.array([1, 4, 9]), "tin", 0.15, 2)["kelvin"], atol=0.2)

    result.runs.explode(["minute", "kelvin", "glow"]).to_csv(tmp_path / "runs.csv", index=False)
    assert distance(sd.calibrate(problem, runs=tmp_path / "runs.csv", seed=0, draws=1000), exact) < 0.1
    with pytest.raises(sd.InputError, match=r'categories are "brass", "steel" and "tin"\. Did you mean "steel"'):
        result.predict({"minute": [2.0], "metal": ["Steel"]}, output="glow")


@pytest.mark.parametrize("criterion", CRITERIA[1:])
@pytest.mark.usefixtures("rough")
def test_every_criterion_takes_such_a_problem(metals, criterion):
    problem, exact = metals
    result = sd.Campaign(problem, cooling, criterion=criterion, batch_size=6, seed=0).run(27)
    assert set(result.runs.metal) == {"steel", "brass", "tin"}
    assert result.estimate == pytest.approx(exact.estimate, rel=0.1)


@pytest.fixture(scope="module")
def exact_ball():
    problem = sd.Problem({"g": (6, 14)}, field=ball.DROPS, inputs=["height"], outputs=["time"], discrepancy=True)
    return sd.calibrate(problem, ball.simulator, seed=0, draws=1000)


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.usefixtures("rough")
def test_every_criterion_calibrates_a_biased_point_simulator(exact_ball, criterion):
    campaign = sd.Campaign(exact_ball.problem, ball.simulator, criterion=criterion, batch_size=4, seed=0)
    assert distance(campaign.run(63 if criterion == "ei-grid" else 14), exact_ball) < 0.1


@pytest.mark.parametrize(
    ("method", "sampler"), [("bayes", "smc"), ("joint", "smc"), ("map", "smc"), ("map", "metropolis")]
)
@pytest.mark.usefixtures("one_kernel")
def test_every_method_gives_in_a_campaign_what_it_gives_on_the_simulator(method, sampler):
    result = sd.Campaign(decay.problem, decay.simulator, method=method, sampler=sampler, seed=0).run(12)
    exact = sd.calibrate(decay.problem, decay.simulator, method=method, seed=0, draws=2000)
    assert distance(result, exact) < 0.05
    assert result.estimate == pytest.approx(exact.estimate, rel=0.001 if method == "map" else 0.08)
    assert result.noise == pytest.approx(exact.noise, rel=0.03)
