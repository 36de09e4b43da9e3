"""The sizes beyond which seqdesign refuses at once, rather than run out of time or memory later."""

from __future__ import annotations

from dataclasses import dataclass

from seqdesign.errors import InputError


@dataclass(frozen=True)
class Limit:
    most: int
    unit: str
    remedy: str

    def check(self, subject: str, size: float) -> None:
        """`subject` is the start of a sentence, as in "The problem has"."""
        if size > self.most:
            raise InputError(f"{subject} {size:,.0f} {self.unit}; the most is {self.most:,}. {self.remedy}")


PARAMETERS = Limit(30, "parameters", "Fix those that matter least.")
RUNS = Limit(3000, "runs", "A simulator that can afford more is best calibrated directly, with calibrate.")
CONDITIONS = Limit(
    2000,
    "distinct settings of the inputs that take one value a run",
    "If one run gives a whole series, name its input in curve; or average nearby measurements.",
)
BIASED = Limit(
    2000, "distinct settings with a discrepancy", "Average nearby measurements, or leave the discrepancy out."
)
CURVE = Limit(50_000, "values a curve", "Use a coarser grid, or average nearby measurements.")
FILE = Limit(100, "MB", "Keep only the columns and rows that are needed.")
