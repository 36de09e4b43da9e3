import functools
import os
import shutil

import numpy as np
import pytest

import seqdesign as sd
from seqdesign.calibration.posterior import Sampling
from seqdesign.emulator import selection
from seqdesign.numerics.threads import one_thread
from seqdesign.simulator.returned import read_value
from seqdesign.simulator.runs import Runs
from seqdesign.surrogate.emulated import Emulated


def wave(x, a, b):
    return np.sin(3 * a * x) + b * x


def growth(x, a, b):
    return np.exp(4 * a * x + np.sin(5 * x + a * b) / 2)


def two_outputs(x, load, a, b):
    return {"y": load * wave(x, a, b), "w": 100 * np.cos(a * load + x * b)}


def build(kind):
    """A small problem of each shape that the emulator treats differently, with its simulator."""
    rng, parameters = np.random.default_rng(0), {"a": (0.5, 2), "b": (-1, 1)}
    x = np.linspace(0.1, 1, 7)
    if kind == "conditions":
        x, load = np.append(x, x[:4]), np.repeat([1.0, 2.0], [7, 4])
        field = {"x": x, "load": load, **two_outputs(x, load, 1.2, 0.3)}
        field["w"][2] = np.nan
        noise = {"y": 0.05, "w": 4.0}
        problem = sd.Problem(
            parameters, field=field, inputs=["x", "load"], outputs=["y", "w"], noise=noise, curve=["x"]
        )
        return problem, two_outputs
    simulator = growth if kind.startswith("log") else wave
    field = {"x": x, "y": simulator(x, 1.2, 0.3) + 0.05 * rng.normal(size=7), "sd": np.linspace(0.04, 0.08, 7)}
    curve = ["x"] if kind.endswith("curve") else []
    return sd.Problem(parameters, field=field, inputs=["x"], outputs=["y"], noise="sd", curve=curve), simulator


@pytest.fixture(scope="session")
def emulate():
    """Fits the surrogate to runs at given points, or at so many draws from the prior."""

    def fitted(problem, simulator, points, seed=1):
        rng, interface = np.random.default_rng(seed), problem._interface
        if isinstance(points, int):
            conditions = interface.space.conditions
            theta = interface.space.parameters.draw(points, rng)
            points = np.hstack([conditions[np.arange(points) % len(conditions)], theta])
        values = [read_value(interface.experiment_at(at), simulator(**interface.arguments_at(at))) for at in points]
        with one_thread():
            return Emulated.fit(interface, problem._observations, Runs(points, np.array(values)), rng)

    return fitted


@pytest.fixture(scope="session", params=["point", "curve", "log point", "log curve", "conditions"])
def surrogate(request, emulate):
    """An emulator of few enough runs that its covariance matters."""
    problem, simulator = build(request.param)
    surrogate = emulate(problem, simulator, 9 if request.param.endswith("curve") else 16)
    if request.param.startswith("log"):
        assert surrogate.shared.responses["y"].basis.shift is not None
    return surrogate


@pytest.fixture(scope="session")
def dense():
    """The field vector's mean and covariance for one θ, cut out of the BoTorch model's joint posterior.

    With `extra` points, every value of runs there follows the field vector.
    """
    import torch

    def moments(surrogate, theta, extra=None):
        field, points = surrogate.observations.field, surrogate.space.at_every_condition(theta[None])
        m, size = len(points), len(field.positions)
        width = size * len(field.outputs)
        rows = np.concatenate(
            [out.condition * width + i * size + out.position for i, out in enumerate(field.outputs.values())]
        )
        if extra is not None:
            points, rows = np.vstack([points, extra]), np.append(rows, m * width + np.arange(len(extra) * width))
        posterior = surrogate.shared.emulator.model.posterior(torch.tensor(points), observation_noise=True)
        return posterior.mean.flatten().numpy()[rows], posterior.distribution.covariance_matrix.numpy()[
            np.ix_(rows, rows)
        ]

    return moments


@pytest.fixture
def line():
    """y = a + bx, whose posterior is Gaussian in closed form: the problem, simulator, mean and covariance."""
    x = np.linspace(0, 1, 6)
    z = 1 + 2 * x + 0.1 * np.random.default_rng(3).normal(size=6)
    design = np.column_stack([np.ones(6), x])
    covariance = np.linalg.inv(design.T @ design) * 0.1**2
    problem = sd.Problem(
        {"a": (-2, 4), "b": (-2, 6)}, field={"x": x, "y": z}, inputs=["x"], outputs=["y"], noise=0.1, curve=["x"]
    )
    return problem, lambda x, a, b: a + b * x, covariance @ design.T @ z / 0.1**2, covariance


@pytest.fixture
def one_kernel(monkeypatch):
    """Only the smoothest kernel is fitted. Choosing among them all takes most of a small campaign's time."""
    pairs = selection._pairs
    monkeypatch.setattr(selection, "_pairs", lambda training: pairs(training)[:1])


@pytest.fixture
def rough(monkeypatch, one_kernel):
    """Fewer draws and coarser pictures, for tests of what a campaign does, and not of how exact its posterior is."""
    monkeypatch.setattr("seqdesign.campaign.campaign.Sampling", functools.partial(Sampling, draws=600))
    monkeypatch.setattr("seqdesign.report.page.DPI", 30)
    monkeypatch.setattr("seqdesign.analysis.sensitivity.WORK", 1e7)


@pytest.fixture(scope="session")
def program():
    """The path of the first of these programs that is installed. Without one a test is skipped; in CI, it fails."""

    def find(*names):
        if found := next(filter(None, map(shutil.which, names)), None):
            return found
        return (pytest.fail if os.environ.get("SEQDESIGN_NO_SKIPS") else pytest.skip)(f"{names[0]} is not installed")

    return find
