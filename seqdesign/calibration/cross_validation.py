"""Predicting each part of the measurements from the rest.

Under one particle the rows are independent, or jointly Gaussian, so one inverse gives every fold's prediction.
The posterior without a fold is the whole one reweighted, and is sampled afresh only where the
weights are too uneven for that.
"""

from __future__ import annotations

import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.calibration.method import Optimum
from seqdesign.calibration.optimum import optimum
from seqdesign.calibration.posterior import Posterior
from seqdesign.errors import InputError
from seqdesign.numerics.arrays import Array, Index, distinct_rows
from seqdesign.numerics.tensors import root
from seqdesign.observation.covariance import Noise
from seqdesign.observation.distribution import ErrorDistribution, Misfit
from seqdesign.observation.model import ObservationModel
from seqdesign.observation.noise.scales import IDENTITY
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
    below: Array  # the probability of a value below the measurement


def folds_of(observations: ObservationModel, folds: Any, rng: np.random.Generator) -> list[Index]:
    """The field table's row numbers in each fold."""
    outputs = observations.field.outputs.values()
    rows, first = np.unique(np.concatenate([m.rows.number for m in outputs]), return_index=True)
    places = np.vstack([m.places for m in outputs])[first].astype(float)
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
    return [rows[fold == k] for k in range(fold.max() + 1)]


def cross_validate(
    posterior: Posterior, best: Optimum | None, folds: list[Index], level: float, rng: np.random.Generator
) -> CrossValidation:
    """With an optimum, each fold is optimised again and predicted from that one point."""
    target = posterior._target if best is None else best.target
    observations, shared = (
        target.observations,
        posterior._some(int(np.clip(PARTICLES * (300 / max(_linked(target), 1)) ** 2, 200, PARTICLES))),
    )
    reweighted = _held_out(target, shared, folds, rng) if best is None else []
    estimates, frames = [], []
    for k, fold in enumerate(folds):
        if best is None:
            (log_density, held), particles = reweighted[k], shared
            weights = special.softmax(-log_density)
        if best is not None or 1 / (weights @ weights) < LEAST_SHARE * len(shared):
            particles = _refitted(target.with_observations(observations.without(fold)), posterior, best, rng)
            held = _held_out(posterior._target.with_observations(observations), particles, [fold], rng)[0][1]
            weights = np.full(len(particles), 1 / len(particles))
        theta = observations.theta(particles)
        estimates.append(np.quantile(theta, 0.5, axis=0, weights=weights, method="inverted_cdf"))
        frames += [_scored(observations, name, k, part, weights, level) for name, part in held.items()]
    table = pd.concat(frames).sort_values("row", kind="stable", ignore_index=True)
    score = (-(((table["measured"] - table["mean"]) / table["sd"]) ** 2) - 2 * np.log(table["sd"])).mean()
    jackknife = pd.DataFrame(estimates, columns=list(observations.parameters.names)).rename_axis("fold")
    return CrossValidation(float(score), float(table["covered"].mean()), jackknife, table)


def _refitted(target: LogPosterior[Any], posterior: Posterior, best: Optimum | None, rng: np.random.Generator) -> Array:
    whole = posterior._target if best is None else best.target
    if best is not None:
        return whole.natural(optimum(target, best.point[None], best.width))[None]
    return whole.natural(temper(target, 1000, rng, THOROUGH, proposal(posterior._population.points, rng)).points)


