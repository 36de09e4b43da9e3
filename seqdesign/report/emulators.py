"""The sections on validation and sensitivity. Experiments that are emulated apart are judged one by one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.analysis.sensitivity import Sensitivity
from seqdesign.analysis.study import Study
from seqdesign.analysis.validation import Validation, validate
from seqdesign.calibration.calibration import Calibration
from seqdesign.campaign.result import Result
from seqdesign.emulator.emulator import Emulator
from seqdesign.errors import InputError, listed
from seqdesign.numerics.streams import stream
from seqdesign.numerics.threads import one_thread
from seqdesign.parameters.space import ParameterSpace
from seqdesign.report import analyses, effort
from seqdesign.report.section import Plot, Section

MOST_EXPERIMENTS = 4  # whose emulators are judged
MOST_OUTPUTS = 4  # whose validation is drawn
MOST_FINDINGS = 4  # sentences on each emulator's validation
NOT_VALIDATED = "This is left out for its cost. validate(result.emulator) gives it."
NOT_ANALYSED = "This is left out for its cost. sensitivity(result.emulator, inputs) gives it."


@dataclass(frozen=True)
class Validated:
    """An emulator with its validation by folds, or with the reason why it has none."""

    experiment: str  # its label; empty if the emulator covers all the runs
    emulator: Emulator
    validation: Validation | str
    analysed: bool  # whether its sensitivity is affordable

    def about(self, text: str) -> str:
        """A sentence about this emulator, which says whose it is."""
        return f"Experiment {self.experiment}. {text}" if self.experiment else text


def validated(result: Calibration) -> list[Validated]:
    """A result's emulators, with as many outputs as are affordable. There are none if it called the simulator directly.

    If not even one output can have both its validation and its sensitivity, the validation comes first.
    """
    emulated, space, positions = result._emulated, result._interface.space, len(result._interface.grid)
    if emulated is None:
        return []
    groups = emulated.emulators[:MOST_EXPERIMENTS]
    # Each experiment has its first output judged before any has its second.
    turns = sorted((turn, i, name) for i, one in enumerate(groups) for turn, name in enumerate(one.responses))
    responses = [groups[i].responses[name] for _, i, name in turns]
    fitting = np.cumsum([effort.fitting(one, positions) for one in responses]) * space.measured
    validating = np.cumsum([effort.validating(one, positions) for one in responses])
    analysing = np.cumsum([effort.analysing(one) for one in responses])
    for by_folds, analysed in (True, True), (True, False), (False, True):
        seconds = fitting + by_folds * validating + analysed * analysing
        if chosen := turns[: np.count_nonzero(seconds <= effort.EMULATORS)]:
            break
    found = []
    for i, group in enumerate(groups):
        if not (own := {name: group.responses[name] for _, j, name in chosen if j == i}):
            continue
        with one_thread():
            whole = not emulated.apart and len(own) == len(group.responses)
            emulator = result.emulator if whole else replace(group, responses=own).for_users()
        assert emulator is not None
        label = space.label(space.conditions[i], space.condition_inputs) if emulated.apart else ""
        found.append(Validated(label, emulator, _by_folds(emulator) if by_folds else NOT_VALIDATED, analysed))
    return found


def validation_section(result: Calibration, emulators: Sequence[Validated]) -> Section:
    reasons = [one.about(one.validation) for one in emulators if isinstance(one.validation, str)]
    done = [(one, one.validation) for one in emulators if not isinstance(one.validation, str)]
    if all(one.validation is NOT_VALIDATED for one in emulators):
        return Section("Validation", [NOT_VALIDATED])
    if not done:
        return Section("Validation", reasons)
    if all(response.constant for one in emulators for response in one.emulator.responses.values()):
        return Section("Validation", ["Every run gave the same values, so there is nothing to validate."])
    about = "The runs were split into five parts, and each part was predicted by an emulator fitted to the others."
    if isinstance(result, Result) and result._interface.space.measured:
        about += (
            " That emulator covers the whole prior, as result.emulator does. The posterior rests on another, which is "
            "fitted where the posterior lies and is judged in the verdict. What follows matters only for use elsewhere."
        )
    apart = bool(emulators[0].experiment)
    rows = [["experiment"] * apart + list(done[0][1].summary().rows[0])]
    rows += [[one.experiment] * apart + list(row) for one, found in done for row in found.summary().rows[1:]]
    points = [one.about(" ".join(found._points[:MOST_FINDINGS])) for one, found in done if found._points]
    plots = [
        Plot(partial(analyses.validation, found, output=name), one.about(f"Runs of {name} that were held back."))
        for one, found in done
        for name, response in one.emulator.responses.items()
        if not response.constant
    ]
    left_out = _left_out(result, emulators, "validate(result.emulator)")
    return Section("Validation", [about, *left_out, *reasons, *points], rows, plots[:MOST_OUTPUTS])


def sensitivity_section(result: Calibration, emulators: Sequence[Validated]) -> Section:
    if not any(one.analysed for one in emulators):
        return Section("Sensitivity", [NOT_ANALYSED])
    space, plots, cautions = result._interface.space, [], []
    # A calibration's emulator is too rough over the prior to repay a large sample.
    share = min(1 / 8 if space.measured else 1 / 2, 1 / 2 / sum(len(one.emulator.outputs) for one in emulators))
    for one in emulators:
        try:
            found: Sensitivity | str = _sensitivity(result, one.emulator, share)
        except InputError as error:
            found = str(error)
        if isinstance(found, str):
            cautions.append(one.about(found))
            continue
        plots.append(Plot(partial(analyses.sensitivity, found), one.about("Sobol indices, with 90% intervals.")))
        if one.emulator.grid is not None and one.emulator.grid.shape[1] == 1:
            caption = one.about("The total indices, along the curve.")
            plots.append(Plot(partial(analyses.sensitivity_along, found), caption))
        if found._study.warnings:
            cautions.append("The priors reach beyond the runs, where the emulator only guesses.")
        cautions += [one.about(warning) for warning in found.warnings[len(found._study.warnings) :]]
    about = "How much of the simulator's variation each argument accounts for, over the priors"
    about += " and the inputs' ranges." if set(space.inputs) & set(emulators[0].emulator.inputs) else "."
    if isinstance(result, Result) and space.measured:
        about += " Most runs lie near the posterior, so take these shares as rough."
    left_out = _left_out(result, emulators, "sensitivity(result.emulator, inputs)")
    sentences = [about, *left_out] * bool(plots) + list(dict.fromkeys(cautions))
    return Section("Sensitivity", [" ".join(sentences)], plots=plots)


def _left_out(result: Calibration, emulators: Sequence[Validated], call: str) -> list[str]:
    """Which experiments and outputs a section covers, unless that is all of them."""
    assert result._emulated is not None
    groups, parts = result._emulated.emulators, []
    if len(emulators) < len(groups):
        parts.append(f"{len(emulators)} of the {len(groups):,} experiments")
    if any(len(one.emulator.outputs) < len(group.responses) for one, group in zip(emulators, groups, strict=False)):
        parts.append(listed(dict.fromkeys(name for one in emulators for name in one.emulator.outputs)))
    return [f"To save time, this covers only {', and only '.join(parts)}. For the rest, use {call}."] * bool(parts)


def _by_folds(emulator: Emulator) -> Validation | str:
    try:
        return validate(emulator)
    except InputError as error:
        return str(error)


def _sensitivity(result: Calibration, emulator: Emulator, share: float) -> Sensitivity | str:
    """Over the priors and the inputs' ranges, at the last fidelity level, from that share of the usual sample.

    If there is nothing to share out, a sentence says so instead.
    """
    space = result._interface.space
    ranges = {
        name: list(space.categories[name]) if name in space.categories else (low, high) if high > low else low
        for name, (low, high) in zip(space.inputs, space.box.tolist(), strict=True)
        if name in emulator.inputs
    }
    if space.fidelity is not None:
        ranges[space.fidelity.name] = [space.fidelity.levels[-1]]
    with one_thread():
        study = Study.of(emulator, [ranges, _priors(space.parameters)], None, 0)
        if all(response.constant for response in study.responses.values()):
            return "Every run gave the same values, so there is no variation to account for."
        if len(varying := list(study.distribution.varying)) == 1:
            return f'Only "{varying[0]}" varies, so it accounts for all of the simulator\'s variation.'
        return Sensitivity(replace(study, effort=share), 0.9)


def _priors(prior: ParameterSpace) -> Any:
    """As an analysis takes them."""
    if prior.dependent or prior.is_integer.any():
        return pd.DataFrame(prior.rounded(prior.draw(4096, stream(0, "priors"))), columns=list(prior.names))
    return dict(zip(prior.names, prior.margins, strict=True))
