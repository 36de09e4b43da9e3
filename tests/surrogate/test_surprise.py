import numpy as np
import pytest
import torch

import seqdesign as sd
from seqdesign.simulator.runs import Runs
from seqdesign.surrogate.surprise import Surprise, overconfidence


def test_errors_and_distance_match_the_dense_formula(emulate):
    rng, problem = np.random.default_rng(0), sd.Problem({"a": (0, 1), "b": (0, 1)}, outputs="y")
    surrogate, new = emulate(problem, lambda a, b: np.sin(5 * a) - b, rng.random((8, 2))), rng.random((4, 2))
    seen = np.sin(5 * new[:, 0]) - new[:, 1]
    joint = surrogate.shared.emulator.model.posterior(torch.tensor(new)).distribution
    error, covariance = seen - joint.mean.numpy(), joint.covariance_matrix.numpy()
    found = Surprise.of(surrogate, Runs(new, seen[:, None, None]))
    # A component's sign is arbitrary, but an error's is not.
    np.testing.assert_allclose(found.standardised, error / np.sqrt(covariance.diagonal()), rtol=1e-6)
    np.testing.assert_allclose(found.ratios, error**2 / covariance.diagonal(), rtol=1e-4)
    assert found.mahalanobis == pytest.approx(error @ np.linalg.solve(covariance, error), rel=1e-6)


def test_a_value_that_a_log_scale_rules_out_is_infinitely_surprising(emulate):
    problem = sd.Problem({"a": (0, 1)}, outputs="y")
    surrogate = emulate(problem, lambda a: np.exp(6 * a), np.linspace(0, 1, 8)[:, None])
    assert Surprise.of(surrogate, Runs(np.array([[0.5]]), np.array([[[-5.0]]]))).mahalanobis == np.inf


def test_overconfidence_forgets_old_runs_and_is_not_ruled_by_one():
    assert overconfidence([]) == overconfidence([0.01]) == overconfidence([50] + [1] * 8) == 1
    assert overconfidence([4] * 8) == 4
    assert overconfidence([1] * 7 + [1e9]) < 4
