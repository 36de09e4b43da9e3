"""Which measurements a prediction depends on, once a particle is given.

Often it depends on none. Leaving them out then makes its cost independent of the size of the field.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.calibration.questions import Question
from seqdesign.numerics.arrays import Index, distinct_rows
from seqdesign.observation.field import series_of
from seqdesign.observation.model import ObservationModel

SHARED = 48  # points that are predicted together, if they are of several conditions


def depends_on_the_field(target: LogPosterior[Any], output: str) -> bool:
    """Whether every measurement matters: to the discrepancy, or to the conditional likelihood's emulator."""
    return target.conditional or target.observations.errors[output].sd is not None


def relevant(target: LogPosterior[Any], question: Question) -> LogPosterior[Any]:
    """A target that gives the same answer to the question, with as few measurements as that takes."""
    if depends_on_the_field(target, question.output):
        return target
    if question.of == "continuation" and target.observations.errors[question.output].correlated:
        return _with_neighbours(target, question)
    return only_at(target, question[:1])  # a field needs one location


def only_at(target: LogPosterior[Any], question: Question) -> LogPosterior[Any]:
    """A target whose locations are the question's points, where nothing was measured."""
    observations, output = target.observations, question.output
    measured = observations.field.outputs[output]
    columns = {name: getattr(measured, name)[:0] for name in ("condition", "position", "mean", "variance")}
    empty = replace(observations.field, outputs={output: replace(measured, **columns)})
    return target.with_observations(replace(observations, field=empty.extended(output, question.x)))


def block_size(observations: ObservationModel, output: str) -> int:
    """How many points to predict together with the field. The work on it is repeated for each block."""
    least = 2000 if observations.errors[output].filtered else SHARED
    return max(least, len(observations.field.outputs[output].mean) // 2)


def independent_blocks(target: LogPosterior[Any], question: Question) -> list[Index]:
    """The question's rows, in blocks that are cheap to predict without the field.

    A curve under one condition costs in proportion to its length. Several conditions have a covariance between them,
    so only a few go together.
    """
    condition = distinct_rows(question.x[:, : target.observations.field.conditions.shape[1]])[1]
    order, counts = np.argsort(condition, kind="stable"), np.bincount(condition)
    curves = np.split(order, counts.cumsum()[:-1])
    short = order[counts[condition[order]] < SHARED]
    mixed = [short[start : start + SHARED] for start in range(0, len(short), SHARED)]
    return [rows for rows in curves if len(rows) >= SHARED] + mixed


def _with_neighbours(target: LogPosterior[Any], question: Question) -> LogPosterior[Any]:
    """Correlated errors are Markov, so only the nearest measurement on each side of a point matters."""
    observations, output = target.observations, question.output
    locations, along = observations.field.locations(output), observations.errors[output].along
    assert along is not None
    n, previous = len(locations), series_of(np.vstack([locations, question.x]), along).previous
    # The first is kept too, in case no point lies in a series that was measured.
    kept = np.concatenate([[0], previous[n:], np.flatnonzero(previous[:n] >= n)])
    rows = observations.field.outputs[output].rows
    return target.with_observations(observations.without(rows.number[~np.isin(rows.location, kept)]))
