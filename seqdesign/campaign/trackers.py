"""Trackers: each is shown a batch, and adds columns to its row of the history."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import stats

from seqdesign.analysis.divergence import Density
from seqdesign.calibration.calibration import Calibration
from seqdesign.calibration.tempering import TemperedSample
from seqdesign.emulator.emulator import Emulator
from seqdesign.errors import InputError, listed
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.edges import freed
from seqdesign.numerics.streams import stream
from seqdesign.parameters.space import ParameterSpace
from seqdesign.sampling.smc import renew
from seqdesign.surrogate.surprise import Surprise
from seqdesign.tables.table import Table, TableLike

# A batch that the emulator missed by less than this share of the noise did no harm, however sure it was.
HARMLESS = 0.2


@dataclass(frozen=True)
class Batch:
    """The campaign just after a batch.

    Attributes:
        runs: The batch's own runs, as in ``Result.runs``.
        problem: The user's `Problem`.
    """

    runs: pd.DataFrame
    problem: Any
    _inference: Any  # `Calibrating`, or without measurements `Emulating`
    _surprise: Surprise | None  # the runs against the emulator before; None for the first batch

    @property
    def emulator(self) -> Emulator:
        """The emulator of every run so far. A curve is emulated where it was measured."""
        return self._inference.surrogate.shared.emulator

    @property
    def draws(self) -> pd.DataFrame:
        """A few hundred draws from the posterior; or without measurements, from the prior."""
        observations = self._inference.surrogate.observations
        return pd.DataFrame(observations.theta(self._inference.particles), columns=list(observations.parameters.names))


class Tracker(Protocol):
    def __call__(self, batch: Batch, /) -> Mapping[str, Any]:
        """Column name → its value after this batch."""


def tracked(row: dict[str, Any], batch: Batch, trackers: Iterable[Callable[[Batch], Any]]) -> dict[str, Any]:
    """The row of the history, with each tracker's columns added."""
    for tracker in trackers:
        columns, name = tracker(batch), getattr(tracker, "__name__", type(tracker).__name__)
        if columns is not None and not isinstance(columns, Mapping):
            raise InputError(
                f"The tracker {name} returned {columns!r}; it should return a dict of column name → value."
            )
        if taken := [column for column in columns or () if column in row]:
            raise InputError(
                f"The tracker {name} fills {listed(taken)}, which the history has already; use another name."
            )
        row = row | dict(columns or {})
    return row


def estimates(batch: Batch) -> dict[str, Any]:
    row, sample = dict[str, Any](), batch._inference.sample
    for name, draws in zip(sample.target.unknowns.names, sample.particles.T, strict=True):
        lower, median, upper = np.quantile(draws, [0.05, 0.5, 0.95])
        row |= {f"{name}_median": median, f"{name}_sd": draws.std(), f"{name}_lower": lower, f"{name}_upper": upper}
    return row


def validation(batch: Batch) -> dict[str, Any]:
    """The batch against the emulator that had not seen it."""
    found, surrogate = batch._surprise or Surprise({}, np.empty(0), np.nan, np.empty(0)), batch._inference.surrogate
    errors, observations, as_predicted = found.standardised, surrogate.observations, False
    if len(errors):
        noise = {y: observations.noise_ratio(y, surrogate.typical[None])[0] for y in observations.field.outputs}
        harmless = all(size <= HARMLESS * max(1.0, noise.get(name, 1.0)) for name, size in found.missed_by.items())
        # The emulator's variances rest on fitted hyperparameters, so the χ² limit is doubled.
        as_predicted = bool(found.mahalanobis <= 2 * stats.chi2.isf(0.01, len(errors)) or harmless)
    return {
        "standardised_errors": errors,
        "largest_error": np.abs(errors).max() if len(errors) else np.nan,
        "mahalanobis": found.mahalanobis,
        "mahalanobis_expected": len(errors) or np.nan,
        "as_predicted": as_predicted,
    }


def convergence(batch: Batch) -> dict[str, Any]:
    """What the stopping rule saw."""
    inference, progress = batch._inference, batch._inference.progress[-1]
    return {
        "change": progress.change,
        "hidden": float(inference.sample.fit.emulator_information.mean()),
        "doubt": np.nan if progress.unresolved is None else float(progress.unresolved > 0),
        "likelihood_error": progress.error,
        "batch_runs": len(batch.runs),
    } | ({"last_level_checks": progress.checks} if inference.surrogate.space.fidelity else {})


def accuracy(batch: Batch) -> dict[str, Any]:
    """Without measurements: the worst output's error as the emulator predicts it, and how the batch bore that out."""
    return {
        "predicted_error": batch._inference.predicted_error,
        "error_ratio": np.nan if batch._surprise is None else float(batch._surprise.ratios.mean()),
        "batch_runs": len(batch.runs),
    }


def reference_draws(names: tuple[str, ...], reference: Calibration | TableLike) -> Array:
    """The reference's draws (N, p) of the named parameters."""
    if isinstance(reference, Calibration):
        reference = pd.DataFrame(reference.posterior._draws, columns=list(reference.posterior._names))
    return Table.of(reference, "reference").matrix(names)


class Divergence:
    """KL(emulated ‖ reference) and its reverse; NaN without a reference."""

    DRAWS = 2000

    def __init__(self, parameters: ParameterSpace, reference: Calibration | TableLike | None, seed: int) -> None:
        self._prior, self._seed, self._reference = parameters, seed, None
        if reference is None:
            return
        rng = stream(seed, "reference")
        draws = rng.permutation(reference_draws(parameters.names, reference))[: 5 * self.DRAWS]
        have, need = min(len(np.unique(column)) for column in draws.T), 20 * (len(parameters.names) + 1)
        if have < need:
            raise InputError(f"The reference has {have} distinct draws; it takes {need}, and better some thousands.")
        self._within = (draws > self._prior.low).all(0) & (draws < self._prior.high).all(0)
        self._reference = Density.of(self._unbounded(draws), rng)

    def __call__(self, batch: Batch) -> dict[str, Any]:
        if self._reference is None:
            return {"kl_to_reference": np.nan, "kl_from_reference": np.nan}
        sample = batch._inference.sample
        return self.of(self.draws(sample), stream(self._seed, "densities", len(sample.target.surrogate.runs)))

    def draws(self, sample: TemperedSample) -> Array:
        """More draws of θ than the sample holds."""
        target, rng = sample.target, stream(self._seed, "divergence", len(sample.target.surrogate.runs))
        return target.observations.theta(target.natural(renew(target, sample.population, self.DRAWS, rng).points))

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
