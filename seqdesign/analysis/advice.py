"""What a pattern of validation errors means, in plain words."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from seqdesign.analysis.diagnostics import Errors, scaled_f
from seqdesign.numerics.arrays import Array

SUGGESTIVE = 0.05  # a distance in a tail this small is remarked on
# Errors are lopsided when chance would hardly ever make them so, and they are this many times more so than usual.
LOPSIDED = 2.0


@dataclass(frozen=True)
class Reading:
    p_value: float  # of the distance, in both tails
    finding: str  # "valid", "over-confident", "under-confident" or "local failure"
    sentences: list[str]


def read(errors: Errors, reference: Any, significance: float, where: Callable[[int], str]) -> Reading:
    """`reference` is the distribution of the distance, and `where` describes a run."""
    distance, n, resolved = errors.mahalanobis, len(errors.error), errors.resolved
    high = float(reference.sf(distance))
    # Errors smaller than a variance that is only rounding are no fault.
    low = float(reference.cdf(distance)) if resolved.all() else _low_tail(errors)
    p_value, figure = min(1.0, 2 * min(high, low)), f"Mahalanobis distance {distance:.3g}, where {n} is expected"
    if not resolved.any() and np.abs(errors.error).max() < 1:  # a score of one is the resolution
        return Reading(max(p_value, 0.5), "valid", ["The emulator is exact but for rounding."])

    worst, size = int(np.abs(errors.standardised).argmax()), math.sqrt(distance / n)
    if _lopsided(errors) or _outlier(errors, significance):
        return Reading(p_value, "local failure", [
            f"Local failure: most runs are predicted well, but the one at {where(worst)} is off by "
            f"{abs(errors.standardised[worst]):.3g} standard deviations, where the typical run is off by "
            f"{np.median(np.abs(errors.standardised)):.2g} ({figure}).",
            "The simulator is not equally smooth everywhere: look for a jump, a kink or a change of regime near there. "
            "Add runs there, or emulate each side apart.",
        ])  # fmt: skip
    if high < significance / 2:
        opening = f"The emulator is over-confident: its errors are {size:.2g} times what it predicts ({figure})."
        return Reading(p_value, "over-confident", [opening, _cause(errors, over=True)])
    if low < significance / 2:
        opening = f"The emulator is under-confident: its errors are {size:.2g} of what it predicts ({figure})."
        return Reading(p_value, "under-confident", [opening, _cause(errors, over=False)])
    size_is = "about as large as" if 0.5 < size < 2 else "within chance of what"
    sentences = [f"The emulator is valid: its errors are {size_is} it predicts ({figure})."]
    if min(high, low) < SUGGESTIVE:
        sentences.append(f"It may be a little {'over' if high < low else 'under'}-confident; more runs would tell.")
    if n < 8:
        sentences.append("With so few runs only a gross fault would show.")
    return Reading(p_value, "valid", sentences)


def _low_tail(errors: Errors) -> float:
    kept = errors.pivoted[errors.resolved]
    return float(scaled_f(len(kept), errors.dof).cdf(np.sum(kept**2))) if len(kept) else 1.0


def _lopsided(errors: Errors) -> bool:
    """Whether a few errors dwarf the rest, whatever the size of all."""

    def ratio(e: Array) -> Array:
        return np.sqrt(np.mean(e**2, -1)) / (np.median(np.abs(e), -1) + 1e-300)

    if errors.resolved.sum() < 6:
        return False
    usual, found = ratio(errors.simulated), ratio(errors.standardised)
    return bool(
        found > max(np.quantile(usual, 0.999), LOPSIDED * np.median(usual)) and np.abs(errors.standardised).max() > 1
    )


def _outlier(errors: Errors, significance: float) -> bool:
    """Whether one error is beyond chance, though the others are as they should be."""
    sizes = np.sort(np.abs(errors.standardised))
    limit = stats.t(min(errors.dof, 1e6)).isf(significance / (20 * len(sizes)))
    return bool(len(sizes) >= 4 and sizes[-1] > limit and np.mean(sizes[: -max(1, len(sizes) // 10)] ** 2) < 1.5)


def _cause(errors: Errors, over: bool) -> str:
    """Early pivots are far from every other run and test the variance; late ones are near some, and test the
    lengths."""
    kept = errors.resolved | over
    squares, late = errors.pivoted[kept] ** 2, errors.place[kept] > np.median(errors.place[kept])
    ratio, chance = 1.0, 1.0
    if late.sum() >= 3:
        ratio = squares[late].mean() / max(squares[~late].mean(), 1e-300)
        chance = stats.f(late.sum(), (~late).sum()).sf(ratio)
    if over and chance < 0.01 and ratio > 4:
        return (
            "The excess comes late among the pivoted errors, at runs near others, so the correlation lengths are too "
            'long: the simulator is rougher than the kernel. Rebuild with these runs, or try kernel="matern32"; if '
            "the simulator is noisy, stochastic=True."
        )
    if not over and chance > 0.99 and ratio < 1 / 4:
        return (
            "The shortfall comes late among the pivoted errors, at runs near others, so the correlation lengths are "
            'too short: the simulator is smoother than the kernel. Its intervals are safe; kernel="rbf" may '
            "narrow them."
        )
    if not over:
        return "Its variance is too large throughout, so its intervals are safe, but wider than they need be."
    side = np.sign(np.median(errors.standardised))
    share = np.mean(np.sign(errors.standardised) == side)
    if share >= 0.9 and np.mean(np.abs(np.sign(errors.simulated).mean(1)) >= 2 * share - 1) < 0.01:
        return (
            f"It predicts too {'low' if side > 0 else 'high'} nearly everywhere. Rebuild with these runs, or "
            f"another mean."
        )
    return "Its variance is too small throughout, so its intervals are too narrow. Rebuild it with more runs."
