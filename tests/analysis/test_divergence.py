import numpy as np
import pytest
from scipy import integrate, stats

from seqdesign.analysis.divergence import Density, gaussian_kl

N = 4000


def both_ways(a, b):
    rng = np.random.default_rng(1)
    p, q = Density.of(a.reshape(len(a), -1), rng), Density.of(b.reshape(len(b), -1), rng)
    return p.kl(q), q.kl(p)


def quadrature(p, q):
    x = np.linspace(-25, 25, 50_001)
    return integrate.trapezoid(p(x) * np.log(p(x) / q(x)), x)


@pytest.mark.parametrize("dimension", [1, 3, 8])
def test_gaussians_in_each_direction(dimension):
    rng = np.random.default_rng(0)
    found = both_ways(rng.normal(size=(N, dimension)), rng.normal(0, 2, (N, dimension)))
    np.testing.assert_allclose(found, dimension * np.array([np.log(2) - 3 / 8, 3 / 2 - np.log(2)]), rtol=0.12)


def test_two_modes_against_the_gaussian_with_their_moments():
    rng, wide = np.random.default_rng(0), stats.norm(0, 5**0.5)
    a, b = rng.normal(rng.choice([-2, 2], N)), wide.rvs(N, rng)

    def two(x):
        return (stats.norm.pdf(x, -2) + stats.norm.pdf(x, 2)) / 2

    assert gaussian_kl(a[:, None], b[:, None]) < 0.005
    np.testing.assert_allclose(both_ways(a, b), [quadrature(two, wide.pdf), quadrature(wide.pdf, two)], atol=0.04)


def test_bananas_have_the_divergence_of_the_gaussians_they_were_bent_from():
    rng = np.random.default_rng(0)
    a, b = (
        np.column_stack([x, y + x**2])
        for x, y in (rng.normal([[0], [shift]], [[1], [0.5]], (2, N)) for shift in (0, 0.5))
    )
    assert gaussian_kl(a, b) < 0.1
    np.testing.assert_allclose(both_ways(a, b), 0.5, atol=0.08)


def test_one_skewed_distribution_twice_is_at_no_distance_even_with_repeated_draws():
    rng = np.random.default_rng(0)
    assert max(both_ways(rng.gamma(3, size=(N, 3)), rng.gamma(3, size=(N // 2, 3)).repeat(2, 0))) < 0.06


def test_gaussian_kl():
    rng = np.random.default_rng(0)
    assert gaussian_kl(rng.normal(size=(10**5, 2)), rng.normal([1, 0], [1, 2], (10**5, 2))) == pytest.approx(
        1 / 2 + 9 / 16, rel=0.03
    )
