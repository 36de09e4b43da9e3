"""Trackers: each is shown a batch, and adds columns to its row of the history."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import stats

from seqdesign.analysis.divergence import Density
from seqdesign.calibration.calibration import Calibration
from seqdesign.design.policy import FAR
from seqdesign.emulator.emulator import Emulator
from seqdesign.errors import InputError
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.edges import freed
from seqdesign.numerics.streams import stream
from seqdesign.problem.problem import Problem
from seqdesign.sampling.smc import renew
from seqdesign.simulator.runs import Runs
from seqdesign.surrogate.surprise import surprise
from seqdesign.tables.table import Table, TableLike

# A batch that the emulator missed by less than this share of the noise did no harm, however sure it was.
HARMLESS = 0.2


@dataclass(frozen=True)
class Batch:
    """The campaign just after a batch.

    Attributes:
        runs: The batch's own runs, as in ``Result.runs``.
    """

    runs: pd.DataFrame
    _new: Runs
    _state: Any  # a CalibrationState, or without field data an EmulationState
    _previous: Any  # the same, or None

    @property
    def problem(self) -> Problem:
        return self._state.field.problem

    @property
    def emulator(self) -> Emulator:
        """The emulator of every run so far. A curve is emulated where it was measured."""
        return self._state.field.emulator

    @property
    def draws(self) -> pd.DataFrame:
        """A few hundred draws from the posterior under that emulator; without field data, from the prior."""
        return pd.DataFrame(self._state.draws, columns=list(self.problem.parameters))


class Tracker(Protocol):
    def __call__(self, batch: Batch, /) -> Mapping[str, Any]:
        """Column name → its value after this batch."""


def calibration(batch: Batch) -> dict[str, Any]:
    row: dict[str, Any] = {}
    for name, draws in zip(batch.problem.unknowns.names, batch._state.particles.T, strict=True):
        lower, median, upper = np.quantile(draws, [0.05, 0.5, 0.95])
        row |= {f"{name}_median": median, f"{name}_sd": draws.std(), f"{name}_lower": lower, f"{name}_upper": upper}
    return row


def validation(batch: Batch) -> dict[str, Any]:
    """The batch against the emulator that had not seen it."""
    errors: Array
    if batch._previous is None:
        errors, distance, largest, as_predicted = np.empty(0), np.nan, np.nan, False
    else:
        field, new = batch._previous.field, batch._new
        found = surprise(field.emulator, new.points, field.at_field(new.values))
        errors, distance = found.standardised.ravel(), found.mahalanobis
        largest = np.abs(errors).max()
        ratios = batch._previous.noise_ratios
        harmless = all(size <= HARMLESS * max(1.0, ratios[name]) for name, size in found.missed_by.items())
        # The emulator's variances rest on fitted hyperparameters, so the χ² limit is doubled.
        as_predicted = distance <= 2 * stats.chi2.isf(0.01, len(errors)) or harmless
    return {
        "standardised_errors": errors,
        "largest_error": largest,
        "mahalanobis": distance,
        "mahalanobis_expected": len(errors) or np.nan,
        "as_predicted": bool(as_predicted),
    }


def change(batch: Batch) -> dict[str, Any]:
    """The mean of the two KL divergences between this posterior and the last.

    Their sum is E_new[δ] − E_old[δ] with δ the difference of log likelihoods, so the evidences cancel, and the estimate
    has little noise when the change is small.
    """
    if batch._previous is None:
        return {"change": np.nan}
    total = 0.0
    for one, other in (batch._state, batch._previous), (batch._previous, batch._state):
        some = one.population[: 64 if one.field.costly else 200]
        total += float(np.mean(some.log_likelihood - other.target.log_likelihood(some.points)))
    return {"change": float(np.maximum(0.0, total / 2))}  # NaN stays NaN, and so never counts as no change


def emulator_doubt(batch: Batch) -> dict[str, Any]:
    state = batch._state
    return {
        "hidden": float(state.sample.fit.hidden.mean()),
        "doubt": state.doubt,
        "likelihood_error": state.sample.error,
        "batch_runs": len(batch._new),
    }


def checks(batch: Batch) -> dict[str, Any]:
    """With fidelities: how many of the batch's runs tried the last level where the posterior lies."""
    problem, points, draws = batch.problem, batch._new.points, batch._state.draws
    # By each parameter's own sd, since a curved ridge's fringe is far off by any other measure.
    near = (np.abs(problem.theta(points) - draws.mean(0)) <= FAR * draws.std(0)).all(1)
    return {"last_level_checks": int((problem.at_last_level(points) & near).sum())}


def accuracy(batch: Batch) -> dict[str, Any]:
    """Without field data: the worst output's error as the emulator predicts it, and how the batch bore that out."""
    return {
        "predicted_error": max(batch._state.errors.values()),
        "error_ratio": np.nan if batch._previous is None else batch._previous.error_ratio(batch._new),
        "batch_runs": len(batch._new),
    }


def reference_draws(problem: Problem, reference: Calibration | TableLike) -> Array:
    """(N, p), in the order of the problem's parameters."""
    if isinstance(reference, Calibration):
        reference = pd.DataFrame(reference.posterior._draws, columns=list(reference.problem.parameters))
    return Table.of(reference, "reference").matrix(problem.parameters)


class Divergence:
    """KL(emulated ‖ reference) and its reverse; NaN without a reference."""

    DRAWS = 2000

    def __init__(self, problem: Problem, reference: Calibration | TableLike | None, seed: int) -> None:
        self._prior, self._reference = problem.prior, None
        if reference is None:
            return
        rng = stream(seed, "reference")
        draws = rng.permutation(reference_draws(problem, reference))[: 5 * self.DRAWS]
        have, need = min(len(np.unique(column)) for column in draws.T), 20 * (len(problem.parameters) + 1)
        if have < need:
            raise InputError(f"The reference has {have} distinct draws; it takes {need}, and better some thousands.")
        self._within = (draws > self._prior.low).all(0) & (draws < self._prior.high).all(0)
        self._reference = Density.of(self._unbounded(draws), rng)

    def __call__(self, batch: Batch) -> dict[str, Any]:
        if self._reference is None:
            return {"kl_to_reference": np.nan, "kl_from_reference": np.nan}
        state = batch._state
        return self.of(self.draws(state), stream(state.seed, "densities", len(state.field.runs)))

    def draws(self, state: Any) -> Array:
        """More of θ than the state holds."""
        rng = stream(state.seed, "divergence", len(state.field.runs))
        return state.target.natural(renew(state.target, state.population, self.DRAWS, rng).points)[
            :, : len(self._prior.names)
        ]

    def of(self, draws: Array, rng: np.random.Generator) -> dict[str, float]:
        assert self._reference is not None
        emulated = Density.of(self._unbounded(draws), rng)
        return {"kl_to_reference": emulated.kl(self._reference), "kl_from_reference": self._reference.kl(emulated)}

    def _unbounded(self, draws: Array) -> Array:
        """KL is the same in any coordinates, and mixtures fit best in ones without edges."""
        prior = self._prior
        low, high = np.where(prior.scale.logged, 0.0, prior.low), np.where(prior.scale.logged, np.inf, prior.high)
        # Mixtures have no density on whole numbers alone, so each is spread over the interval about it.
        spread = draws + prior.is_integer * stream(0, "whole").uniform(-0.5, 0.5, draws.shape)
        return freed(spread, np.where(self._within, low, -np.inf), np.where(self._within, high, np.inf))[0]
