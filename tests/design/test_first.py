import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist, pdist

import seqdesign as sd
from seqdesign.design.hypercube import maximin_hypercube
from simulators import ball, damblin


def is_latin(cube):
    return (np.sort(np.floor(cube * len(cube)), axis=0) == np.arange(len(cube))[:, None]).all()


def asked(campaign, n):
    return np.array([list(run.arguments.values()) for run in campaign.ask(n)])


@pytest.mark.parametrize(("n", "dimension"), [(6, 1), (12, 2), (40, 5)])
def test_a_hypercube_is_latin_and_better_spread_than_the_best_of_many(n, dimension):
    cube = maximin_hypercube(n, dimension, np.random.default_rng(0))
    assert is_latin(cube)
    assert pdist(cube).min() > np.quantile(
        [pdist(stats.qmc.LatinHypercube(dimension, rng=s).random(n)).min() for s in range(200)], 0.99
    )


def test_the_first_design_lies_on_the_field_and_follows_the_prior():
    prior = stats.lognorm(1)
    problem = sd.Problem(
        {"a": prior}, field={"x": [0, 1, 2, 3, 4, 100], "y": [0] * 6}, inputs=["x"], outputs=["y"], noise=1
    )
    points = asked(sd.Campaign(problem, seed=0), 6)
    assert sorted(points[:, 0]) == [0, 1, 2, 3, 4, 100]
    assert is_latin(prior.cdf(points[:, 1:]))


def test_space_filling_is_one_hypercube_of_the_whole_budget():
    runs = sd.Campaign(ball.problem, ball.simulator, criterion="space-filling", batch_size=5, seed=0).run(25).runs
    assert len(runs) == 25
    assert is_latin(ball.problem._interface.space.scale.to_unit(runs[["height", "g"]].to_numpy()))


def test_space_filling_adds_runs_in_the_gaps():
    campaign = sd.Campaign(damblin.problem, criterion="space-filling", seed=0)
    first, more = (damblin.problem._interface.space.scale.to_unit(asked(campaign, n)) for n in (10, 1))
    assert is_latin(first)
    anywhere = np.random.default_rng(0).random((2000, 2))
    assert cdist(more, first).min() > np.quantile(cdist(anywhere, first).min(1), 0.99)
