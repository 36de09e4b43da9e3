"""The three things that a reader wants to know first, in plain words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from seqdesign.analysis.validation import Validation
from seqdesign.calibration.calibration import Calibration
from seqdesign.campaign.result import Result
from seqdesign.errors import counted, listed
from seqdesign.numerics.threads import one_thread
from seqdesign.report.fitted import standardised

BATCHES = 3  # that must have fallen as predicted, unless the campaign has converged


@dataclass(frozen=True)
class Finding:
    state: Literal["good", "bad", "open"]
    headline: str
    detail: str


def findings(result: Calibration, validations: Sequence[Validation]) -> list[Finding]:
    """`validations` are by folds, of each emulator for which that could be done."""
    with one_thread():
        if not result._interface.space.measured:
            return [_convergence(result), _by_folds(result, validations)]
        vague = not result._emulator_is_accurate
        return [_convergence(result), _emulator(result, validations, vague), _fit(result, vague)]


def _convergence(result: Calibration) -> Finding:
    if not isinstance(result, Result):
        if result.posterior._population.mixed:
            return Finding(
                "good", "The sampler has converged", "No runs were chosen, so there is no campaign to judge."
            )
        return Finding("bad", "The sampler has not converged", "The intervals are rough; see the warnings.")
    runs = counted(result._record.spent, "run")
    if result._change is not None:
        return Finding("bad", "The simulator has changed", result._change)
    if not result.converged:
        return Finding(
            "bad", "Not converged", f"After {runs}, {result._inference.verdict.text}. {result._outlook.text}"
        )
    if result._interface.space.measured:
        return Finding("good", "Converged", f"After {runs}, more are unlikely to change the estimates.")
    return Finding("good", "Converged", f"After {runs}, the emulator is as accurate as was asked.")


def _emulator(result: Calibration, validations: Sequence[Validation], vague: bool) -> Finding:
    """A campaign's runs crowd where the posterior lies, and its emulator need only be right there."""
    if result._emulated is None:
        return Finding("good", "No emulator was needed", "The simulator itself was called for every draw.")
    if vague:
        detail = (
            "It is unsure of the simulator where the posterior lies, which widens the intervals and may shift them."
        )
        return Finding("bad", "The emulator is too vague", detail)
    if not isinstance(result, Result) or len(result.history) <= BATCHES:
        return _by_folds(result, validations)
    if not (result.converged or result.history["as_predicted"].iloc[-BATCHES:].all()):
        return Finding("bad", "The emulator is not yet valid", "Recent runs did not fall where it had predicted.")
    detail = "It predicted the last runs closely enough, before they were made."
    if not all(one.valid for one in validations):
        detail += (
            " Over the whole range of the runs it fails a stricter test, so do not rely on it far from the posterior."
        )
    elif not _cover_all(result, validations):
        detail += " Elsewhere it was not fully tested; see the section on validation."
    else:
        return Finding("good", "The emulator is valid", detail)
    return Finding("good", "The emulator is valid where the posterior lies", detail)


def _cover_all(result: Calibration, validations: Sequence[Validation]) -> bool:
    """Whether every output of every emulator was validated."""
    assert result._emulated is not None
    outputs = sum(len(one.responses) for one in result._emulated.emulators)
    return sum(len(one._trials) for one in validations) >= outputs


def _by_folds(result: Calibration, validations: Sequence[Validation]) -> Finding:
    if not validations:
        return Finding("open", "The emulator has not been validated", "See the section on validation for why.")
    if all(one.valid for one in validations):
        detail = "Runs that were held back fell where it predicted."
        if _cover_all(result, validations):
            return Finding("good", "The emulator is valid", detail)
        return Finding("open", "The emulator is valid as far as it was tested", f"{detail} Only a part was tested.")
    if all(set(one.tests["finding"]) <= {"valid", "under-confident"} for one in validations):
        return Finding("open", "The emulator is too cautious", "Its intervals are safe, but wider than they need be.")
    return Finding("bad", "The emulator is not valid", "Runs that were held back did not fall where it predicted.")


def _fit(result: Calibration, vague: bool) -> Finding:
    problem = result.problem
    if (unfit := result._no_fit_yet) is not None:
        shown = " The best run is shown beside the estimates." * (result._best_run is not None)
        return Finding("bad", "No run fits yet", f"{unfit.partition('. ')[2]}{shown}")
    if result._misfits and result._best_run is None:
        return Finding("bad", "The model does not fit the measurements", result._misfits[0])
    if vague:
        detail = next(iter(result._misfits), "The emulator's doubt could hide a misfit.")
        return Finding("open", "It is too early to say whether the model fits", detail)
    if problem._observations.has_discrepancy:
        detail = "Reality is taken to be the simulator plus a smooth bias, which was fitted too."
        return Finding("good", "The model fits, with its discrepancy", detail)
    if any(not errors.gaussian for errors in problem._observations.errors.values()):
        detail = (
            "Its residuals are of the size and the shape that the model of the errors expects, and show no pattern."
        )
        return Finding("good", "The model fits the measurements", detail)
    if inferred := [name for name, measured in problem._observations.field.outputs.items() if not measured.known]:
        detail = (
            f"The residuals show no pattern. The noise of {listed(inferred)} was inferred from them, so check that it "
            "is as small as the instrument's."
        )
        return Finding("good", "The model fits, to within the inferred noise", detail)
    size = np.sqrt(np.mean(np.concatenate([standardised(result, name)[1] for name in problem.outputs]) ** 2))
    return Finding("good", "The model fits the measurements", f"Its residuals are {size:.2g} times the stated noise.")
