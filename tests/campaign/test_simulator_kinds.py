"""Campaigns without field data, on stochastic simulators, and on ones that return derivatives."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import seqdesign as sd
from seqdesign.design.variance import VarianceReduction

T = np.linspace(0.2, 2, 6)
Z = 3 * np.exp(-1.2 * T) + np.random.default_rng(0).normal(0, 0.1, 6)


def wave(a, b):
    return np.sin(6 * a) * b + b**2


def decay(t, size, rate):
    return size * np.exp(-rate * t)


def measured(**options):
    stated = {"field": {"t": T, "y": Z}, "inputs": ["t"], "outputs": ["y"], "noise": 0.1, "curve": ["t"]}
    return sd.Problem({"size": (1, 5), "rate": stats.loguniform(0.1, 5)}, **stated | options)


@pytest.fixture(scope="module")
def exact():
    return sd.calibrate(measured(), decay, seed=0, draws=1000).posterior.sample(2000, seed=0)


def test_without_a_field_it_stops_at_the_accuracy_asked():
    problem, sizes = sd.Problem({"a": (0, 1), "b": stats.norm(1, 0.3)}, outputs=["y"]), []
    new = pd.DataFrame(problem._observations.parameters.draw(3000, np.random.default_rng(0)), columns=["a", "b"])
    for accuracy in 0.05, 0.001:
        result = sd.Campaign(problem, wave, accuracy=accuracy, seed=0).run(100)
        assert result.converged
        assert np.sqrt(np.mean((result.emulator.predict(new).mean - wave(**new)) ** 2)) < accuracy * wave(**new).std()
        sizes.append(len(result.runs))
    assert sizes[0] < sizes[1] < 70
    assert isinstance(result, sd.Result)
    assert "as accurate as was asked" in result.summary()
    with pytest.raises(sd.InputError, match="no field"):
        result.estimate  # noqa: B018


def test_the_criterion_is_the_fall_in_average_variance(surrogate):
    space, emulator, rng = surrogate.space, surrogate.shared.emulator, np.random.default_rng(0)
    reference, candidate = np.split(
        rng.permutation(space.at_every_condition(space.parameters.draw(12, rng)))[:12], [11]
    )
    expected = 0
    for name, response in emulator.responses.items():
        u = torch.tensor(space.scale.embed(reference))
        pending = surrogate.shared.condition_on_pending(candidate).responses[name]
        (centre, before), (_, after) = response.marginal(u), pending.marginal(u)
        expected += float(
            (before - after).mean(0).sum() / (centre.var(0).sum() + response.basis.resolution.square().sum())
        )
    assert VarianceReduction(emulator, reference)(torch.tensor(candidate[None])).item() == pytest.approx(
        expected, rel=1e-4
    )


def test_without_a_field_inputs_curves_and_categories_are_stated():
    def simulator(t, load, metal, rate):
        return load * np.exp(-rate * t) + (metal == "tin")

    inputs = {"t": (0, 2), "load": (1, 2), "metal": ["tin", "iron"]}
    problem = sd.Problem({"rate": (0.5, 2)}, inputs=inputs, curve={"t": T[::-1]}, outputs=["y"])
    result = sd.Campaign(problem, simulator, batch_size=4, seed=0).run(25)
    at = {"load": 1.5, "metal": "tin", "rate": 1.0}
    np.testing.assert_allclose(result.emulator.predict(at).mean[0], simulator(T[::-1], **at), atol=0.02)
    again = sd.Emulator.fit(result.runs, "y", seed=0)
    assert (again.inputs, again.grid["t"].tolist()) == (("load", "metal", "rate"), T[::-1].tolist())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: sd.Problem({"a": (0, 1)}, outputs=["y"], inputs=["x"]), r'inputs=\{"x": \(low, high\)'),
        (lambda p: sd.Problem({"a": (0, 1)}, outputs=["y"], inputs=["t"], curve=["t"]), r'curve=\{"t": values'),
        (lambda p: sd.Problem({"a": (0, 1)}, outputs=["y"], noise=0.1), "there is no field"),
        (lambda p: sd.Campaign(p, criterion="information"), "needs field data"),
        (lambda p: sd.Campaign(p, accuracy=5), "accuracy is 5"),
        (lambda p: sd.Campaign(measured(), accuracy=0.1), "without a field"),
        (lambda p: sd.calibrate(p, lambda a: a), "nothing to calibrate"),
        (lambda p: sd.calibrate(measured(stochastic=True), decay), "cannot be called directly"),
        (lambda p: measured(derivatives=["t"]), 'derivatives names "t"'),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(sd.InputError, match=message):
        call(sd.Problem({"a": (0, 1)}, outputs=["y"]))


@pytest.mark.parametrize("curve", [["t"], []])
@pytest.mark.usefixtures("one_kernel")
def test_a_stochastic_simulators_mean_is_calibrated(exact, curve):
    rng = np.random.default_rng(0)
    problem = measured(stochastic=True, curve=curve)
    result = sd.Campaign(problem, lambda **at: rng.normal(decay(**at), 0.1), batch_size=6, seed=0).run(
        50 if curve else 130
    )
    draws = result.posterior.sample(2000, seed=0)
    assert (np.abs(draws.mean() - exact.mean()) < 0.7 * exact.std()).all()
    assert (draws.std() / exact.std()).between(0.8, 1.5).all()
    assert result.emulator.hyperparameters()["noise"] == pytest.approx(0.1, rel=0.5)
    table = result.runs.explode(["t", "y"]) if curve else result.runs
    assert len(sd.Campaign(problem, runs=pd.concat([table, table.assign(y=table.y + 0.1)])).runs) == 2 * len(
        result.runs
    )


@pytest.mark.parametrize("curve", [["t"], []])
def test_derivatives_save_runs(exact, curve):
    def simulator(t, size, rate):
        y = decay(t, size, rate)
        return {"y": y, "dy/dsize": y / size if size < 4 else y * np.nan, "dy/drate": -t * y}

    budget = 7 if curve else 12
    helped = sd.Campaign(measured(curve=curve, derivatives=["size", "rate"]), simulator, seed=0).run(budget)
    plain = sd.Campaign(measured(curve=curve), simulator, seed=0).run(budget)
    assert (helped.runs.run_status == "ok").all()
    assert helped.history.hidden.iloc[-1] < plain.history.hidden.iloc[-1] / 3
    assert (np.abs(helped.posterior.sample(2000, seed=0).mean() - exact.mean()) < 0.25 * exact.std()).all()
    given = sd.calibrate(helped.problem, runs=helped.runs, method="joint" if curve else "map", draws=200, seed=0)
    assert given.estimate == pytest.approx(helped.estimate, rel=0.05)


@pytest.mark.slow
def test_a_results_emulator_can_be_questioned_under_its_posterior(exact):
    result = sd.Campaign(measured(), decay, seed=0).run(20)
    curves = decay(T, exact[["size"]].to_numpy(), exact[["rate"]].to_numpy())
    found = sd.uncertainty(result.emulator, result.posterior)
    np.testing.assert_allclose([found.mean, found.variance**0.5], [curves.mean(0), curves.std(0)], atol=0.015)
    assert sd.sensitivity(result.emulator, result, seed=0).shapley.sum() == pytest.approx(1)
    assert sd.validate(result.emulator).expected >= len(result.runs)
