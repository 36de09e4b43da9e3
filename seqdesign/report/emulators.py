"""The sections on validation and sensitivity. Experiments that are emulated apart are judged one by one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from seqdesign.analysis.sensitivity import Sensitivity
from seqdesign.analysis.study import Study
from seqdesign.analysis.validation import Validation, validate
from seqdesign.calibration.calibration import Calibration
from seqdesign.campaign.result import Result
from seqdesign.emulator.emulator import Emulator
from seqdesign.errors import InputError
from seqdesign.numerics.streams import stream
from seqdesign.numerics.threads import one_thread
from seqdesign.parameters.space import ParameterSpace
from seqdesign.report import analyses
from seqdesign.report.section import Plot, Section

MOST_EXPERIMENTS = 4  # whose emulators are judged
MOST_OUTPUTS = 4  # whose validation is drawn
MOST_FINDINGS = 4  # sentences on each emulator's validation
MOST_REFITTED = 600  # runs, beyond which validating by folds would take many minutes


@dataclass(frozen=True)
class Validated:
    """An emulator with its validation by folds, or with the reason why it has none."""

    experiment: str  # its label; empty if the emulator covers all the runs
    emulator: Emulator
    validation: Validation | str

    def about(self, text: str) -> str:
        """A sentence about this emulator, which says whose it is."""
        return f"Experiment {self.experiment}. {text}" if self.experiment else text


def validated(result: Calibration) -> list[Validated]:
    """A result's emulators. There are none if the simulator was called directly."""
    emulated, space = result._emulated, result._interface.space
    if emulated is None or not emulated.apart:
        return [] if result.emulator is None else [Validated("", result.emulator, _by_folds(result.emulator))]
    with one_thread():
        emulators = [one.for_users() for one in emulated.emulators[:MOST_EXPERIMENTS]]
    labels = (space.label(condition, space.condition_inputs) for condition in space.conditions)
    return [Validated(label, one, _by_folds(one)) for label, one in zip(labels, emulators, strict=False)]


def validation_section(result: Calibration, emulators: Sequence[Validated]) -> Section:
    reasons = [one.about(one.validation) for one in emulators if isinstance(one.validation, str)]
    done = [(one, one.validation) for one in emulators if not isinstance(one.validation, str)]
    if not done:
        return Section("Validation", reasons)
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
        for name in one.emulator.outputs
    ]
    return Section("Validation", [about, *_left_out(result), *reasons, *points], rows, plots[:MOST_OUTPUTS])


def sensitivity_section(result: Calibration, emulators: Sequence[Validated]) -> Section:
    space, plots, cautions = result._interface.space, [], []
    for one in emulators:
        try:
            found = _sensitivity(result, one.emulator)
        except InputError as error:
            cautions.append(one.about(str(error)))
            continue
        plots.append(Plot(partial(analyses.sensitivity, found), one.about("Sobol indices, with 90% intervals.")))
        if one.emulator.grid is not None and one.emulator.grid.shape[1] == 1 and len(one.emulator.inputs) > 1:
            caption = one.about("The total indices, along the curve.")
            plots.append(Plot(partial(analyses.sensitivity_along, found), caption))
        if found._study.warnings:
            cautions.append("The priors reach beyond the runs, where the emulator only guesses.")
        cautions += [one.about(warning) for warning in found.warnings[len(found._study.warnings) :]]
    about = "How much of the simulator's variation each argument accounts for, over the priors"
    about += " and the inputs' ranges." if set(space.inputs) & set(emulators[0].emulator.inputs) else "."
    if isinstance(result, Result) and space.measured:
        about += " Most runs lie near the posterior, so take these shares as rough."
    sentences = [about, *_left_out(result)] * bool(plots) + list(dict.fromkeys(cautions))
    return Section("Sensitivity", [" ".join(sentences)], plots=plots)


def _left_out(result: Calibration) -> list[str]:
    many = result._emulated is not None and len(result._emulated.emulators) > MOST_EXPERIMENTS
    return [f"The first {MOST_EXPERIMENTS} experiments are shown."] * many


def _by_folds(emulator: Emulator) -> Validation | str:
    if len(emulator._runs) > MOST_REFITTED:
        return f"With over {MOST_REFITTED} runs this takes long, so it is left to validate(result.emulator)."
    try:
        return validate(emulator)
    except InputError as error:
        return str(error)


def _sensitivity(result: Calibration, emulator: Emulator) -> Sensitivity:
    """Over the priors and the inputs' ranges, at the last fidelity level."""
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
        # A calibration's emulator is too rough over the prior to repay a large sample.
        return Sensitivity(replace(study, effort=1 / 8 if space.measured else 1), 0.9)


def _priors(prior: ParameterSpace) -> Any:
    """As an analysis takes them."""
    if prior.dependent or prior.is_integer.any():
        return pd.DataFrame(prior.rounded(prior.draw(4096, stream(0, "priors"))), columns=list(prior.names))
    return dict(zip(prior.names, prior.margins, strict=True))
