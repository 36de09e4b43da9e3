"""A posterior in words and a table."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence

import numpy as np

from seqdesign.numerics.arrays import Array

WIDTH = 96

Row = tuple[str, float, Array | None]  # a label, an estimate, and draws if it was sampled


class Summary(str):
    """Text that shows as itself at a prompt or in a notebook. `warnings` are the sentences at its end."""

    warnings: list[str]

    def __repr__(self) -> str:
        return str(self)


def summarise(opening: Sequence[str], rows: Sequence[Row], warnings: Sequence[str]) -> Summary:
    parts = ["\n".join(textwrap.fill(paragraph, WIDTH) for paragraph in opening), _table(rows)]
    if warnings:
        bullets = [textwrap.fill(warning, WIDTH, initial_indent="- ", subsequent_indent="  ") for warning in warnings]
        parts.append("\n".join(["Warnings:", *bullets]))
    summary = Summary("\n\n".join(parts))
    summary.warnings = list(warnings)
    return summary


def counted(n: int, noun: str) -> str:
    return f"{n} {noun}{'' if n == 1 else 's'}"


def _table(figures: Sequence[Row]) -> str:
    rows = [("parameter", "estimate", "sd", "90% interval")]
    for name, estimate, draws in figures:
        if draws is None:
            rows.append((name, f"{estimate:.3g}", "", "held at its optimum"))
            continue
        (low, high), sd = np.quantile(draws, [0.05, 0.95]), draws.std()
        low_text, estimate_text, high_text, sd_text = _rounded([low, estimate, high, sd], min(sd, high - low))
        rows.append((name, estimate_text, sd_text, f"{low_text} to {high_text}"))
    a, b, c, _ = (max(len(cell) for cell in column) for column in zip(*rows, strict=True))
    return "\n".join(f"{name:<{a}}   {median:>{b}}   {sd:>{c}}   {interval}" for name, median, sd, interval in rows)


def _rounded(values: Sequence[float], uncertainty: float) -> list[str]:
    """Each value down to the second digit of the uncertainty."""
    if not uncertainty > 0:
        return [f"{value:g}" for value in values]
    last = math.floor(math.log10(uncertainty)) - 1
    if -6 <= last <= 3:
        return [f"{round(value, -last) + 0.0:.{max(0, -last)}f}" for value in values]
    return [f"{value:.{max(0, math.floor(math.log10(abs(value) or uncertainty)) - last)}e}" for value in values]
