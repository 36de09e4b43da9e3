"""Simulators that have coarser versions. Each takes its fidelity as an argument, and is biased at the coarse ones."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

import seqdesign as sd
from seqdesign.numerics.arrays import Array


def wall(t: Array, cells: int, inner: float, outer: float, loss: float, hot: float) -> Array:
    """The heat equation in a wall of two layers, heated on one side and cooled on the other: the temperature there.

    Finite volumes, whose outermost cell stands for the surface; so the error falls as the cell's width. Exact in time.
    """
    conductivity = np.where(np.arange(cells) < cells // 2, inner, outer)
    between = 2 * cells**2 / (1 / conductivity[1:] + 1 / conductivity[:-1])
    diagonal = np.r_[between, loss * cells] + np.r_[inner * cells**2, between]
    rates, modes = linalg.eigh_tridiagonal(diagonal, -between)
    weights = modes[-1] * modes[0] * inner * cells**2 / rates
    return hot * -np.expm1(-np.outer(t, rates)) @ weights


def outbreak(day: Array, steps: int, contact: float, recovery: float, first: float) -> Array:
    """An SIR epidemic by Euler's method, with so many steps a day."""
    well, ill, path = 1 - first, first, [first]
    for _ in range(int(day.max()) * steps):
        caught = contact * well * ill / steps
        well, ill = well - caught, ill + caught - recovery * ill / steps
        path.append(ill)
    return 1000 * np.array(path)[(day * steps).astype(int)]


