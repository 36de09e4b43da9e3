"""Predicting each part of the measurements from the rest.

Under one particle the rows are jointly Gaussian, so one inverse gives every fold's prediction. The posterior without
a fold is the whole one reweighted, and is sampled afresh only where the weights are too uneven for that.
"""

from __future__ import annotations

import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import special

from seqdesign.calibration.likelihood import UnitPosterior
from seqdesign.calibration.method import Optimum
from seqdesign.calibration.optimum import optimum
from seqdesign.calibration.posterior import Posterior
from seqdesign.calibration.source import Source
from seqdesign.emulator.field.noise import Noise, bias, noise_ratio
from seqdesign.errors import InputError
from seqdesign.numerics.arrays import Array, Index
from seqdesign.numerics.tensors import half_log_det, root, tensor
from seqdesign.problem.field import distinct_rows
from seqdesign.problem.problem import Problem
from seqdesign.sampling.smc import THOROUGH, proposal, temper

PARTICLES = 2000
# Below this effective share of the particles, a fold is sampled afresh: its weights' tail is too heavy to trust.
LEAST_SHARE = 0.5


@dataclass(frozen=True)
class CrossValidation:
    """How well measurements were predicted without themselves.

    Attributes:
        score: The mean of −(z − mean)² / sd² − log sd², a proper score (Gneiting and Raftery 2007). Higher is better.
        coverage: The share of the measurements inside their intervals.
        estimates: The parameters' estimates with each fold left out: the jackknife.
        predictions: A row for each measurement, with its fold, its prediction and whether it was covered.
    """

    score: float
    coverage: float
    estimates: pd.DataFrame = field(repr=False)
    predictions: pd.DataFrame = field(repr=False)


@dataclass(frozen=True)
class _Held:
    """Some of one output's rows, given the rest, under P particles."""

    rows: Index  # places in its `Measurements.rows`
    means: Array  # (P, rows)
    sds: Array


def folds_of(problem: Problem, folds: Any, rng: np.random.Generator) -> list[Index]:
    """The field table's row numbers in each fold."""
    outputs = problem.field.outputs.values()
    places = np.zeros((max(m.rows.number.max() for m in outputs) + 1, 2))
    for m in outputs:
        places[m.rows.number] = np.column_stack([m.condition, m.position])[m.rows.setting]
    if isinstance(folds, numbers.Integral) and 2 <= int(folds) <= len(places):
        fold = rng.permutation(len(places)) % int(folds)
    elif isinstance(folds, str) and folds in ("row", "setting", "condition"):
        fold = np.arange(len(places)) if folds == "row" else distinct_rows(places[:, : 1 + (folds == "setting")])[1]
    else:
        raise InputError(
            f'folds is {folds!r}; give "row", "setting", "condition", or a number from 2 to {len(places)}.'
        )
    if fold.max() == 0:
        raise InputError(
            f"The measurements have only one {folds}, so leaving it out leaves nothing to predict it from."
        )
    return [np.flatnonzero(fold == k) for k in range(fold.max() + 1)]


def cross_validate(
    posterior: Posterior, best: Optimum | None, folds: list[Index], level: float, rng: np.random.Generator
) -> CrossValidation:
    """With an optimum, each fold is optimised again and predicted from that one point."""
    source = posterior._target.source if best is None else best.source
    problem, shared = source.problem, posterior._some(PARTICLES)
    reweighted = _held_out(source, shared, folds) if best is None else []
    estimates, frames = [], []
    for k, fold in enumerate(folds):
        if best is None:
            (log_density, held), particles = reweighted[k], shared
            weights = special.softmax(-log_density)
        if best is not None or 1 / (weights @ weights) < LEAST_SHARE * len(shared):
            particles = _refitted(source.posed(problem.without(fold)), posterior, best, rng)
            held = _held_out(posterior._target.source.posed(problem), particles, [fold])[0][1]
            weights = np.full(len(particles), 1 / len(particles))
        theta = problem.parameters_of(particles)
        estimates.append(np.quantile(theta, 0.5, axis=0, weights=weights, method="inverted_cdf"))
        frames += [_scored(problem, name, k, part, weights, level) for name, part in held.items()]
    table = pd.concat(frames).sort_values("row", kind="stable", ignore_index=True)
    score = (-(((table["measured"] - table["mean"]) / table["sd"]) ** 2) - 2 * np.log(table["sd"])).mean()
    jackknife = pd.DataFrame(estimates, columns=list(problem.parameters)).rename_axis("fold")
    return CrossValidation(float(score), float(table["covered"].mean()), jackknife, table)


