"""What a campaign is for: a posterior, or without field data an accurate emulator."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from seqdesign.campaign import stopping, trackers
from seqdesign.campaign.stage import Stage
from seqdesign.campaign.stopping import Row, Verdict
from seqdesign.campaign.survey import Survey, checked_error
from seqdesign.errors import InputError
from seqdesign.problem.failures import Failures
from seqdesign.problem.problem import Problem
from seqdesign.problem.runs import Runs

ACCURACY = 0.01
MARGIN = 1.5  # the error is estimated from a dozen runs, and a campaign stops when that estimate happens to be low


class Goal(Protocol):
    @property
    def trackers(self) -> Sequence[trackers.Tracker]: ...

    def stage(self, problem: Problem, runs: Runs, failures: Failures, seed: int, previous: Any) -> Stage | Survey: ...

    def judge(self, rows: Sequence[Row], stage: Any, earlier: Verdict, final: bool = False) -> Verdict: ...


@dataclass(frozen=True)
class Calibrating:
    trackers: Sequence[trackers.Tracker]

    def stage(self, problem: Problem, runs: Runs, failures: Failures, seed: int, previous: Any) -> Stage:
        return Stage.of(problem, runs, failures, seed, previous)

    def judge(self, rows: Sequence[Row], stage: Any, earlier: Verdict, final: bool = False) -> Verdict:
        return stopping.judge(rows, stage, earlier, final)


@dataclass(frozen=True)
class Emulating:
    trackers: Sequence[trackers.Tracker]
    accuracy: float

    def stage(self, problem: Problem, runs: Runs, failures: Failures, seed: int, previous: Any) -> Survey:
        return Survey.of(problem, runs, failures, seed, previous)

    def judge(self, rows: Sequence[Row], stage: Any, earlier: Verdict, final: bool = False) -> Verdict:
        errors = [checked_error(rows[:end]) for end in range(max(1, len(rows) - stopping.BATCHES + 1), len(rows) + 1)]
        obstacle = None
        if stage.field.flat:
            obstacle = stopping.FLAT
        elif (error := max(rows[-1]["predicted_error"], errors[-1])) > self.accuracy:
            obstacle = f"the emulator's error is about {error:.2g} of the output's sd, and {self.accuracy:g} is asked"
        elif not all(MARGIN * error <= self.accuracy for error in errors):
            obstacle = "the emulator looks accurate enough, but further runs have yet to confirm it"
        return Verdict(obstacle, agreed=True)


def goal_for(problem: Problem, reference: Any, accuracy: Any, own: Any, seed: int) -> Goal:
    """`own` holds the user's trackers."""
    stated, own = own, list(own) if hasattr(own, "__iter__") else [own]
    if not all(callable(tracker) for tracker in own):
        raise InputError(f"trackers is {stated!r}; give a list of functions from a batch to a dict.")
    if problem.calibrates:
        if accuracy is not None:
            raise InputError(
                "accuracy is for a problem without a field; this one stops when its posterior has settled."
            )
        divergence = trackers.Divergence(problem, reference, seed)
        built_in = trackers.calibration, trackers.validation, divergence, trackers.change, trackers.emulator_doubt
        return Calibrating([*built_in, *own])
    if reference is not None:
        raise InputError("reference is a posterior to compare with, but the problem has no field to calibrate to.")
    accuracy = ACCURACY if accuracy is None else accuracy
    if not isinstance(accuracy, numbers.Real) or not 0 < float(accuracy) < 1:
        raise InputError(f"accuracy is {accuracy!r}; give the error as a share of the output's sd, such as 0.01.")
    return Emulating([trackers.accuracy, trackers.validation, *own], float(accuracy))