def grazing(
    year: Array, steps: int, growth: float, eaten: float, death: float, gain: float, prey: float, grazers: float
) -> Array:
    """Lotka and Volterra's equations by Euler's method, which spirals outward: the prey, and then the grazers."""
    path = [(prey, grazers)]
    for _ in range(8 * steps):
        prey, grazers = prey * (1 + (growth - eaten * grazers) / steps), grazers * (1 + (gain * prey - death) / steps)
        path.append((prey, grazers))
    return np.array(path)[(year % 10 * steps).astype(int), (year // 10).astype(int)]


def seepage(x: Array, cells: int, leak: float, **waves: float) -> Array:
    """The steady head in a leaky aquifer between two rivers, whose log conductivity is a sum of waves."""
    faces = (np.arange(cells) + 0.5) / cells
    between = cells**2 * np.exp(sum(size * np.cos(k * np.pi * faces) for k, size in enumerate(waves.values())))
    bands = np.array([np.r_[0, -between[1:-1]], between[1:] + between[:-1] + leak])
    head = linalg.solveh_banded(bands, np.r_[between[0], np.zeros(cells - 2)] + 10)
    return np.interp(x, np.linspace(0, 1, cells + 1), np.r_[1, head, 0])


def reactor(flow: float, tanks: int, rate: float, order: float) -> float:
    """What is left of a reactant after a tube, taken as so many stirred tanks in a row, at one flow."""
    left = 1.0
    for _ in range(tanks):
        left /= 1 + rate * left ** (order - 1) / (flow * tanks)
    return left


def plume(x: Array, cells: int, speed: float, spreading: float, decay: float, mass: float, at: float) -> Array:
    """A spill in a river after a unit of time, by upwind differences, whose own diffusion is the bias."""
    width, waves = 4 / cells, 2 * np.pi * np.fft.rfftfreq(cells)
    growth = -speed * -np.expm1(-1j * waves) / width - 4 * spreading * np.sin(waves / 2) ** 2 / width**2
    grid = np.arange(cells) * width
    start = mass * np.exp(-(((grid - at) / 0.25) ** 2)) + 0.5 * np.exp(-(((grid - 0.5) / 0.2) ** 2) - decay)
    return np.interp(x, grid, np.fft.irfft(np.fft.rfft(start) * np.exp(growth), cells))


@dataclass(frozen=True)
class Levelled:
    simulator: Callable[..., Any]
    truth: Mapping[str, tuple[float, Any]]  # each parameter's value, and its prior
    fidelity: sd.Fidelity
    at: Mapping[str, Any]
    noise: float
    curve: bool = True

    def values(self, level: Any, **theta: float) -> Array:
        (x, points), run = next(iter(self.at.items())), partial(self.simulator, **{self.fidelity.name: level}, **theta)
        return run(**{x: np.array(points)}) if self.curve else np.array([run(**{x: one}) for one in points])

    def problem(self, levels: bool = True) -> sd.Problem:
        """Without `levels`, the last is a fixed parameter."""
        last, field = self.fidelity.levels[-1], pd.DataFrame(self.at)
        clean = self.values(last, **{name: value for name, (value, _) in self.truth.items()})
        return sd.Problem(
            {name: prior for name, (_, prior) in self.truth.items()} | ({} if levels else {self.fidelity.name: last}),
            field=field.assign(y=np.random.default_rng(1).normal(clean, self.noise)),
            inputs=list(self.at),
            outputs=["y"],
            noise=self.noise,
            curve=list(self.at) * self.curve,
            fidelity=self.fidelity if levels else None,
        )


def unrelated(day: Array, steps: int, contact: float, recovery: float, first: float) -> Array:
    if steps > 4:
        return outbreak(day, steps, contact, recovery, first)
    return 150 + 100 * np.sin(day / 2 + 9 * recovery) * np.cos(3 * contact + 300 * first)


def misleading(day: Array, steps: int, contact: float, recovery: float, first: float) -> Array:
    """Its coarse level fits the measurements exactly, but somewhere else."""
    return outbreak(day, 64, *((contact, recovery, first) if steps > 4 else (0.75 * contact, 1.3 * recovery, first)))


EPIDEMIC = {"contact": (1.6, (1, 3)), "recovery": (0.45, (0.2, 0.8)), "first": (0.003, (0.0005, 0.01))}
DAYS, STEPS = {"day": np.arange(1.0, 15)}, sd.Fidelity("steps", [4, 64], costs=[1, 16])
CASES = {
    "wall": Levelled(
        wall,
        {"inner": (1.2, (0.8, 3)), "outer": (0.3, (0.1, 0.7)), "loss": (0.8, (0.2, 2)), "hot": (100, (80, 120))},
        sd.Fidelity("cells", [8, 24, 72], costs=[1, 9, 81]),
        {"t": np.linspace(0.1, 3, 30)},
        0.15,
    ),
    "outbreak": Levelled(outbreak, EPIDEMIC, STEPS, DAYS, 4.0),
    "reactor": Levelled(
        reactor,
        {"rate": (2.0, (0.5, 5)), "order": (1.4, (1, 2.5))},
        sd.Fidelity("tanks", [4, 64], costs=[1, 16]),
        {"flow": np.geomspace(0.4, 5, 8)},
        0.003,
        curve=False,
    ),
    "grazing": Levelled(
        grazing,
        {
            "growth": (0.8, (0.5, 1.1)),
            "eaten": (0.04, (0.02, 0.06)),
            "death": (0.7, (0.5, 1)),
            "gain": (0.025, (0.015, 0.04)),
            "prey": (35, (25, 50)),
            "grazers": (8, (5, 14)),
        },
        sd.Fidelity("steps", [8, 128], costs=[1, 16]),
        {"year": np.r_[0:8.5:0.5, 10:18.5:0.5]},
        0.4,
    ),
    "seepage": Levelled(
        seepage,
        {"leak": (2.0, (0.5, 4))} | {f"a{k}": (a, (-1, 1)) for k, a in enumerate([0.2, -0.5, 0.4, 0.3, -0.35, 0.15])},
        sd.Fidelity("cells", [8, 160], costs=[1, 20]),
        {"x": np.linspace(0.02, 0.98, 33)},
        0.002,
    ),
    "unrelated": Levelled(unrelated, EPIDEMIC, STEPS, DAYS, 4.0),
    "misleading": Levelled(misleading, EPIDEMIC, STEPS, DAYS, 4.0),
    "plume": Levelled(
        plume,
        {
            "speed": (1.1, (0.7, 1.5)),
            "spreading": (0.02, (0.005, 0.06)),
            "decay": (0.3, (0, 1)),
            "mass": (1.2, (0.5, 2)),
            "at": (1.5, (1.2, 1.8)),
        },
        sd.Fidelity("cells", [128, 1024], costs=[1, 8]),
        {"x": np.linspace(1, 3.4, 40)},
        0.004,
    ),
}
