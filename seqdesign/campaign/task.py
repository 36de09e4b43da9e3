"""What a campaign is for: a posterior; or, without measurements, an accurate emulator."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from seqdesign.calibration.method import Method
from seqdesign.observation.model import ObservationModel


@dataclass(frozen=True)
class Task:
    """All that a campaign's state depends on, besides its runs.

    Attributes:
        problem: The user's `Problem`. It is only handed on to their own criterion and trackers.
        accuracy: Without measurements, the emulator's error to stop at.
        trackers: The built-in ones, and then the user's.
    """

    problem: Any
    observations: ObservationModel
    method: Method
    seed: int
    accuracy: float
    trackers: Sequence[Callable[[Any], Mapping[str, Any] | None]]
