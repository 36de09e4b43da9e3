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
from seqdesign.numerics.tensors import CHUNK, root
from seqdesign.observation.covariance import Noise
from seqdesign.observation.distribution import ErrorDistribution, Misfit
from seqdesign.observation.model import ObservationModel
from seqdesign.observation.noise.scales import IDENTITY
from seqdesign.sampling.smc import THOROUGH, proposal, temper

PARTICLES = 2000
# Below this effective share of the particles, a fold is sampled afresh: its weights' tail is too heavy to trust.
LEAST_SHARE = 0.5
PREDICTIONS = 20_000_000  # rows times particles; a long curve gets fewer particles, which its even weights allow
MOST_LINKED = 10_000  # rows that depend on each other, and so need a square matrix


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
    return _members(rows, fold, fold.max() + 1)


def cross_validate(
    posterior: Posterior, best: Optimum | None, folds: list[Index], level: float, rng: np.random.Generator
) -> CrossValidation:
    """With an optimum, each fold is optimised again and predicted from that one point."""
    target = posterior._target if best is None else best.target
    observations, linked = target.observations, _linked(target)
    if linked > MOST_LINKED:
        raise InputError(
            f"Cross-validation takes at most {MOST_LINKED:,} measurements whose errors depend on each other, and there "
            f"are {linked:,}. Calibrate to a part of them, and compare the rest with predict."
        )
    rows = sum(measured.count for measured in observations.field.outputs.values())
    size = min(PARTICLES * (300 / max(linked, 1)) ** 2, PREDICTIONS / rows)
    shared, estimates = (
        posterior._some(int(np.clip(size, 200, PARTICLES))),
        np.empty((len(folds), len(target.parameters.names))),
    )
    fold_of = _fold_of(observations, folds)
    # For each row: the mean and the sd of its prediction, and the probability of a value below the measurement.
    predicted = {name: np.empty((3, len(fold))) for name, fold in fold_of.items()}
    afresh = np.ones(len(folds), bool)
    if best is None:
        log_density, moments = _held_out(target, shared, folds, rng)
        weights = special.softmax(-log_density, axis=1)
        afresh = 1 / np.einsum("kp,kp->k", weights, weights) < LEAST_SHARE * len(shared)
        estimates[:] = _medians(observations.theta(shared), weights)
        for name, fold in fold_of.items():
            for own in np.array_split(np.arange(len(fold)), 1 + len(fold) * len(shared) // CHUNK):
                predicted[name][:, own] = _mixed(moments[name][:, :, own], weights[fold[own]].T)
    for k in np.flatnonzero(afresh):
        particles = _refitted(target.with_observations(observations.without(folds[k])), posterior, best, rng)
        moments = _held_out(posterior._target.with_observations(observations), particles, [folds[k]], rng)[1]
        weights = np.full((1, len(particles)), 1 / len(particles))
        estimates[k] = _medians(observations.theta(particles), weights)[0]
        for name, fold in fold_of.items():
            predicted[name][:, fold == k] = _mixed(moments[name][:, :, fold == k], weights.T)
    frames = [_scored(observations, name, fold, predicted[name], level) for name, fold in fold_of.items()]
    table = pd.concat(frames).sort_values("row", kind="stable", ignore_index=True)
    score = (-(((table["measured"] - table["mean"]) / table["sd"]) ** 2) - 2 * np.log(table["sd"])).mean()
    jackknife = pd.DataFrame(estimates, columns=list(observations.parameters.names)).rename_axis("fold")
    return CrossValidation(float(score), float(table["covered"].mean()), jackknife, table)


def _members(items: Index, fold: Index, size: int) -> list[Index]:
    """The items in each of so many folds, given each item's fold. One of fold −1 is in none."""
    order = np.argsort(fold, kind="stable")
    return np.split(items[order], np.searchsorted(fold[order], np.arange(size)))[1:]


def _fold_of(observations: ObservationModel, folds: list[Index]) -> dict[str, Index]:
    """For each output, the fold of each of its rows; or −1 for a row that is in none."""
    outputs = observations.field.outputs
    by_number = np.full(1 + max(measured.rows.number.max() for measured in outputs.values()), -1)
    by_number[np.concatenate(folds)] = np.repeat(np.arange(len(folds)), [len(fold) for fold in folds])
    return {name: by_number[measured.rows.number] for name, measured in outputs.items()}


def _medians(theta: Array, weights: Array) -> Array:
    """The weighted median (folds, p) of each column of θ (P, p), under each row of the weights (folds, P)."""
    medians = []
    for column in theta.T:
        order = np.argsort(column)
        medians.append(column[order][(weights[:, order].cumsum(1) >= 0.5).argmax(1)])
    return np.column_stack(medians)


def _mixed(moments: Array, weights: Array) -> Array:
    """From `_predicted`'s figures (3, P, n), those (3, n) of their mixture under weights (P, n or 1)."""
    means, sds, below = moments
    mean = (weights * means).sum(0)
    return np.array([mean, np.sqrt((weights * ((means - mean) ** 2 + sds**2)).sum(0)), (weights * below).sum(0)])


def _refitted(target: LogPosterior[Any], posterior: Posterior, best: Optimum | None, rng: np.random.Generator) -> Array:
    whole = posterior._target if best is None else best.target
    if best is not None:
        return whole.natural(optimum(target, best.point[None], best.width))[None]
    return whole.natural(temper(target, 1000, rng, THOROUGH, proposal(posterior._population.points, rng)).points)


def _held_out(
    target: LogPosterior[Any], particles: Array, folds: list[Index], rng: np.random.Generator
) -> tuple[Array, dict[str, Array]]:
    """Each fold's log density (folds, P) given the other rows, and each output's `_predicted` figures (3, P, rows)."""
    target = target.with_observations(target.observations.unpooled())
    outputs, done = target.observations.field.outputs, 0
    fold_of = _fold_of(target.observations, folds)
    members = {y: _members(np.arange(len(fold)), fold, len(folds)) for y, fold in fold_of.items()}
    moments: dict[str, Array] = {y: np.zeros((3, len(particles), m.count)) for y, m in outputs.items()}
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
            log_density[:, some] += np.transpose(
                [np.bincount(fold_of[name] + 1, one, len(folds) + 1)[1:] for one in densities]
            )
            moments[name][:, some] = _predicted(distribution, mean, misfit, error, variance + unsure, draws, rng)
    return log_density, moments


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


def _scored(observations: ObservationModel, output: str, fold: Index, predicted: Array, level: float) -> pd.DataFrame:
    """A row for each of an output's measurements. A censored one has no value to score."""
    rows, (mean, sd, below) = observations.field.outputs[output].rows, predicted
    if observations.errors[output].model.is_count:  # a count that was never drawn is rare, and not impossible
        sd = np.maximum(sd, PARTICLES**-0.5)
    columns = {"measured": rows.z, "mean": mean, "sd": sd, "covered": np.abs(below - 0.5) <= level / 2}
    return pd.DataFrame({"row": rows.number, "output": output, "fold": fold, **columns})[rows.side == 0]
