"""Designs side by side."""

import numpy as np
import pandas as pd
import pytest

import seqdesign as sd
from seqdesign.analysis.divergence import gaussian_kl
from seqdesign.campaign.comparison import _identity
from simulators import damblin


@pytest.mark.slow
def test_the_table_holds_what_each_campaign_would_give_alone():
    exact = sd.calibrate(damblin.problem, damblin.simulator, seed=0, draws=1000)
    found = sd.compare(damblin.problem, damblin.simulator, budget=50, seeds=[3], checkpoints=2, reference=exact)
    assert found.table[["criterion", "runs"]].to_numpy().tolist() == [
        [name, runs] for name in ("information", "space-filling") for runs in (25, 50)
    ]
    for row in found.final.itertuples():
        batch = 50 if row.criterion == "space-filling" else 1
        alone = sd.Campaign(damblin.problem, damblin.simulator, criterion=row.criterion, batch_size=batch, seed=3)
        draws = alone.run(50, stop_early=False).posterior._draws
        assert row.gaussian_kl == pytest.approx(gaussian_kl(draws, exact.posterior._draws))
    assert found.final.kl_to_reference[0] < 0.1 < found.final.kl_to_reference[1]
    assert "1 of 1" in found.summary()
    for plot in sd.plots.comparison, sd.plots.comparison_spread:
        assert plot(found)._repr_png_()


def test_it_resumes_in_parallel_and_notices_another_simulator(line, tmp_path):
    problem, formula, mean, covariance = line
    reference = pd.DataFrame(np.random.default_rng(0).multivariate_normal(mean, covariance, 1000), columns=["a", "b"])

    def compared(simulator, **options):
        criteria = {"mine": lambda state: state.rng.choice(state.draws)}
        stated = {"budget": 7, "checkpoints": 1, "reference": reference, "directory": tmp_path}
        return sd.compare(problem, simulator, criteria, **stated | options).table

    first, more = compared(formula, seeds=1), compared(formula, seeds=3, workers=2)
    pd.testing.assert_frame_equal(more[:1], first)  # its seconds too, so it was not run again
    assert more.seed.tolist() == [0, 1, 2]
    assert (more.gaussian_kl < 0.1).all()
    assert compared(lambda x, a, b: a + 2 * b * x, seeds=1).gaussian_kl[0] > 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criteria": ["informaton"]}, 'Did you mean "information"'),
        ({"criteria": ["ei-grid"]}, "first design takes 18 runs"),
        ({"criteria": [lambda state: 1, lambda state: 2]}, "same name"),
        ({"seeds": []}, "seeds is empty"),
    ],
)
def test_mistakes_are_caught_before_any_run(options, message):
    with pytest.raises(sd.InputError, match=message):
        sd.compare(damblin.problem, lambda x, t: pytest.fail("it ran"), budget=10, **options)


def test_a_criterion_that_holds_other_values_is_not_taken_from_the_cache():
    def scaled(factor):
        return lambda state: factor * state.draws[0]

    assert _identity(scaled(1)) == _identity(scaled(1)) != _identity(scaled(2))
