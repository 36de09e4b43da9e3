"""How each run stands, whatever the problem is. The campaign and ``seqdesign status`` both go by these rules."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from seqdesign.execution.identity.digests import Fingerprint, changes

Origin = Literal["given", "first", "chosen"]


@dataclass(frozen=True)
class Standing:
    """What has happened to one run.

    Attributes:
        values: What a run that is ``ok`` returned. In a campaign's record it is an array (returned, G).
        partial_values: The same, for a run that is set aside only because it lacks a value that the problem needs.
        former: The values that were corrected or withdrawn.
        restarts: How often it was started again because the campaign had been stopped.
        attempt: How often it was made pending again.
        revisions: How often it was corrected or withdrawn.
        made_by: The index of its simulator among the journal's.
        doubts: The warnings that reading its result gave.
    """

    id: int
    origin: Origin
    _: KW_ONLY
    status: Literal["pending", "ok", "failed", "withdrawn"] = "pending"
    values: Any = None
    partial_values: Any = None
    former: tuple[Any, ...] = ()
    seconds: float = math.nan
    reason: str = ""
    restarts: int = 0
    attempt: int = 0
    revisions: int = 0
    made_by: int = 0
    doubts: tuple[str, ...] = ()

    @property
    def is_incomplete(self) -> bool:
        return self.partial_values is not None


def outdated_runs(
    runs: Iterable[Standing], simulators: Sequence[Fingerprint], now: Fingerprint | None = None
) -> dict[int, list[str]]:
    """The id of each run that another simulator made than the present one → the parts that have changed since.

    The present simulator is `now`, or else the journal's last. Runs that were given to the campaign are never outdated.
    """
    if not simulators:
        return {}
    differences = [changes(one, now or simulators[-1]) for one in simulators]
    ended = (run for run in runs if run.status in ("ok", "failed") and run.origin != "given")
    return {run.id: differences[run.made_by] for run in ended if differences[run.made_by]}
