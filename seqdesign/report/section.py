"""The parts of a page. Their text is plain, and the template escapes it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from seqdesign.report.style import Figure


@dataclass(frozen=True)
class Plot:
    draw: Callable[[], Figure]
    caption: str


@dataclass(frozen=True)
class Section:
    title: str
    paragraphs: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()  # the first holds the titles
    plots: Sequence[Plot] = field(default_factory=list)
