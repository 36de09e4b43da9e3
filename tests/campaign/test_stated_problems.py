"""Each model of the errors and each kind of parameter, in a short campaign, against quadrature of SciPy's densities."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import seqdesign as sd

T = np.linspace(0.2, 6, 30)
BOX = {"a": (20, 80), "k": (0.1, 1.5)}
TRUE = 50 * np.exp(-0.5 * T)
NEAR = np.exp(-np.abs(T[:, None] - T) / 0.6)
SMOOTH = 2 * np.exp(-((T[:, None] - T) ** 2)) + np.eye(len(T))


def decay(t, a, k):
    return a * np.exp(-k * t)


def rng():
    return np.random.default_rng(5)


def linked(covariance, mean=0.0):
    return stats.multivariate_normal(mean + np.zeros(len(T)), covariance)


class Laplace:
    def log_density(self, z, y):
        return -np.abs(z - y) / 1.5

    def sample(self, y, rng):
        return rng.laplace(y, 1.5)

    def variance(self, y):
        return 1.5**2


def marginal(log_likelihood, prior):
    """Over one setting, by the midpoint rule in its prior's quantiles."""
    nodes = prior.ppf((np.arange(150) + 0.5) / 150)
    return lambda z, y: special.logsumexp([log_likelihood(z, y, node) for node in nodes], axis=0)


def each(family):
    return lambda z, y: (family(y).logpmf(z) if hasattr(family(y), "pmf") else family(y).logpdf(z)).sum(1)


def limited(z, y):
    errors = stats.norm(y, 2)
    return np.select([z < 5, z > 35], [errors.logcdf(5), errors.logsf(35)], errors.logpdf(z)).sum(1)


def persistent(z, y, length):
    return linked(0.15**2 * np.exp(-np.abs(T[:, None] - T) / length)).logpdf(np.log(z / y))


GAUSSIAN = rng().normal(TRUE, 2)
OUTLIERS = np.where(np.arange(len(T)) % 9 == 2, GAUSSIAN + 40, GAUSSIAN)
GAIN, OFFSET, LENGTH, SIZE = (
    stats.lognorm(0.1, scale=3),
    stats.norm(8, 3),
    stats.lognorm(1, scale=0.6),
    stats.lognorm(1, scale=8),
)
# The model, the measurements, and their log likelihood under curves (N, T).
ERRORS = {
    "relative": (
        sd.Normal(0.5, relative=0.1),
        rng().normal(TRUE, np.hypot(0.5, 0.1 * TRUE)),
        each(lambda y: stats.norm(y, np.hypot(0.5, 0.1 * y))),
    ),
    "correlated": (
        sd.Normal(2, correlation=0.6),
        linked(4 * NEAR, TRUE).rvs(random_state=5),
        lambda z, y: linked(4 * NEAR).logpdf(z - y),
    ),
    "covariance": (
        sd.Normal(covariance=SMOOTH),
        linked(SMOOTH, TRUE).rvs(random_state=5),
        lambda z, y: linked(SMOOTH).logpdf(z - y),
    ),
    "sqrt": (
        sd.Normal(0.2, transform="sqrt"),
        rng().normal(TRUE**0.5, 0.2) ** 2,
        lambda z, y: stats.norm(y**0.5, 0.2).logpdf(z**0.5).sum(1),
    ),
    "box-cox": (
        sd.Normal(0.3, transform=0.3),
        rng().normal(TRUE**0.3, 0.09) ** (1 / 0.3),
        lambda z, y: stats.norm(y**0.3, 0.09).logpdf(z**0.3).sum(1),
    ),
    "log-normal": (sd.LogNormal(0.2), rng().lognormal(np.log(TRUE), 0.2), each(lambda y: stats.lognorm(0.2, scale=y))),
    "inferred length": (
        sd.LogNormal(0.15, correlation=LENGTH),
        TRUE * np.exp(linked(0.15**2 * NEAR).rvs(random_state=5)),
        marginal(persistent, LENGTH),
    ),
    "student": (sd.StudentT(2), OUTLIERS, each(lambda y: stats.t(4, y, 2))),
    "poisson": (sd.Poisson(), rng().poisson(TRUE), each(stats.poisson)),
    "dispersed": (
        sd.NegativeBinomial(SIZE),
        rng().negative_binomial(8, 8 / (8 + TRUE)),
        marginal(lambda z, y, n: stats.nbinom.logpmf(z, n, n / (n + y)).sum(1), SIZE),
    ),
    "binomial": (sd.Binomial(60, gain=0.01), rng().binomial(60, TRUE / 100), each(lambda y: stats.binom(60, y / 100))),
    "own": (Laplace(), rng().laplace(TRUE, 1.5), each(lambda y: stats.laplace(y, 1.5))),
    "gain": (sd.Normal(6, gain=GAIN), 3 * GAUSSIAN, marginal(lambda z, y, g: -((z - g * y) ** 2).sum(1) / 72, GAIN)),
    "offset": (
        sd.Normal(2, offset=OFFSET),
        GAUSSIAN + 10,
        marginal(lambda z, y, o: -((z - y - o) ** 2).sum(1) / 8, OFFSET),
    ),
    "censored": (2, GAUSSIAN, limited),
}


