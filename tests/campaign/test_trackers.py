from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seqdesign as sd
from seqdesign.campaign.stopping import Obstacle, Progress, judge_posterior
from simulators import damblin


def test_the_history_follows_the_posterior_and_its_divergence_has_a_direction(line):
    problem, simulator, mean, covariance = line
    wide = pd.DataFrame(np.random.default_rng(0).multivariate_normal(mean, 4 * covariance, 4000), columns=["a", "b"])
    last = sd.Campaign(problem, simulator, reference=wide[["b", "a"]], seed=0).run(10).history.iloc[-1]
    assert last.kl_to_reference == pytest.approx(2 * (np.log(2) - 3 / 8), rel=0.15)
    assert last.kl_from_reference == pytest.approx(2 * (3 / 2 - np.log(2)), rel=0.15)
    sd_ = covariance[1, 1] ** 0.5
    expected = [mean[1], sd_, *stats.norm(mean[1], sd_).interval(0.9)]
    # Three standard errors of a 5% quantile, from 400 particles that are worth 200 independent draws.
    np.testing.assert_allclose(
        last[["b_median", "b_sd", "b_lower", "b_upper"]].astype(float), expected, atol=0.45 * sd_
    )


def test_divergence_and_change_match_quadrature_on_a_posterior_that_is_not_gaussian():
    t = np.linspace(5, 15, 20_001)[1:-1, None]
    densities = []

    def density(batch):
        log = batch._inference.sample.target.log_likelihood(batch.problem._observations.parameters.scale.to_unit(t))
        densities.append(log - np.logaddexp.reduce(log))

    reference = stats.beta(2, 2, 5, 10)
    draws = {"t": reference.rvs(4000, np.random.default_rng(0))}
    campaign = sd.Campaign(
        damblin.problem, damblin.simulator, reference=draws, trackers=[density], batch_size=3, seed=0
    )
    history = campaign.run(15).history
    log_q = reference.logpdf(t[:, 0]) + np.log(10 / 20_000)
    np.testing.assert_allclose(
        history.kl_to_reference, [np.exp(p) @ (p - log_q) for p in densities], rtol=0.1, atol=0.06
    )
    changes = [(np.exp(p) - np.exp(q)) @ (p - q) / 2 for p, q in zip(densities[1:], densities, strict=False)]
    np.testing.assert_allclose(history.change[1:], changes, rtol=0.5, atol=0.05)


def test_validation_is_against_the_emulator_that_had_not_seen_the_batch():
    batches = []
    history = sd.Campaign(damblin.problem, damblin.simulator, trackers=[batches.append], seed=0).run(8).history
    assert np.isnan(history.mahalanobis[0])
    assert history.kl_to_reference.isna().all()
    for row, before, batch in zip(history[1:].itertuples(), batches, batches[1:], strict=False):
        prediction = before.emulator.predict(batch.runs)
        error = (batch.runs.y - prediction.mean) / np.sqrt(prediction.variance)
        np.testing.assert_allclose([*row.standardised_errors, row.mahalanobis], [error[0], error[0] ** 2], rtol=1e-6)


def test_a_users_tracker_fills_columns_but_cannot_overwrite_one(line):
    problem, simulator, *_ = line
    result = sd.Campaign(
        problem, simulator, trackers=[lambda batch: {"sum": batch.draws.sum(axis=1).mean()}], seed=0
    ).run(8)
    assert result.history["sum"].iloc[-1] == pytest.approx(sum(result.estimate.values()), abs=0.03)
    campaign = sd.Campaign(problem, simulator, trackers=[lambda batch: {"hidden": 0}], seed=0)
    with pytest.raises(sd.InputError, match='fills "hidden"'):
        campaign.run(8)
    assert len(campaign.runs) == 6


CALM = Progress(runs=1, error=1e-3, change=1e-3, unresolved=0)


@pytest.mark.parametrize(
    ("batches", "obstacle"),
    [
        ([CALM] * 4, None),
        ([CALM] * 3, Obstacle.UNCONFIRMED),
        ([CALM] * 3 + [replace(CALM, error=0.05)], Obstacle.EMULATOR_ERROR),
        ([CALM, replace(CALM, error=0.05), CALM, CALM], Obstacle.UNCONFIRMED),
        ([CALM, CALM, replace(CALM, error=0.05), CALM], None),
        ([CALM, CALM, replace(CALM, error=0.1), CALM], Obstacle.UNCONFIRMED),
        ([CALM, CALM, replace(CALM, change=1.0), CALM], Obstacle.MOVING),
        ([CALM] * 3 + [replace(CALM, unresolved=1)], Obstacle.OTHER_MODES),
        ([CALM] * 3 + [replace(CALM, unresolved=None)], Obstacle.OTHER_MODES),
        ([replace(CALM, error=0.1), replace(CALM, runs=8)], None),
        ([CALM, replace(CALM, runs=8, change=1.0)], Obstacle.MOVING),
    ],
)
def test_each_condition_of_the_stopping_rule_can_hold_it_back(batches, obstacle):
    assert judge_posterior(batches, tolerance=0.04, runs=3).obstacle is obstacle


def test_an_emulator_that_is_caught_overconfident_is_trusted_less(line):
    problem, simulator, *_ = line
    state = sd.Campaign(problem, simulator, seed=0).run(8)._inference
    honest, caught = (replace(state.sample, overconfidence=factor) for factor in (1.0, 9.0))
    assert caught.error == pytest.approx(9 * honest.error)