def _refitted(source: Source, posterior: Posterior, best: Optimum | None, rng: np.random.Generator) -> Array:
    whole = UnitPosterior(posterior._target.source if best is None else best.source)
    if best is not None:
        return whole.natural(optimum(source, best.point[None], best.width))[None]
    return whole.natural(
        temper(UnitPosterior(source), 1000, rng, THOROUGH, proposal(posterior._population.points, rng)).points
    )


def _held_out(source: Source, particles: Array, folds: list[Index]) -> list[tuple[Array, dict[str, _Held]]]:
    """For each fold, its log density (P,) given the other rows, and its predictions."""
    problem, outputs = source.problem, source.problem.field.outputs
    members = {y: [np.flatnonzero(np.isin(m.rows.number, fold)) for fold in folds] for y, m in outputs.items()}
    moments = {y: np.zeros((2, len(particles), m.count)) for y, m in outputs.items()}
    log_density, done = np.zeros((len(folds), len(particles))), 0
    for forecast in source.forecasts(particles, extra=2 * max(m.count for m in outputs.values()) ** 2):
        some = slice(done, done := done + len(forecast.particles))
        for name, (mean, covariance) in forecast.outputs.items():
            rows, ratio = outputs[name].rows, noise_ratio(problem, name, forecast.particles)
            shared, prior = mean.new_zeros(1, mean.shape[1], mean.shape[1]), bias(problem, name, forecast.particles)
            shared = shared + (0 if covariance is None else covariance.matrix()) + (0 if prior is None else prior)
            noise = Noise(tensor(ratio[:, None] * rows.sigma) ** 2, shared[:, rows.setting[:, None], rows.setting])
            white = noise.whiten(torch.eye(len(rows.z), dtype=torch.float64)[None])
            precision = (white.mT @ white).expand(len(mean), -1, -1)
            pull = precision @ (tensor(rows.z) - mean[:, rows.setting])[..., None]
            for k, held in enumerate(members[name]):
                if len(held):
                    cholesky = root(precision[:, held[:, None], held])
                    given = torch.cholesky_inverse(cholesky)
                    error = given @ pull[:, held]
                    log_density[k, some] += (half_log_det(cholesky) - (error * pull[:, held]).sum((1, 2)) / 2).numpy()
                    moments[name][0, some][:, held] = rows.z[held] - error[..., 0].numpy()
                    moments[name][1, some][:, held] = given.diagonal(dim1=1, dim2=2).sqrt().numpy()
    return [
        (log_density[k], {y: _Held(held[k], *moments[y][:, :, held[k]]) for y, held in members.items() if len(held[k])})
        for k in range(len(folds))
    ]


def _scored(problem: Problem, output: str, fold: int, held: _Held, weights: Array, level: float) -> pd.DataFrame:
    rows = problem.field.outputs[output].rows
    z, mean = rows.z[held.rows], weights @ held.means
    sd = np.sqrt(weights @ ((held.means - mean) ** 2 + held.sds**2))
    covered = np.abs(weights @ special.ndtr((z - held.means) / held.sds) - 0.5) <= level / 2
    columns = {"measured": z, "mean": mean, "sd": sd, "covered": covered}
    return pd.DataFrame({"row": rows.number[held.rows], "output": output, "fold": fold, **columns})