def _held_out(
    target: LogPosterior[Any], particles: Array, folds: list[Index], rng: np.random.Generator
) -> list[tuple[Array, dict[str, _Held]]]:
    """For each fold, its log density (P,) given the other rows, and its predictions."""
    target = target.with_observations(target.observations.unpooled())
    outputs, done = target.observations.field.outputs, 0
    members = {y: [np.flatnonzero(np.isin(m.rows.number, fold)) for fold in folds] for y, m in outputs.items()}
    moments = {y: np.zeros((3, len(particles), m.count)) for y, m in outputs.items()}
    log_density, draws = np.zeros((len(folds), len(particles))), max(4, PARTICLES // len(particles))
    for forecast in target.forecasts(
        particles, extra=max(8 * _linked(target) ** 2, draws * max(m.count for m in outputs.values()))
    ):
        some = slice(done, done := done + len(forecast.particles))
        for name, (mean, covariance) in forecast.outputs.items():
            distribution = forecast.errors[name]
            misfit = distribution.compare(mean)
            noise, unsure = misfit.noise, torch.zeros_like(mean)
            if covariance is not None and target.conditional:
                noise = Noise(0 * unsure, noise.added_to(covariance.scaled(misfit.slope).matrix()))
            elif covariance is not None:
                unsure = covariance.scaled(misfit.slope).diagonal()
            error, variance, terms = _given_the_rest(noise, misfit.residual, members[name])
            densities = (terms if misfit.sites is None else terms + misfit.sites).numpy()
            log_density[:, some] += [densities[:, held].sum(1) for held in members[name]]
            moments[name][:, some] = _predicted(distribution, mean, misfit, error, variance + unsure, draws, rng)
    return [
        (log_density[k], {y: _Held(held[k], *moments[y][:, :, held[k]]) for y, held in members.items() if len(held[k])})
        for k in range(len(folds))
    ]


def _linked(target: LogPosterior[Any]) -> int:
    """The most rows of one output that depend on each other."""
    observations = target.observations
    return max(
        observations.field.outputs[y].count
        * bool(target.conditional or e.sd or e.correlated or e.model.covariance is not None)
        for y, e in observations.errors.items()
    )


def _given_the_rest(noise: Noise, residual: Tensor, folds: list[Index]) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's error of prediction from the other folds, its variance, and its part of its fold's log density."""
    if noise.independent:
        return residual, noise.variance, -(residual.square() / noise.variance + noise.variance.log()) / 2
    white = noise.whiten(torch.eye(residual.shape[1], dtype=torch.float64)[None])
    pull, found = noise.solve(residual), residual.new_ones(3, *residual.shape)
    for size in {len(fold) for fold in folds} - {0}:
        held = torch.from_numpy(np.array([fold for fold in folds if len(fold) == size]))
        columns = white[:, :, held].transpose(1, 2)
        cholesky = root(columns.mT @ columns)
        given = torch.cholesky_inverse(cholesky)
        error = (given @ pull[:, held, None])[..., 0]
        found[0][:, held], found[1][:, held] = error, given.diagonal(dim1=2, dim2=3)
        found[2][:, held] = cholesky.diagonal(dim1=2, dim2=3).log() - error * pull[:, held] / 2
    return found[0], found[1], found[2]


def _predicted(
    distribution: ErrorDistribution,
    mean: Tensor,
    misfit: Misfit,
    error: Tensor,
    variance: Tensor,
    draws: int,
    rng: np.random.Generator,
) -> Array:
    """The mean and sd of each row's prediction, and its probability of falling below the measurement: (3, P, n)."""
    errors, rows = distribution.spec, distribution.measured.rows
    if errors.gaussian and errors.scale is IDENTITY:
        sd = variance.sqrt().expand_as(error).numpy()
        return np.array([rows.z - error.numpy(), sd, special.ndtr(error.numpy() / sd)])
    normals = rng.standard_normal((draws, *error.shape))
    if errors.gaussian:
        z = errors.scale.inverse(rows.value - error.numpy() + variance.sqrt().numpy() * normals)
    else:
        link, y = errors.model.link if errors.sd else IDENTITY, distribution.inside(distribution.reading(mean.numpy()))
        sd = (variance - misfit.noise.variance).clamp_min(0).sqrt().numpy()
        y = link.inverse(link.forward(y) + (misfit.residual - error).numpy() + sd * normals)
        z = errors.model.sample(distribution.inside(y), rng, **distribution.noise_settings)
    return np.array([z.mean(0), z.std(0), ((z < rows.z) + (z == rows.z) / 2).mean(0)])


def _scored(
    observations: ObservationModel, output: str, fold: int, held: _Held, weights: Array, level: float
) -> pd.DataFrame:
    """A censored measurement has no value to score."""
    rows = observations.field.outputs[output].rows
    z, mean = rows.z[held.rows], weights @ held.means
    sd = np.sqrt(weights @ ((held.means - mean) ** 2 + held.sds**2))
    if observations.errors[output].model.is_count:  # a count that was never drawn is rare, and not impossible
        sd = np.maximum(sd, PARTICLES**-0.5)
    columns = {"measured": z, "mean": mean, "sd": sd, "covered": np.abs(weights @ held.below - 0.5) <= level / 2}
    return pd.DataFrame({"row": rows.number[held.rows], "output": output, "fold": fold, **columns})[
        rows.side[held.rows] == 0
    ]
