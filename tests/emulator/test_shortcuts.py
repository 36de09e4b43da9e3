"""Each fast path against the slow one that it stands for."""

import numpy as np
import pytest
import torch

import seqdesign as sd
from seqdesign.calibration.likelihood import fit_of
from seqdesign.calibration.prediction import Question, predictive
from seqdesign.calibration.source import Emulated
from seqdesign.design.information import Information
from seqdesign.emulator import reduction
from seqdesign.emulator.covariance import Dense, Reduced
from seqdesign.emulator.field import FieldEmulator
from seqdesign.emulator.kernel import FAMILIES, Kernel, stationary
from seqdesign.emulator.pullback import by_autograd, with_pullback
from seqdesign.numerics.tensors import tensor
from seqdesign.problem.runs import Runs
from seqdesign.problem.simulator import arguments_at, read_value


@pytest.mark.parametrize("bent", [True, False])
@pytest.mark.parametrize(
    "families", [("rbf", "rbf"), ("matern32", "matern52"), ("anova", "anova"), ("rough anova", "anova")]
)
def test_the_written_out_gradient_is_autograds(families, bent):
    rng = np.random.default_rng(0)
    settings = rng.normal(-0.7, 0.5, (3, 13 if families[1] == "anova" else 9)).clip(None, 0)
    kernel, u = Kernel(families, 1, tensor(settings), bent), tensor(rng.uniform(-0.2, 1.2, (15, 4)))
    slope = rng.normal(size=(3, 15, 15))
    (fast, pull), (slow, exact) = with_pullback(kernel, u, None), by_autograd(kernel, u, None)
    np.testing.assert_allclose(fast, slow, atol=1e-12)
    np.testing.assert_allclose(pull(slope + slope.mT), exact(slope + slope.mT), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_kernels_are_gpytorchs(family):
    a, b = (tensor(np.random.default_rng(n).normal(5, 2, (2, n, 3))) for n in (6, 9))
    found = Kernel((family, family), 0, torch.zeros(2, 7).double()).over_theta(a, b)
    np.testing.assert_allclose(found, stationary(family).forward(a, b), atol=1e-13)


def many_conditions(kind):
    def simulator(x, a, b, t=0.5):
        y = np.sin(3 * a * x + t) + b * x
        return np.exp(3 * y) if kind == "log" else y

    rng, x = np.random.default_rng(0), np.linspace(0, 1, 200)
    field = {"x": np.repeat(x[::70], 100), "t": np.tile(x[::2], 3)} if kind == "curve" else {"x": x}
    problem = sd.Problem(
        {"a": (0.5, 2), "b": (-1, 1)},
        field=field | {"y": rng.normal(simulator(**field, a=1.2, b=0.3), 0.1)},
        inputs=list(field),
        outputs=["y"],
        noise=None if kind == "unknown noise" else 0.1,
        curve=["t"] * (kind == "curve"),
    )
    points = np.hstack([rng.choice(problem.field.conditions, 30), problem.prior.draw(30, rng)])
    values = [read_value(problem, simulator(**arguments_at(problem, point))) for point in points]
    return FieldEmulator.fit(problem, Runs(points, np.array(values)), rng)


@pytest.mark.parametrize("kind", ["plain", "log", "unknown noise", "curve"])
def test_a_few_directions_give_what_all_the_conditions_do(kind, monkeypatch):
    reduced = many_conditions(kind)
    monkeypatch.setattr(reduction, "FEW", 10**6)
    problem, rng = reduced.problem, np.random.default_rng(1)
    dense = FieldEmulator(problem, reduced.emulator, reduced.runs)
    particles = np.column_stack([rng.normal([1.2, 0.3], 0.1, (6, 2)), np.linspace(0.05, 0.2, 6)])
    particles = particles[:, : len(problem.unknowns.names)]
    x = np.array([[0.33, 0.5], [0.8, 0.1]])[:, : len(problem.inputs)]
    question = Question("y", "reality", x, np.full(2, 0.1))
    candidates = tensor(np.hstack([problem.field.conditions[[0, 1, -1]], particles[:3, :2]]))[:, None]

    def figures(field, form):
        covariance = field.views["y"].belief(tensor(particles[:, :2])).covariance
        assert isinstance(covariance, form)
        fit, lenient = (fit_of(Emulated(field), particles, leniency) for leniency in (1, 3))
        found, gain = predictive(Emulated(field), particles, question), Information(field, particles)(candidates)
        return covariance.diagonal() / 0.1**2, fit.hidden, fit.squares, lenient.squares, found.means, found.sds, gain

    expected = figures(dense, Dense)
    monkeypatch.undo()
    for found, exact in zip(figures(reduced, Reduced), expected, strict=True):
        np.testing.assert_allclose(found, exact, rtol=0.02, atol=reduction.NEGLIGIBLE)
