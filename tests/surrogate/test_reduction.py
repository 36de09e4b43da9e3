"""A few directions among the conditions, against all of them."""

import numpy as np
import pytest

import seqdesign as sd
from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.calibration.prediction import predictive
from seqdesign.calibration.questions import Question
from seqdesign.design.information import Information
from seqdesign.numerics.tensors import tensor
from seqdesign.surrogate import reduction
from seqdesign.surrogate.covariance import Dense, Reduced
from seqdesign.surrogate.emulated import Emulated


def many_conditions(kind, emulate):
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
    points = np.hstack(
        [rng.choice(problem._observations.field.conditions, 30), problem._observations.parameters.draw(30, rng)]
    )
    return problem, emulate(problem, simulator, points)


@pytest.mark.parametrize("kind", ["plain", "log", "unknown noise", "curve"])
def test_a_few_directions_give_what_all_the_conditions_do(kind, monkeypatch, emulate):
    problem, reduced = many_conditions(kind, emulate)
    monkeypatch.setattr(reduction, "FEW", 10**6)
    rng = np.random.default_rng(1)
    dense = Emulated(reduced.everything, reduced.emulators)
    particles = np.column_stack([rng.normal([1.2, 0.3], 0.1, (6, 2)), np.linspace(0.05, 0.2, 6)])
    particles = particles[:, : len(problem._observations.unknowns.names)]
    x = np.array([[0.33, 0.5], [0.8, 0.1]])[:, : len(problem.inputs)]
    question = Question("y", "reality", x, np.full(2, 0.1))
    candidates = tensor(np.hstack([problem._observations.field.conditions[[0, 1, -1]], particles[:3, :2]]))[:, None]

    def figures(field, form):
        covariance = field.views["y"].moments(tensor(particles[:, :2]))[1]
        assert isinstance(covariance, form)
        target = LogPosterior(field, conditional=True)
        fit, hot = target.fit(particles, with_variance=True), LogPosterior(field, temperature=9.0).fit(particles)
        found, gain = predictive(target, particles, question), Information(field, particles)(candidates)
        return (
            covariance.diagonal() / 0.1**2,
            fit.emulator_information,
            fit.squares,
            fit.loglik_variance,
            hot.emulator_information,
            found.means,
            found.sds,
            gain,
        )

    expected = figures(dense, Dense)
    monkeypatch.undo()
    for found, exact in zip(figures(reduced, Reduced), expected, strict=True):
        np.testing.assert_allclose(found, exact, rtol=0.02, atol=reduction.NEGLIGIBLE)
