import numpy as np
import pytest

from seqdesign.numerics.clusters import separate


def ridge(rng, n):
    along = rng.uniform(-2, 2, n)
    return np.column_stack([along, along**2 + rng.normal(0, 0.01, n)])


@pytest.mark.parametrize("n", [400, 4000])
@pytest.mark.parametrize(
    "draw",
    [lambda rng, n: rng.normal(size=(n, 9)), lambda rng, n: rng.standard_t(2, (n, 3)), ridge],
    ids=["normal", "heavy tails", "curved ridge"],
)
def test_one_mode_is_not_split(draw, n):
    assert all(len(separate(draw(np.random.default_rng(seed), n))) == 1 for seed in range(10))


def test_six_modes_are_told_apart_with_their_weights():
    rng, sizes = np.random.default_rng(0), [1500, 1000, 700, 400, 250, 150]
    centres = 30 * np.array([[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]])
    draws = rng.normal(size=(4000, 7))
    draws[:, :3] += centres.repeat(sizes, 0)
    assert [len(rows) for rows in separate(draws)] == sizes


def test_modes_that_overlap_in_every_margin_are_told_apart():
    rng = np.random.default_rng(0)
    along, across = rng.uniform(-5, 5, 2000), rng.normal(0, 0.05, 2000) + np.repeat([-0.5, 0.5], 1000)
    assert [len(rows) for rows in separate(np.column_stack([along + across, along - across]))] == [1000, 1000]
