import numpy as np
import pytest
import torch
from botorch.acquisition import AcquisitionFunction

from seqdesign.calibration.likelihood import fit_of
from seqdesign.calibration.source import Emulated
from seqdesign.design.information import Information

PARTICLES = np.array([[1.2, 0.3], [1.0, 0.1], [1.5, 0.6]])


def candidates(field):
    return field.problem.at_every_condition(np.array([[1.15, 0.25], [0.6, -0.8]]))[[0, -1]]


def test_the_gain_is_how_much_less_the_emulator_would_hide(field_emulator):
    """Conditioning on the candidate refactorises the runs' covariance, so it shares no formula with the gain."""
    points, criterion = candidates(field_emulator), Information(field_emulator, PARTICLES)
    assert isinstance(criterion, AcquisitionFunction)
    gain = criterion(torch.tensor(points)[:, None]).numpy()
    before = fit_of(Emulated(field_emulator), PARTICLES).hidden.mean()
    drop = [before - fit_of(Emulated(field_emulator.expecting(p[None])), PARTICLES).hidden.mean() for p in points]
    (response, *others) = field_emulator.emulator.responses.values()
    if not others and (response.basis.shift is None or response.process.y.shape[1] == 1):
        np.testing.assert_allclose(gain, drop, rtol=1e-3)
    else:  # The noise mixes the components, and their separate informations sum to less than the joint one.
        assert (gain <= np.array(drop) * 1.001).all()
        assert gain[0] > 0.25 * drop[0]


@pytest.mark.parametrize("field_emulator", ["point", "log point"], indirect=True)
def test_for_one_value_a_run_it_is_the_rank_one_formula(field_emulator, dense):
    point, noise, terms = candidates(field_emulator)[:1], field_emulator.problem.field.outputs["y"].variance, []
    for theta in PARTICLES:
        _, joint = dense(field_emulator, theta, point)
        k = joint[:-1, -1]
        terms.append(-np.log(1 - k @ np.linalg.solve(joint[:-1, :-1] + np.diag(noise), k) / joint[-1, -1]) / 2)
    assert Information(field_emulator, PARTICLES)(torch.tensor(point)).item() == pytest.approx(np.mean(terms), rel=1e-4)


def test_a_pending_run_takes_the_gain_away(field_emulator):
    point = candidates(field_emulator)[:1]
    before, after = (
        Information(f, PARTICLES)(torch.tensor(point)) for f in (field_emulator, field_emulator.expecting(point))
    )
    assert after < 1e-2 * before


def test_its_gradient_is_right(field_emulator):
    point = torch.tensor(candidates(field_emulator)[:1], requires_grad=True)
    assert torch.autograd.gradcheck(Information(field_emulator, PARTICLES), [point], eps=1e-5, atol=1e-3, rtol=1e-2)
