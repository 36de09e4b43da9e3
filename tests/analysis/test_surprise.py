import numpy as np
import pytest
import torch

import seqdesign as sd
from seqdesign.surrogate.surprise import surprise


def test_errors_and_distance_match_the_dense_formula():
    rng = np.random.default_rng(0)
    x, new = rng.random((8, 2)), rng.random((4, 2))
    emulator = sd.Emulator.fit(x, np.sin(5 * x[:, 0]) - x[:, 1], seed=0)
    seen = np.sin(5 * new[:, 0]) - new[:, 1]
    joint = emulator.model.posterior(torch.tensor(new)).distribution
    error, covariance = seen - joint.mean.numpy(), joint.covariance_matrix.numpy()
    found = surprise(emulator, new, seen[:, None, None])
    # A component's sign is arbitrary, but an error's is not.
    np.testing.assert_allclose(found.standardised[:, 0], error / np.sqrt(covariance.diagonal()), rtol=1e-6)
    assert found.mahalanobis == pytest.approx(error @ np.linalg.solve(covariance, error), rel=1e-6)


def test_a_value_that_a_log_scale_rules_out_is_infinitely_surprising():
    x = np.linspace(0, 1, 8)[:, None]
    emulator = sd.Emulator.fit(x, np.exp(6 * x[:, 0]), seed=0)
    assert surprise(emulator, np.array([[0.5]]), np.array([[[-5.0]]])).mahalanobis == np.inf