def posed(noise, z, parameters=BOX, **more):
    return sd.Problem(parameters, field={"t": T, "y": z}, inputs=["t"], outputs=["y"], curve=["t"], noise=noise, **more)


def assert_matches(draws, grid, log_weights):
    """Each margin's distribution function, to 0.06: a Monte Carlo error of 0.03, and as much again for the emulator."""
    weights = special.softmax(log_weights)
    for name in grid:
        shares = pd.Series(weights).groupby(grid[name].to_numpy()).sum()
        edges = shares.index + np.diff(shares.index).min() / 2
        assert np.abs((draws[name].to_numpy() < edges.to_numpy()[:, None]).mean(1) - shares.cumsum()).max() < 0.06


def product(**axes):
    return pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)


def midpoints(low, high, n):
    return low + (high - low) * (np.arange(n) + 0.5) / n


def curves(grid):
    return decay(T, grid[["a"]].to_numpy(), grid[["k"]].to_numpy())


def finished(problem, simulator=decay, **more):
    result = sd.Campaign(problem, simulator, seed=0, **more).run(50)
    assert result.converged
    return result


@pytest.mark.parametrize("name", ERRORS)
def test_each_model_of_the_errors_matches_quadrature(name):
    (noise, z, log_likelihood), grid = ERRORS[name], product(a=midpoints(20, 80, 90), k=midpoints(0.25, 0.85, 100))
    cells = ["<5" if one < 5 else ">35" if one > 35 else one for one in z] if name == "censored" else z
    result = finished(posed(noise, cells))
    assert_matches(result.posterior.sample(4000, seed=0), grid, log_likelihood(z, curves(grid)))
    assert result.warnings == []

    found, new = result.cross_validate(5), result.predict_draws(T, 200, of="measurement", seed=0).to_numpy()
    assert found.coverage > 0.7
    assert (new == new.round()).all() == (name in ("poisson", "dispersed", "binomial"))
    assert np.mean((z >= np.quantile(new, 0.05, 0)) & (z <= np.quantile(new, 0.95, 0))) > 0.7
    true, false = result.implausibility({"a": [50, 50], "k": [0.5, 1.5]})
    assert false > max(true, 4)
    if name == "student":  # the normal score of the worst outlier
        assert true == pytest.approx(stats.norm.isf(stats.t(4, 0, 2).sf(np.abs(z - TRUE).max())), abs=0.02)
    else:
        assert true < 4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["poisson", "log-normal", "student"])
@pytest.mark.parametrize("criterion", ["information", "ei-tradeoff"])
def test_a_point_simulator_too(name, criterion):
    noise, z, log_likelihood = ERRORS[name]
    problem = sd.Problem(BOX, field={"t": T, "y": z}, inputs=["t"], outputs=["y"], noise=noise)
    result = sd.Campaign(problem, decay, seed=0, criterion=criterion).run(50)
    grid = product(a=midpoints(20, 80, 90), k=midpoints(0.25, 0.85, 100))
    assert_matches(result.posterior.sample(4000, seed=0), grid, log_likelihood(z, curves(grid)))


def gaussian(y):
    return -((GAUSSIAN - y) ** 2).sum(1) / 8


def test_a_whole_number_arrives_as_one_and_matches_quadrature():
    def simulator(t, a, k):
        assert type(a) is int
        return decay(t, a, k)

    result = finished(posed(2, GAUSSIAN, {"a": stats.poisson(45), "k": BOX["k"]}), simulator)
    grid, draws = product(a=np.arange(20, 80), k=midpoints(0.25, 0.85, 200)), result.posterior.sample(4000, seed=0)
    assert (result.runs.run_status == "ok").all()
    assert draws.a.dtype.kind == "i"
    assert_matches(draws, grid, gaussian(curves(grid)) + stats.poisson(45).logpmf(grid.a))


