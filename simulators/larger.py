"""Curves of the size that modellers bring, with made-up measurements. Each formula also takes columns of θ."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

import seqdesign as sd
from seqdesign.numerics.arrays import Array
from seqdesign.sampling.smc import THOROUGH, renew, temper
from simulators.case import Case, made_up


@dataclass(frozen=True)
class Larger(Case):
    """With uniform priors. If the noise is `unknown`, a campaign infers it."""

    unknown: bool = False

    @property
    def box(self) -> Array:
        return np.array(list(self.parameters.values()), float).T

    def problem(self, curve: bool = False) -> sd.Problem:
        noise = None if self.unknown else self.noise
        return sd.Problem(
            self.parameters, field=self.field, inputs=self.inputs, outputs=["y"], noise=noise, curve=self.inputs
        )

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return rng.uniform(self.box[0], self.box[1], (n, len(self.parameters)))

    def residuals(self, theta: Array) -> Array:
        """(P, n), in the output's units."""
        at = {name: self.field[name].to_numpy() for name in self.inputs}
        return (
            self.formula(**at, **dict(zip(self.parameters, theta.T[..., None], strict=True)))
            - self.field["y"].to_numpy()
        )

    def exact(self, seed: int = 0) -> pd.DataFrame:
        target, rng = _Exact(self), np.random.default_rng(seed)
        population = renew(target, temper(target, 4000, rng, THOROUGH), 8000, rng, 0.02)
        return pd.DataFrame(population.points, columns=list(self.parameters))


@dataclass(frozen=True)
class _Exact:
    case: Larger

    def draw_prior(self, n: int, rng: np.random.Generator) -> Array:
        return self.case.draw(n, rng)

    def log_prior(self, u: Array) -> Array:
        return np.where(((u > self.case.box[0]) & (u < self.case.box[1])).all(1), 0.0, -np.inf)

    def log_likelihood(self, u: Array) -> Array:
        """Unknown noise is integrated out under 1 / σ; with so many measurements its prior hardly matters."""
        squares = (self.case.residuals(u) ** 2).sum(1) if len(u) else np.zeros(0)
        return -len(self.case.field) / 2 * np.log(squares) if self.case.unknown else -squares / (2 * self.case.noise**2)


def _intermediate(made: Array, lost: Array, then: Array, time: Array) -> Array:
    """B in A → B → C: A turns into B at the rate `made` out of `lost` in all, and B decays at the rate `then`."""
    gap = np.abs(lost - then) + 1e-300
    return made * np.exp(-np.minimum(lost, then) * time) * -np.expm1(-gap * time) / gap


def reactor(kelvin: Array, second: Array, **constants: Array) -> Array:
    """Thin ridges across the axes: a yield under three Arrhenius rates, each with log₁₀ A and E in kJ/mol."""
    k1, k2, k3 = (10 ** constants[f"a{i}"] * np.exp(-constants[f"e{i}"] / (8.314e-3 * kelvin)) for i in (1, 2, 3))
    return _intermediate(k1, k1 + k3, k2, second)


def dosing(
    site: Array, hour: Array, uptake: Array, spill: Array, clearance: Array, binding: Array, release: Array
) -> Array:
    """A plateau: a drug in the gut, the blood and a receptor, from log₁₀ of five rates that span ten decades."""
    gut = 10**uptake + 10**spill
    on, off = 10**binding, 10**release
    bound = on / (on + off) * -np.expm1(-(on + off) * hour)
    return np.where(
        site == 0, np.exp(-gut * hour), np.where(site == 1, _intermediate(10**uptake, gut, 10**clearance, hour), bound)
    )


