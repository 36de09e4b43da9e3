"""The next measurement's gain, against closed forms and nested Monte Carlo."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import seqdesign as sd

X, NOISE, PRIOR = np.array([0.0, 0.2, 0.4, 0.5]), 0.1, {name: stats.norm(0, 2) for name in "abc"}
CANDIDATES = np.linspace(0, 2, 9)
T, BOX = np.array([0.2, 0.4, 0.6]), {"a": (20, 80), "k": (0.1, 1.5)}


def parabola(x, a, b, c):
    return a + b * x + c * x**2


def decay(t, a, k):
    return a * np.exp(-k * t)


def linear(noise=NOISE, **more):
    field = {"x": X, "y": np.random.default_rng(0).normal(parabola(X, 1, -1, 0.5), NOISE)}
    more = {"curve": {"x": np.union1d(X, CANDIDATES)}} | more
    return sd.Problem(PRIOR, field=field, inputs=["x"], outputs=["y"], noise=noise, **more)


def covariance(x, errors=None):
    """Of the parameters, after measurements at x whose errors have that covariance function."""
    x = np.asarray(x)
    design, errors = np.vander(x, 3, increasing=True), NOISE**2 * np.eye(len(x)) if errors is None else errors(x)
    return np.linalg.inv(np.eye(3) / 4 + design.T @ np.linalg.solve(errors, design))


def gain(made, x, about=(0, 1, 2), errors=None):
    before, after = (covariance(one, errors)[np.ix_(about, about)] for one in (made, [*made, x]))
    return 0.5 * np.log(np.linalg.det(before) / np.linalg.det(after))


def assert_greedy(found, candidates, **more):
    made = list(X)
    for x, value in zip(found.x, found.gain, strict=True):
        assert value == pytest.approx(gain(made, x, **more), abs=0.1)
        assert gain(made, x, **more) > max(gain(made, one, **more) for one in candidates) - 0.1
        made.append(x)


@pytest.fixture(scope="module")
def direct():
    return sd.calibrate(linear(), parabola, seed=0)


@pytest.fixture(scope="module")
def emulated():
    return sd.Campaign(linear(), parabola, seed=0).run(40)


@pytest.mark.parametrize("which", ["direct", "emulated"])
@pytest.mark.parametrize(("about", "columns"), [(None, (0, 1, 2)), (["c"], (2,)), (["a", "b"], (0, 1))])
def test_a_linear_models_gains_are_the_closed_form(which, about, columns, request):
    found = request.getfixturevalue(which).next_measurements({"x": CANDIDATES}, 4, about=about)
    assert list(found) == ["x", "gain"]
    assert_greedy(found, CANDIDATES, about=columns)


def test_the_intervals_narrow_as_foretold(direct):
    rows, found = direct._suggested({"x": CANDIDATES}, 3, None, None)
    exact = np.sqrt(covariance([*X, *rows.x]).diagonal() / covariance(X).diagonal())
    np.testing.assert_allclose(found.narrowing, exact, rtol=0.1)


def test_correlated_errors_make_a_neighbour_worth_less():
    def errors(x):
        return NOISE**2 * np.exp(-np.abs(x[:, None] - x) / 0.5)

    candidates = [0.25, 0.75, 1.0, 1.25]
    result = sd.calibrate(linear(sd.Normal(NOISE, correlation=0.5)), parabola, seed=0)
    for x in candidates:
        assert result.next_measurements({"x": [x]}).gain.item() == pytest.approx(gain(X, x, errors=errors), abs=0.1)


def test_a_discrepancy_takes_its_share():
    plain, biased = (
        sd.calibrate(linear(**more), parabola, seed=0).next_measurements({"x": [2.0]}).gain.item()
        for more in ({}, {"discrepancy": sd.Discrepancy(sd=2.0, length=0.3)})
    )
    assert biased < plain - 1


@pytest.mark.parametrize(
    ("noise", "distribution"),
    [
        (2.0, lambda y: stats.norm(y, 2)),
        (sd.LogNormal(0.1), lambda y: stats.lognorm(0.1, scale=y)),
        (sd.StudentT(1.5), lambda y: stats.t(4, y, 1.5)),
        (sd.Poisson(), stats.poisson),
    ],
)
def test_a_nonlinear_models_gains_are_those_of_nested_monte_carlo(noise, distribution):
    rng, times = np.random.default_rng(0), [0.4, 1.5, 3.0, 6.0]
    field = {"t": T, "y": distribution(decay(T, 50, 0.5)).rvs(random_state=rng)}
    problem = sd.Problem(BOX, field=field, inputs=["t"], outputs=["y"], noise=noise, curve={"t": np.union1d(T, times)})
    result = sd.calibrate(problem, decay, seed=0, draws=2000)
    draws = result.posterior.sample(1500, seed=0)
    for t in times:
        given = distribution(decay(t, draws.a.to_numpy(), draws.k.to_numpy()))
        density = getattr(given, "logpmf" if isinstance(noise, sd.Poisson) else "logpdf")
        logs = density(given.rvs(random_state=rng)[:, None])
        nested = np.mean(logs.diagonal() - special.logsumexp(logs, 1)) + np.log(len(draws))
        assert result.next_measurements({"t": [t]}).gain.item() == pytest.approx(nested, abs=0.12)


def test_over_a_hundred_data_sets_three_suggested_beat_three_at_random():
    """Each set draws the truth from the posterior, measures it anew, and reweighs a grid of the parameters."""
    rng, times = np.random.default_rng(0), np.linspace(0.2, 12, 60)
    field = {"t": T, "y": rng.normal(decay(T, 50, 0.5), 2)}
    problem = sd.Problem(BOX, field=field, inputs=["t"], outputs=["y"], noise=2.0, curve={"t": times})
    result = sd.Campaign(problem, decay, seed=0).run(40)
    suggested = result.next_measurements({"t": times}, 3).t.to_numpy()
    grid = np.stack(np.meshgrid(np.linspace(20, 80, 150), np.linspace(0.1, 1.5, 150)), -1).reshape(-1, 2)

    def log_volume(t, truth):
        t, z = np.r_[T, t], np.r_[field["y"], rng.normal(decay(t, *truth), 2)]
        weights = special.softmax(-((z - decay(t, grid[:, :1], grid[:, 1:])) ** 2).sum(1) / 8)
        return np.linalg.slogdet(np.cov(grid.T, aweights=weights))[1] / 2

    truths = result.posterior.sample(100, seed=0).to_numpy()
    gaps = [log_volume(rng.choice(times, 3), truth) - log_volume(suggested, truth) for truth in truths]
    assert np.mean(gaps) > 4 * stats.sem(gaps)


def test_the_users_own_columns_and_labels_come_back(emulated):
    candidates = pd.DataFrame({"x": [0.25, 2.0], "site": ["near", "far"]}, index=["p", "q"])
    found = emulated.next_measurements(candidates)
    assert found.index.tolist() == ["q"]
    assert found.site.tolist() == ["far"]


def test_a_candidate_where_no_run_was_made_is_pointed_out():
    def wave(x, a):
        return a * np.sin(6 * x)

    x = np.linspace(0, 0.5, 4)
    field = {"x": x, "y": wave(x, 1.0)}
    problem = sd.Problem({"a": (0, 2)}, field=field, inputs={"x": (0, 3)}, outputs=["y"], noise=0.05)
    with pytest.warns(sd.ExtrapolationWarning, match="cannot tell .* 1 candidate, the first in row 1"):
        sd.Campaign(problem, wave, seed=0).run(20).next_measurements({"x": [x[1], 2.8]})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"candidates": {"x": [5.0]}}, "grid"),
        ({"candidates": {"z": [1.0]}}, '"x"'),
        ({"candidates": {"x": []}}, "no rows|empty"),
        ({"n": 0}, "n is 0"),
        ({"about": ["d"]}, "about is 'd'"),
        ({"output": "w"}, "output is 'w'"),
    ],
)
def test_bad_input_is_named(emulated, arguments, message):
    with pytest.raises(sd.InputError, match=message):
        emulated.next_measurements(**{"candidates": {"x": CANDIDATES}} | arguments)


def test_an_unknown_category_is_named():
    field = {"metal": ["tin", "zinc"], "y": [1.0, 2.0]}
    problem = sd.Problem({"a": (0, 2)}, field=field, inputs=["metal"], outputs=["y"], noise=0.1)
    result = sd.calibrate(problem, lambda metal, a: a * (1 + (metal == "zinc")), seed=0, draws=500)
    assert result.next_measurements({"metal": ["tin", "zinc"]}).metal.item() == "zinc"
    with pytest.raises(sd.InputError, match="lead"):
        result.next_measurements({"metal": ["lead"]})


def test_a_column_of_noise_tells_instruments_apart_and_its_absence_is_warned_of():
    field = {"x": X, "y": parabola(X, 1, -1, 0.5), "sd": np.full(len(X), NOISE)}
    problem = sd.Problem(PRIOR, field=field, inputs=["x"], outputs=["y"], noise="sd", curve=["x"])
    result = sd.calibrate(problem, parabola, seed=0, draws=1000)
    assert result.next_measurements({"x": [0.2, 0.2], "sd": [5, 0.01]}).sd.item() == 0.01
    with pytest.warns(sd.InputWarning, match='no column "sd"'):
        result.next_measurements({"x": [0.2, 0.2], "error": [5, 0.01]})


def test_a_column_of_the_candidates_named_gain_is_kept(direct):
    plain = direct.next_measurements({"x": CANDIDATES}, 2)
    with pytest.warns(sd.InputWarning, match='in "gain_"'):
        found = direct.next_measurements(pd.DataFrame({"x": CANDIDATES, "gain": 10 * CANDIDATES}), 2)
    assert found["gain"].tolist() == (10 * plain["x"]).tolist()
    assert found["gain_"].tolist() == plain["gain"].tolist()
