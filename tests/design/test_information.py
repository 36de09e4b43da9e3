import numpy as np
import pytest
import torch
from botorch.acquisition import AcquisitionFunction

from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.design.information import Information
from seqdesign.surrogate.view import RANKING

PARTICLES = np.array([[1.2, 0.3], [1.0, 0.1], [1.5, 0.6]])


def candidates(field):
    return field.space.at_every_condition(np.array([[1.15, 0.25], [0.6, -0.8]]))[[0, -1]]


@pytest.mark.parametrize("surrogate", ["point", "curve", "log point", "log curve"], indirect=True)
def test_the_gain_is_how_much_less_the_emulator_would_hide(surrogate):
    """Conditioning on the candidate refactorises the runs' covariance, so it shares no formula with the gain."""
    points, criterion = candidates(surrogate), Information(surrogate, PARTICLES)
    assert isinstance(criterion, AcquisitionFunction)
    gain = criterion(torch.tensor(points)[:, None]).numpy()
    before = LogPosterior(surrogate).fit(PARTICLES).emulator_information.mean()
    drop = [
        before - LogPosterior(surrogate.condition_on_pending(p[None])).fit(PARTICLES).emulator_information.mean()
        for p in points
    ]
    np.testing.assert_allclose(gain, drop, rtol=1e-3)


@pytest.mark.parametrize("surrogate", ["conditions"], indirect=True)
def test_at_several_conditions_it_is_the_sum_of_each_components_own_information(surrogate):
    """Gaps in the measurements mix the components, so that sum is less than what they tell together."""
    field, point, expected = surrogate, candidates(surrogate)[:1], 0.0
    for name, view in field.views.items():
        response, measured = field.shared.emulator.responses[name], view.measured
        loadings = response.basis.loadings.numpy()[measured.position]
        for theta in PARTICLES:
            points = np.vstack([field.space.at_every_condition(theta[None]), point])
            (scores,), (latent,) = response.process.joint(torch.tensor(field.space.scale.embed(points))[None])
            slope = response.basis.linearised(scores @ response.basis.loadings.T)[1]
            rows = loadings if slope is None else loadings * slope.numpy()[measured.condition, measured.position, None]
            latent, at = latent.numpy(), measured.condition
            total = np.einsum("ik,jk,kij->ij", rows, rows, latent[:, at][:, :, at]) + np.diag(measured.variance)
            for k in range(min(len(latent), RANKING)):
                link = rows[:, k] * latent[k, at, -1]
                expected -= np.log(1 - link @ np.linalg.solve(total, link) / latent[k, -1, -1]) / 2 / len(PARTICLES)
    assert Information(field, PARTICLES)(torch.tensor(point)).item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("surrogate", ["point", "log point"], indirect=True)
def test_for_one_value_a_run_it_is_the_rank_one_formula(surrogate, dense):
    point, noise, terms = candidates(surrogate)[:1], surrogate.observations.field.outputs["y"].variance, []
    for theta in PARTICLES:
        _, joint = dense(surrogate, theta, point)
        k = joint[:-1, -1]
        terms.append(-np.log(1 - k @ np.linalg.solve(joint[:-1, :-1] + np.diag(noise), k) / joint[-1, -1]) / 2)
    assert Information(surrogate, PARTICLES)(torch.tensor(point)).item() == pytest.approx(np.mean(terms), rel=1e-4)


def test_a_pending_run_takes_the_gain_away(surrogate):
    point = candidates(surrogate)[:1]
    before, after = (
        Information(f, PARTICLES)(torch.tensor(point)) for f in (surrogate, surrogate.condition_on_pending(point))
    )
    assert after < 1e-2 * before


def test_its_gradient_is_right(surrogate):
    """In θ. Along an input the gain has a cusp at each of the field's conditions, where runs are made."""
    point, criterion = torch.tensor(candidates(surrogate)[:1]), Information(surrogate, PARTICLES)
    x, theta = point[:, :-2], point[:, -2:].clone().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda at: criterion(torch.cat([x, at], 1)), [theta], eps=1e-3, atol=1e-3, rtol=2e-2
    )