def house(hour: Array, loss: Array, lag: Array, sun: Array, heater: Array, setpoint: Array) -> Array:
    """A long series: the temperature in a house under the weather, with a heater that saturates."""
    rng, steps = np.random.default_rng(7), int(hour.max()) + 1
    t = np.arange(steps)
    outside = 6 - 4 * np.cos(2 * np.pi * t / 24) + signal.lfilter([0.5], [1, -0.99], rng.normal(size=steps))
    light = np.maximum(-np.cos(2 * np.pi * t / 24), 0) * rng.random(steps // 24 + 1).repeat(24)[:steps]
    inside, wall, series = 0 * loss + 15.0, 0 * loss + 12.0, []
    for air, rays in zip(outside.tolist(), light.tolist(), strict=True):
        inside = inside + 0.3 * (wall - inside) + sun * rays + heater / (1 + np.exp(inside - setpoint))
        wall = wall + (inside - wall + loss * (air - wall)) / lag
        series.append(inside)
    return np.hstack(series)[..., hour.astype(int)]


def spectrum(shift: Array, **lines: Array) -> Array:
    """Twelve parameters: four overlapping Lorentzian lines, each with a height, a centre and a width."""
    return sum(
        (lines[f"height{i}"] / (1 + ((shift - lines[f"centre{i}"]) / lines[f"width{i}"]) ** 2) for i in range(4)),
        0 * shift,
    )


def rod(source: Array, place: Array, **layers: Array) -> Array:
    """Thirty parameters: temperatures along a rod with cold ends that is heated at one node, from each layer's log
    conductivity."""
    behind = np.cumsum(np.exp(-np.hstack(list(layers.values()))), -1) / len(layers)
    near, far = (behind[..., pick(source, place).astype(int)] for pick in (np.minimum, np.maximum))
    return near * (1 - far / behind[..., -1:])


def _crossed(**axes: Any) -> pd.DataFrame:
    return pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)


def _larger(
    formula: Callable[..., Any], truth: dict[str, tuple[float, tuple[float, float]]], noise: float, at: Any
) -> Larger:
    return Larger(**vars(made_up(formula, truth, noise, at, 25 * len(truth), curve=True)))


def _misfitting(case: Larger) -> Larger:
    """With errors that persist for a day, and a draught each evening that the formula lacks."""
    hour, rng = case.field["hour"].to_numpy(), np.random.default_rng(2)
    errors = signal.lfilter([0.15], [1, -0.96], rng.normal(size=len(hour))) - 0.8 * (hour % 24 > 19)
    return replace(case, field=case.field.assign(y=case.field["y"] + errors), unknown=True)


_LINES = [(1.0, 2.2, 0.5), (0.6, 3.9, 0.7), (1.4, 6.1, 0.4), (0.8, 7.6, 0.9)]
_LAYERS = 0.6 * np.sin(np.arange(30) / 3) + np.random.default_rng(4).uniform(-0.3, 0.3, 30)

CASES = {
    "ridge": _larger(
        reactor,
        {
            "a1": (7.4, (4, 11)),
            "e1": (92, (60, 130)),
            "a2": (9.1, (5, 12)),
            "e2": (116, (80, 150)),
            "a3": (4.6, (2, 9)),
            "e3": (68, (40, 110)),
        },
        0.005,
        _crossed(kelvin=np.arange(470, 551, 20), second=np.geomspace(10, 5000, 12)),
    ),
    "plateau": _larger(
        dosing,
        {
            name: (value, (-5, 5))
            for name, value in {
                "uptake": -0.2,
                "spill": -0.7,
                "clearance": -0.9,
                "binding": 0.1,
                "release": -0.3,
            }.items()
        },
        0.02,
        _crossed(site=np.arange(3), hour=np.geomspace(0.05, 48, 16)),
    ),
    "misfit": _misfitting(
        _larger(
            house,
            {
                "loss": (0.5, (0.05, 2)),
                "lag": (25, (5, 100)),
                "sun": (1.2, (0, 3)),
                "heater": (1.5, (0.2, 3)),
                "setpoint": (19, (15, 24)),
            },
            0.1,
            {"hour": np.arange(48, 1248)},
        )
    ),
    "spectrum": _larger(
        spectrum,
        {
            f"{name}{i}": (value, box)
            for i, line in enumerate(_LINES)
            for name, value, box in zip(
                ("height", "centre", "width"), line, ((0.1, 2), (1 + 2 * i, 3 + 2 * i), (0.2, 1.5)), strict=True
            )
        },
        0.03,
        {"shift": np.linspace(0, 10, 200)},
    ),
    "thirty": _larger(
        rod,
        {f"k{i}": (value, (-1.5, 1.5)) for i, value in enumerate(_LAYERS)},
        0.002,
        _crossed(source=np.arange(2, 29, 5), place=np.arange(29)),
    ),
}
