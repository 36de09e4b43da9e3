"""Which model of the errors the residuals call for."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import stats

from seqdesign.numerics.arrays import Array
from seqdesign.observation.errors import SLOW, bias_minutes, can_filter
from seqdesign.observation.model import ObservationModel
from seqdesign.observation.noise.counts import Poisson
from seqdesign.observation.noise.normal import Normal
from seqdesign.observation.noise.scales import IDENTITY
from seqdesign.observation.noise.student import StudentT

CHANCE = 1e-3  # a sign counts if the right model would show it less often than this


def for_bias(observations: ObservationModel, output: str) -> str:
    """A clause."""
    errors, n = observations.errors[output], len(observations.field.outputs[output].mean)
    if errors.sd is not None:
        return "allow a larger or rougher discrepancy"
    slow = bias_minutes(n, can_filter(observations.field, output, errors) is not None, errors.gaussian) > SLOW
    return "try discrepancy=True" + ", on a few hundred of the measurements" * slow


def for_a_pattern(observations: ObservationModel, output: str, expected: Array, residuals: Array) -> str:
    """A clause."""
    errors, measured = observations.errors[output], observations.field.outputs[output]
    along = [one for one in errors.inputs if one.curve and one.span is not None]
    if not errors.independent_gaussian or len(along) != 1 or measured.repeated:
        return for_bias(observations, output)
    logs = _growth(observations, output, expected, residuals) > 2 and measured.rows.z.min() > 0
    model = "LogNormal" if logs or type(errors.model).__name__ == "LogNormal" else "Normal"
    how = f"noise={model}(correlation=True)" if errors.plain or logs else "correlation=True"
    return (
        f"if errors persist from one measurement to the next, try {how}, and otherwise "
        f"{for_bias(observations, output).removeprefix('try ')}"
    )


def of_the_shape(
    observations: ObservationModel, output: str, expected: Array, residuals: Array, patterned: bool
) -> Iterator[str]:
    """At most one sentence. A pattern would pass for heavy tails."""
    errors, measured, n = observations.errors[output], observations.field.outputs[output], len(residuals)
    model, subject, rms = errors.model, f'The residuals of "{output}"', np.sqrt(np.mean(residuals**2))
    if n < 8 or rms < 0.5:
        return
    growth = _growth(observations, output, expected, residuals)
    if model.is_count:
        if measured.known and rms > 1.15 and stats.chi2.sf(n * rms**2, n) < CHANCE:
            remedy = "try noise=NegativeBinomial()" if isinstance(model, Poisson) else for_bias(observations, output)
            yield (
                f"{subject} are {rms:.2g} times as large as {model!r} allows, so the intervals are too narrow. The "
                f"counts have more dispersion than that; {remedy}."
            )
    elif growth > 2 and isinstance(model, Normal | StudentT):
        logs = "noise=LogNormal(), or " * bool(measured.rows.z.min() > 0)
        yield (
            f"{subject} are {growth:.2g} times as large at high values as at low ones, so the high ones count for too "
            f"much. The errors seem relative; try {logs}noise=Normal(relative=True)."
        )
    elif growth < 0.5 and errors.scale is not IDENTITY:
        yield (
            f"{subject} are {1 / growth:.2g} times as large at low values as at high ones, so the low ones count for "
            "too much. Try a milder transform, or noise=Normal(relative=True), which has an absolute part too."
        )
    elif isinstance(model, Normal) and not patterned and _heavy(residuals):
        worst = int(np.abs(residuals).argmax())
        yield (
            f"{subject} have heavy tails, so a few outliers may be pulling the fit; the worst is the measurement "
            f"{measured.rows.z[worst]:.6g}. Check those, or try noise=StudentT()."
        )


def _growth(observations: ObservationModel, output: str, expected: Array, residuals: Array) -> float:
    """The residuals' median size over the highest third of the values, over the lowest third's; one if chance may be
    all."""
    if (
        observations.errors[output].model.is_count
        or len(residuals) < 12
        or not (np.ptp(np.abs(expected)) and np.ptp(np.abs(residuals)))
    ):
        return 1.0
    low, _, high = np.array_split(np.abs(residuals)[np.argsort(np.abs(expected), kind="stable")], 3)
    if stats.spearmanr(np.abs(expected), np.abs(residuals)).pvalue > CHANCE:
        return 1.0
    return float(np.median(high) / max(np.median(low), 1e-6 * np.median(high), 1e-300))


def _heavy(residuals: Array) -> bool:
    """By Geary's ratio of the mean deviation to the sd, which is 0.80 ± 0.21 / √n for a normal sample."""
    ratio = np.abs(residuals - np.median(residuals)).mean() / max(residuals.std(), 1e-300)
    return bool(ratio < min(0.75, 0.798 - 4.5 * 0.212 / len(residuals) ** 0.5))
