"""A posterior as the rows of a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from seqdesign.numerics.arrays import Array, Index
from seqdesign.wording import rounded

Row = tuple[str, float, Array | None]  # a label, an estimate, and draws if it was sampled


def estimate_rows(figures: Sequence[Row], best_run: Mapping[str, float] | None = None) -> list[tuple[str, ...]]:
    """`best_run` holds a run's own figures, by label, to show beside them."""
    rows: list[tuple[str, ...]] = [("parameter", "estimate", "sd", "90% interval")]
    for name, estimate, draws in figures:
        if draws is None:
            rows.append((name, f"{estimate:.3g}", "", "held at its optimum"))
            continue
        if (draws == draws.round()).all() and np.abs(draws).max() < 1e9:
            low, high = np.quantile(draws, [0.05, 0.95], method="inverted_cdf")
            rows.append((name, f"{estimate:.0f}", f"{draws.std():.2g}", f"{low:.0f} to {high:.0f}"))
            continue
        (low, high), sd = np.quantile(draws, [0.05, 0.95]), draws.std()
        low_text, estimate_text, high_text, sd_text = rounded([low, estimate, high, sd], min(sd, high - low))
        rows.append((name, estimate_text, sd_text, f"{low_text} to {high_text}"))
    if best_run is None:
        return rows
    beside = ["best run", *(f"{best_run[name]:.5g}" if name in best_run else "" for name, _, _ in figures)]
    return [(*row, cell) for row, cell in zip(rows, beside, strict=True)]


def mode_rows(names: Sequence[str], draws: Array, modes: Sequence[Index]) -> list[tuple[str, ...]]:
    """Further rows for that table: each mode's share of the draws (N, p), and its figures. A single mode gets none."""
    rows: list[tuple[str, ...]] = []
    for number, own in enumerate(modes if len(modes) > 1 else (), 1):
        figures = [(f"  {name}", np.median(one), one) for name, one in zip(names, draws[own].T, strict=True)]
        rows += [(f"mode {number}, of weight {len(own) / len(draws):.0%}", "", "", ""), *estimate_rows(figures)[1:]]
    return rows