def test_few_whole_numbers_are_each_run_once():
    result = finished(posed(2, GAUSSIAN, {"a": stats.randint(47, 51), "k": 0.5}))
    grid = product(a=np.arange(47, 51))
    assert sorted(result.runs.a) == [47, 48, 49, 50]
    assert_matches(result.posterior.sample(4000, seed=0), grid, gaussian(curves(grid.assign(k=0.5))))


@pytest.mark.parametrize(
    "constraint", ["a <= 100 * k - 1", lambda a, k: max(a, 0) <= 100 * k - 1], ids=["text", "numbers"]
)
def test_a_constraint_through_the_posterior_is_never_broken(constraint):
    def simulator(t, a, k):
        calls.append(a <= 100 * k - 1)
        return decay(t, a, k)

    problem, calls = posed(2, GAUSSIAN, constraints=[constraint]), []
    grid = product(a=midpoints(40, 60, 200), k=midpoints(0.35, 0.65, 299))
    for result in finished(problem, simulator), sd.calibrate(problem, simulator, seed=0):
        allowed = np.where(grid.a <= 100 * grid.k - 1, 0, -np.inf)
        assert_matches(result.posterior.sample(4000, seed=0), grid, gaussian(curves(grid)) + allowed)
        assert result.warnings == []
        result.predict([1.0])
    assert all(calls)


@pytest.mark.parametrize("form", ["frozen", "draws"])
def test_a_joint_prior_matches_quadrature(form):
    prior = stats.multivariate_normal([52, 0.48], [[9, -0.1], [-0.1, 0.0016]])
    stated = prior if form == "frozen" else pd.DataFrame(prior.rvs(4000, 0), columns=["a", "k"])[["k", "a"]]
    grid = product(a=midpoints(40, 60, 120), k=midpoints(0.35, 0.65, 120))
    draws = finished(posed(2, GAUSSIAN, {("a", "k"): stated})).posterior.sample(4000, seed=0)
    assert list(draws) == ["a", "k"]
    assert_matches(draws, grid, gaussian(curves(grid)) + prior.logpdf(grid))


def test_yesterdays_posterior_as_a_prior_gives_the_posterior_of_both_days():
    first, second = (np.where(np.arange(len(T)) % 2 == i, GAUSSIAN, np.nan) for i in (0, 1))
    yesterday = sd.calibrate(posed(2, first), decay, seed=0)
    today = finished(posed(2, second, {("a", "k"): yesterday.posterior}))
    grid = product(a=midpoints(40, 60, 120), k=midpoints(0.35, 0.65, 120))
    assert_matches(today.posterior.sample(4000, seed=0), grid, gaussian(curves(grid)))
    assert "15 measurements (15 empty cells skipped)" in today.summary()


def test_freeing_a_fixed_parameter_keeps_the_runs(tmp_path):
    held = finished(posed(2, GAUSSIAN, {"a": 48, "k": BOX["k"]}), directory=tmp_path)
    grid = product(k=midpoints(0.35, 0.65, 300))
    assert list(held.posterior.sample(5)) == ["k"]
    assert_matches(held.posterior.sample(4000, seed=0), grid, gaussian(curves(grid.assign(a=48))))

    freed, grid = (
        finished(posed(2, GAUSSIAN), directory=tmp_path),
        product(a=midpoints(40, 60, 120), k=midpoints(0.35, 0.65, 120)),
    )
    assert freed.runs.k.tolist()[: len(held.runs)] == held.runs.k.tolist()
    assert len(freed.emulator._runs) == len(freed.runs)
    assert_matches(freed.posterior.sample(4000, seed=0), grid, gaussian(curves(grid)))


def test_a_pending_run_that_a_new_constraint_forbids_is_not_made(tmp_path):
    asked = sd.Campaign(posed(2, GAUSSIAN), directory=tmp_path, seed=0).ask(6)
    runs = finished(posed(2, GAUSSIAN, constraints="k < 0.8"), directory=tmp_path).runs
    assert max(run.arguments["k"] for run in asked) > 0.8 > runs.k[runs.run_status != "pending"].max()
