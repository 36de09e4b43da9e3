"""The sampler against distributions that are known in closed form."""

import numpy as np
import pytest
from scipy import stats

from seqdesign.sampling.smc import THOROUGH, proposal, renew, resample, temper


class OnTheCube:
    def __init__(self, dimension, log_likelihood):
        self.dimension, self._log_likelihood = dimension, log_likelihood

    def draw_prior(self, n, rng):
        return rng.random((n, self.dimension))

    def log_prior(self, u):
        return np.where(((u > 0) & (u < 1)).all(1), 0.0, -np.inf)

    def log_likelihood(self, u):
        assert ((u > 0) & (u < 1)).all()
        return self._log_likelihood(u)


def ridge(u):
    """A banana 5,000 times thinner than the prior, as two independent standard normals."""
    return np.column_stack([(u[:, 0] - 0.5) / 0.08, (u[:, 1] - 0.2 - 4 * (u[:, 0] - 0.5) ** 2) / 2e-4])


def correlated(u):
    return np.diff(u - 0.5, axis=1, prepend=0) / 0.01


def edge(u):
    """An exponential at a bound."""
    return stats.norm.ppf(stats.expon.cdf(u, scale=0.01).clip(1e-16, 1 - 1e-16))


@pytest.mark.parametrize(
    ("dimension", "normalised", "log_density"),
    [
        (2, ridge, lambda u: stats.norm.logpdf(ridge(u)).sum(1) - np.log(0.08 * 2e-4)),
        (10, correlated, lambda u: stats.norm.logpdf(correlated(u)).sum(1) - 10 * np.log(0.01)),
        (1, edge, lambda u: stats.expon.logpdf(u[:, 0], scale=0.01)),
    ],
)
def test_draws_and_evidence(dimension, normalised, log_density):
    target, rng = OnTheCube(dimension, log_density), np.random.default_rng(0)
    population = temper(target, 2000, rng, THOROUGH)
    assert population.mixed
    assert population.log_evidence == pytest.approx(0, abs=0.4)
    for points in population.points, renew(target, population, 5000, rng).points:
        # The 0.1% point of Kolmogorov's statistic for 1,000 independent draws.
        assert max(stats.kstest(column, "norm").statistic for column in normalised(points).T) < 1.95 / np.sqrt(1000)


def test_a_mode_that_the_guess_left_out_comes_back_with_its_weight():
    def two_modes(u):
        terms = [np.log(w) + stats.norm.logpdf(u, at, sd).sum(1) for w, at, sd in [(0.7, 0.2, 0.02), (0.3, 0.8, 0.04)]]
        return np.logaddexp(*terms)

    rng = np.random.default_rng(0)
    guess = proposal(rng.normal(0.2, 0.02, (500, 2)), rng)
    population = temper(OnTheCube(2, two_modes), 4000, rng, THOROUGH, guess)
    assert np.mean(population.points[:, 0] > 0.5) == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize("shift", [2, 4, 13])
def test_a_guess_that_is_narrow_and_off_leaves_no_trace(shift):
    target, rng = OnTheCube(1, lambda u: stats.norm.logpdf(u[:, 0], 0.5, 0.006)), np.random.default_rng(0)
    guess = proposal(rng.normal(0.5 - shift * 0.005, 0.005, (4000, 1)), rng)
    errors = [(temper(target, 600, rng, THOROUGH, guess).points.mean() - 0.5) / 0.006 for _ in range(20)]
    assert np.abs(errors).max() < 4 / np.sqrt(300)


def test_resampling_keeps_each_count_within_one_of_its_share():
    weights = np.array([0.0, 0.31, 0.0, 0.05, 0.64, 0.0])
    counts = np.bincount(resample(weights, 50, np.random.default_rng(0)), minlength=6)
    assert (np.abs(counts - 50 * weights) < 1).all()
