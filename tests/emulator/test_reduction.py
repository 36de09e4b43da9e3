"""A few directions among the conditions, against all of them."""

import numpy as np
import pytest

import seqdesign as sd
from seqdesign.calibration.likelihood import fit_of
from seqdesign.calibration.prediction import predictive
from seqdesign.calibration.questions import Question
from seqdesign.design.information import Information
from seqdesign.numerics.tensors import tensor
from seqdesign.simulator.returned import read_value
from seqdesign.simulator.runs import Runs
from seqdesign.simulator.signature import arguments_at
from seqdesign.surrogate import reduction
from seqdesign.surrogate.covariance import Dense, Reduced
from seqdesign.surrogate.emulated import FieldEmulator
from seqdesign.surrogate.groups import FieldRuns
from seqdesign.surrogate.surrogate import Emulated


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
    return FieldEmulator.fit(FieldRuns(problem, Runs(points, np.array(values))), rng)


@pytest.mark.parametrize("kind", ["plain", "log", "unknown noise", "curve"])
def test_a_few_directions_give_what_all_the_conditions_do(kind, monkeypatch):
    reduced = many_conditions(kind)
    monkeypatch.setattr(reduction, "FEW", 10**6)
    problem, rng = reduced.problem, np.random.default_rng(1)
    dense = FieldEmulator(problem, reduced.emulator, reduced.fitted_to)
    particles = np.column_stack([rng.normal([1.2, 0.3], 0.1, (6, 2)), np.linspace(0.05, 0.2, 6)])
    particles = particles[:, : len(problem.unknowns.names)]
    x = np.array([[0.33, 0.5], [0.8, 0.1]])[:, : len(problem.inputs)]
    question = Question("y", "reality", x, np.full(2, 0.1))
    candidates = tensor(np.hstack([problem.field.conditions[[0, 1, -1]], particles[:3, :2]]))[:, None]

    def figures(field, form):
        covariance = field.views["y"].moments(tensor(particles[:, :2])).covariance
        assert isinstance(covariance, form)
        source = Emulated(field, conditional=True)
        fit, hot = fit_of(source, particles, with_error=True), fit_of(Emulated(field, temperature=9.0), particles)
        found, gain = predictive(source, particles, question), Information(field, particles)(candidates)
        return (
            covariance.diagonal() / 0.1**2,
            fit.hidden,
            fit.squares,
            fit.error,
            hot.hidden,
            found.means,
            found.sds,
            gain,
        )

    expected = figures(dense, Dense)
    monkeypatch.undo()
    for found, exact in zip(figures(reduced, Reduced), expected, strict=True):
        np.testing.assert_allclose(found, exact, rtol=0.02, atol=reduction.NEGLIGIBLE)
