import numpy as np
import pytest
import torch

import seqdesign as sd
from seqdesign.design.improvement import (
    ExpectedImprovement,
    by_tradeoff,
    by_variance,
    variances,
)
from seqdesign.numerics.tensors import tensor
from seqdesign.surrogate.misfits import Misfits
from simulators import damblin


def noise_of(field):
    return field.errors(field.typical[None])


def brute_force(field, dense, theta, size=200_000):
    """Plain Monte Carlo draws of SS(θ)."""
    outputs = field.observations.field.outputs.values()
    z, noise = np.concatenate([m.mean for m in outputs]), np.concatenate([m.variance for m in outputs])
    draws = np.random.default_rng(0).multivariate_normal(
        *dense(field, theta), size, method="eigh", check_valid="ignore"
    )
    return ((z - draws) ** 2 / noise).sum(1)


@pytest.mark.parametrize("theta", [[1.2, 0.3], [0.7, -0.6]])
def test_ei_and_the_expected_sum_agree_with_brute_force(surrogate, dense, theta):
    sums, noise = brute_force(surrogate, dense, np.array(theta)), noise_of(surrogate)
    least = np.quantile(sums, 0.4)
    found = ExpectedImprovement(surrogate, noise, least, seed=0, draws=8192)(tensor([theta]))
    assert found.item() == pytest.approx(np.maximum(least - sums, 0).mean(), rel=0.02)
    assert Misfits.at(surrogate, np.array([theta]), surrogate.typical).expected[0] == pytest.approx(
        sums.mean(), abs=4 * sums.std() / 447
    )


def test_where_ei_is_zero_the_lowest_draw_guides(surrogate):
    criterion = ExpectedImprovement(surrogate, noise_of(surrogate), least=0.0, seed=0)
    near_and_far = tensor([[[1.2, 0.3]], [[0.6, -0.9]]])
    assert criterion(near_and_far).tolist() == [0, 0]
    assert criterion.guide(near_and_far).argmax() == 0


def test_the_two_rules_on_a_case_worked_by_hand():
    # Over their largest: (1, 1/2, 1/4) and (1/10, 3/5, 1). The products are 0.10, 0.30 and 0.25.
    variance, sensitivity = np.array([4.0, 2.0, 1.0]), np.array([1.0, 6.0, 10.0])
    assert by_variance(variance, sensitivity) == 0
    assert by_tradeoff(variance, sensitivity) == 1


def test_the_rules_part_ways_on_a_campaign_worked_by_hand():
    """y = 3tx². Runs cover x = 1 and, less well, x = 0.6; none is near x = 0, where t has no effect.

    So the emulator is least sure at x = 0, which the first rule takes. The variance over the prior, 9x⁴/12, is zero
    there, and at x = 1 the emulator is sure, so the second takes x = 0.6. Both start at the posterior mean of t.
    """
    x = np.array([0.0, 0.6, 1.0])
    problem = sd.Problem({"t": (-0.5, 0.5)}, field={"x": x, "y": 0.3 * x**2}, inputs=["x"], outputs=["y"], noise=0.05)
    runs = [(1.0, t) for t in np.linspace(-0.5, 0.5, 9)] + [(x, t) for x in (0.15, 0.3, 0.8) for t in (-0.5, 0.5)]
    runs = {"x": [x for x, _ in runs], "t": [t for _, t in runs], "y": [3 * t * x**2 for x, t in runs]}
    chosen = {}
    for rule in "ei-variance", "ei-tradeoff":
        (run,) = sd.Campaign(problem, criterion=rule, runs=runs, seed=0).ask()
        chosen[rule] = run.arguments["x"]
        assert run.arguments["t"] == pytest.approx(0.1, abs=0.005)
    assert chosen == {"ei-variance": 0.0, "ei-tradeoff": 0.6}


@pytest.mark.parametrize("surrogate", ["point", "log point"], indirect=True)
def test_the_rules_see_the_emulators_own_variances(surrogate):
    space = surrogate.space
    theta, draws = np.array([1.1, 0.2]), space.parameters.draw(50, np.random.default_rng(0))
    here, across = (
        np.array(variances(surrogate, surrogate.typical, theta, draws))
        * surrogate.observations.field.outputs["y"].noise ** 2
    )
    predict = surrogate.shared.emulator.predict
    linearised = surrogate.shared.emulator.model.posterior(
        tensor(space.at_every_condition(theta[None])), observation_noise=True
    )
    np.testing.assert_allclose(here, linearised.variance[:, 0], rtol=1e-4)
    np.testing.assert_allclose(
        across, predict(space.at_every_condition(draws)).median.reshape(50, -1).var(0, ddof=1), rtol=1e-6
    )


def test_ei_grid_runs_whole_grids_at_the_greatest_ei():
    campaign = sd.Campaign(damblin.problem, damblin.simulator, criterion="ei-grid", seed=0)
    with pytest.raises(sd.InputError, match=r"too small to start: the first design \(a grid.*takes 18"):
        campaign.run(17)
    field = campaign.run(30, stop_early=False)._inference.surrogate
    runs = campaign.run(40, stop_early=False).runs
    assert [sorted(group.x) for _, group in runs.groupby("t")] == [list(damblin.places)] * 4

    seen = [(((damblin.measured - group.y) / damblin.NOISE) ** 2).sum() for _, group in runs[:27].groupby("t")]
    criterion = ExpectedImprovement(field, noise_of(field), min(seen), seed=0, draws=2048)
    everywhere = criterion(torch.linspace(5, 15, 1001, dtype=torch.float64)[:, None, None])
    assert criterion(tensor([[runs.t.iloc[-1]]])) > 0.95 * everywhere.max() > 0


def test_for_a_curve_the_three_designs_coincide(line):
    problem, simulator, *_ = line
    first, *others = (
        sd.Campaign(problem, simulator, criterion=name, seed=0).run(8).runs[["a", "b"]]
        for name in ("ei-grid", "ei-variance", "ei-tradeoff")
    )
    assert all(first.equals(other) for other in others)
