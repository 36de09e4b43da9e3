"""Campaigns on simulators that fail, by chance or in a region."""

import numpy as np
import pytest

import seqdesign as sd
from seqdesign.analysis.divergence import gaussian_kl
from seqdesign.surrogate.failures import Failures
from simulators import flu

pytestmark = pytest.mark.usefixtures("rough")


@pytest.fixture(scope="module")
def exact():
    return sd.calibrate(flu.problem, flu.simulator, seed=0, draws=1500).posterior._draws


def test_flu_is_solved_though_a_fifth_of_the_runs_fail(exact):
    rng = np.random.default_rng(0)
    campaign = sd.Campaign(flu.problem, lambda **run: flu.simulator(**run) * rng.choice([1] * 4 + [np.nan]), seed=0)
    result = campaign.run(60)
    assert (result.runs.run_status == "failed").sum() > 3
    assert gaussian_kl(result.posterior._draws, exact) < 0.1


def test_flu_is_solved_and_the_region_that_fails_is_avoided(exact):
    def simulator(**run):
        assert run["contact"] <= 3, "the solver diverged"
        return flu.simulator(**run)

    result = sd.Campaign(flu.problem, simulator, seed=0).run(60)
    assert (result.runs.run_status[8:] == "failed").mean() <= 0.25
    assert gaussian_kl(result.posterior._draws, exact) < 0.1
    assert result.near_failures < 0.05
    assert "the solver diverged" in result.warnings[-1]


def test_a_posterior_that_borders_on_failures_says_so(line):
    problem, simulator, mean, _ = line
    result = sd.Campaign(problem, lambda x, a, b: simulator(x, a, b) if a < mean[0] else np.inf * (1 + x), seed=0).run(
        30, stop_early=False
    )
    assert result.near_failures > 0.1
    assert any("lies there, where the emulator extrapolates" in warning for warning in result.warnings)


def test_a_limit_is_learnt_and_scattered_failures_are_not_one():
    rng = np.random.default_rng(0)
    points, new = (
        flu.problem._observations.parameters.draw(60, rng),
        flu.problem._observations.parameters.draw(2000, rng),
    )
    beyond = points[:, 0] > 3
    learnt = Failures(flu.problem._interface.space, points[beyond], points[~beyond])
    assert np.mean(learnt.at(new) == (new[:, 0] > 3)) > 0.95
    assert '"contact" is above about' in learnt.described
    shares = [
        Failures(flu.problem._interface.space, *np.split(rng.permutation(points), [12])).at(new).mean()
        for _ in range(20)
    ]
    assert np.median(shares) == 0
