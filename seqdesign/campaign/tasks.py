"""What a campaign is for: a posterior, or without field data an accurate emulator."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from seqdesign.calibration.method import Method
from seqdesign.campaign import stopping, trackers
from seqdesign.campaign.calibration_state import CalibrationState
from seqdesign.campaign.emulation_state import EmulationState, checked_error
from seqdesign.campaign.stopping import Row, Verdict
from seqdesign.errors import InputError
from seqdesign.problem.problem import Problem
from seqdesign.simulator.runs import Runs
from seqdesign.surrogate.failures import Failures

ACCURACY = 0.01
CONFIRMING = 3  # batches for which the error must have been small enough
MARGIN = 1.5  # the error is estimated from a dozen runs, and a campaign stops when that estimate happens to be low


class Task(Protocol):
    @property
    def method(self) -> Method: ...

    @property
    def trackers(self) -> Sequence[trackers.Tracker]: ...

    def state(
        self, problem: Problem, runs: Runs, failures: Failures, seed: int, previous: Any
    ) -> CalibrationState | EmulationState: ...

    def judge(self, rows: Sequence[Row], state: Any) -> Verdict: ...


@dataclass(frozen=True)
class CalibrationTask:
    method: Method
    trackers: Sequence[trackers.Tracker]

    def state(self, problem: Problem, runs: Runs, failures: Failures, seed: int, previous: Any) -> CalibrationState:
        return CalibrationState.of(problem, runs, failures, self.method, seed, previous)

    def judge(self, rows: Sequence[Row], state: Any) -> Verdict:
        return stopping.judge(rows, state)


@dataclass(frozen=True)
class EmulationTask:
    method: Method
    trackers: Sequence[trackers.Tracker]
    accuracy: float

    def state(self, problem: Problem, runs: Runs, failures: Failures, seed: int, previous: Any) -> EmulationState:
        return EmulationState.of(problem, runs, failures, self.method, seed, previous)

    def judge(self, rows: Sequence[Row], state: Any) -> Verdict:
        errors = [checked_error(rows[:end]) for end in range(max(1, len(rows) - CONFIRMING + 1), len(rows) + 1)]
        obstacle = None
        if state.field.flat:
            obstacle = stopping.FLAT
        elif (error := max(rows[-1]["predicted_error"], errors[-1])) > self.accuracy:
            obstacle = f"the emulator's error is about {error:.2g} of the output's sd, and {self.accuracy:g} is asked"
        elif not all(MARGIN * error <= self.accuracy for error in errors):
            obstacle = "the emulator looks accurate enough, but further runs have yet to confirm it"
        return Verdict(obstacle)


def task_for(problem: Problem, method: Method, reference: Any, accuracy: Any, own: Any, seed: int) -> Task:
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
        return CalibrationTask(method, [*built_in, *[trackers.checks] * bool(problem.fidelity), *own])
    if reference is not None:
        raise InputError("reference is a posterior to compare with, but the problem has no field to calibrate to.")
    accuracy = ACCURACY if accuracy is None else accuracy
    if not isinstance(accuracy, numbers.Real) or not 0 < float(accuracy) < 1:
        raise InputError(f"accuracy is {accuracy!r}; give the error as a share of the output's sd, such as 0.01.")
    return EmulationTask(method, [trackers.accuracy, trackers.validation, *own], float(accuracy))
