"""What a campaign is for: a posterior; or, without measurements, an accurate emulator."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from seqdesign.calibration.method import Method
from seqdesign.campaign.record import Record
from seqdesign.observation.model import ObservationModel
from seqdesign.parameters.window import Window
from seqdesign.problem.problem import Problem


@dataclass(frozen=True)
class Task:
    """All that a campaign's state depends on, besides its runs.

    Attributes:
        problem: The user's `Problem`, with its prior cut to the window.
        window: Holds the user's guesses, and the part of any very wide bounds that the campaign works in.
        accuracy: Without measurements, the emulator's error to stop at.
        trackers: The built-in ones, and then the user's.
    """

    problem: Problem
    window: Window
    method: Method
    seed: int
    accuracy: float
    trackers: Sequence[Callable[[Any], Mapping[str, Any] | None]]

    @property
    def observations(self) -> ObservationModel:
        return self.problem._observations

    def within(self, window: Window) -> Task:
        return replace(self, problem=self.problem._within(window.space), window=window)

    def view(self, record: Record) -> Record:
        """The record, with the design space of this task's window."""
        interface = self.problem._interface
        return record if record.interface is interface else replace(record, interface=interface)
