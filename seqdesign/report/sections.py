"""What the page says, section by section."""

from __future__ import annotations

import platform
from collections.abc import Iterator, Sequence
from functools import partial
from importlib import metadata

import numpy as np

from seqdesign.calibration.calibration import Calibration
from seqdesign.campaign.result import Result
from seqdesign.errors import counted
from seqdesign.observation.noise.model import short
from seqdesign.problem.description import described
from seqdesign.report import analyses, fidelities, posterior, progress
from seqdesign.report.emulators import Validated, sensitivity_section, validation_section
from seqdesign.report.experiments import experiments_section
from seqdesign.report.fit_sections import discrepancy_section, fit_section
from seqdesign.report.layout import experiments_of
from seqdesign.report.next_measurements import next_section
from seqdesign.report.section import Plot, Section

MOST_FAILURES = 50
MOST_MODES = 6
PACKAGES = ("seqdesign", "torch", "gpytorch", "botorch", "numpy", "scipy", "pandas")


def sections(result: Calibration, emulators: Sequence[Validated]) -> Iterator[Section]:
    problem = result.problem
    if problem._interface.space.measured:
        yield from _of_the_calibration(result)
    else:
        assert result.emulator is not None
        caption = f'How "{problem.outputs[0]}" changes with each argument, with the others mid-range.'
        along = Plot(partial(analyses.emulator, result.emulator), caption)
        yield Section("The emulator", rows=result.summary().rows, plots=[along])
    if isinstance(result, Result):
        yield from _of_the_campaign(result)
        if problem._interface.space.fidelity is not None:
            yield _fidelities(result)
    if problem._interface.space.measured and result._emulator_is_accurate:
        yield next_section(result)
    if result._emulated is not None:
        yield validation_section(result, emulators)
        yield sensitivity_section(result, emulators)
    if isinstance(result, Result):
        yield _failures(result)
    yield Section("Settings and versions", rows=[("setting", "value"), *_settings(result)])


def _of_the_calibration(result: Calibration) -> Iterator[Section]:
    problem, p = result.problem, len(result.problem.parameters)
    what = "the optimum" if result._solution.optimum else "the posterior's median"
    about = f"Each estimate is {what}. The true value lies in its interval with probability 90%, if the model is right."
    if not result._emulator_is_accurate:
        about += " These intervals are widened, to allow for what the emulator does not yet know."
    yield Section("Estimates", [about], result.summary().rows)

    against = (
        "What the measurements say of each parameter, against what was assumed before. The grey strip is the "
        "prior's range, with the 90% interval on it."
    )
    plots = [Plot(partial(posterior.posterior, result), against)]
    if p > 1:
        which = "the most strongly correlated parameters" if p > 4 else "the parameters"
        caption = f"Draws of {which}, in pairs. In a slanted cloud, one parameter can make up for the other."
        plots.append(Plot(partial(posterior.pairs, result), caption))
    if p > 4:
        plots.append(Plot(partial(posterior.correlations, result), "The correlation of every pair."))
    yield Section("Posterior", plots=plots)
    if len(result._modes) > 1:
        yield _modes(result)

    yield fit_section(result)
    if experiments_of(result).experiment_inputs:
        yield experiments_section(result)
    if problem._observations.has_discrepancy:
        yield discrepancy_section(result)


def _modes(result: Calibration) -> Section:
    draws, modes = result.posterior._draws, result._modes
    about = (
        f"The posterior has {len(modes)} separate modes. Each is a possible answer, and its weight is its share of the "
        "posterior. The table of estimates has each one's figures."
    )
    if len(modes) > MOST_MODES:
        about += f" The {MOST_MODES} largest are drawn."
    plots = [
        Plot(partial(posterior.margins, result, draws[rows]), f"Mode {number}, of weight {len(rows) / len(draws):.0%}.")
        for number, rows in enumerate(modes[:MOST_MODES], 1)
    ]
    return Section("Modes", [about], plots=plots)


def _of_the_campaign(result: Result) -> Iterator[Section]:
    first = sum(entry.origin != "chosen" for entry in result._record.entries)
    about = f"Of {counted(len(result.runs), 'run')}, {len(result.runs) - first} were chosen for what they would teach."
    yield Section(
        "Runs", [about], plots=[Plot(partial(progress.design, result), "Where the runs went. Later ones are darker.")]
    )
    yield _convergence(result)
    if result._interface.space.measured:
        yield Section("The search for other fits", result._search_account)


def _convergence(result: Result) -> Section:
    if len(result.history) < 2:
        return Section("Convergence", ["The runs came in one batch, so there is no history to draw."])
    if not result._interface.space.measured:
        return Section("Convergence", plots=[Plot(partial(progress.convergence, result), "The emulator's error.")])
    caption = (
        "How much the emulator's error could still change the likelihood, and how far each batch moved the "
        "posterior, as a Kullback–Leibler (KL) divergence. Both must stay under the dashed line."
    )
    jumps = " A median may jump from one mode to another." * (len(result._modes) > 1)
    plots = [
        Plot(partial(progress.convergence, result), caption),
        Plot(partial(progress.estimates, result), f"Each estimate and its 90% interval, as the runs came in.{jumps}"),
    ]
    return Section("Convergence", plots=plots)


def _fidelities(result: Result) -> Section:
    record, fidelity = result._record, result._interface.space.fidelity
    assert fidelity is not None
    if all(one.level == record.space.last_level for one in record.own):
        return Section("Fidelities", ["The campaign has made no run at a coarser level, so there is none to compare."])
    gaps = np.hstack([fidelities.differences(result, name) for name in result.problem.outputs])
    rows = [(fidelity.name, "runs", "failed", "cost of one", "share of the cost", "from the last, in noise sds")]
    for i, level in enumerate(fidelity.levels):
        own = [one for one in record.own if one.level == i and one.status != "pending"]
        failed, share = sum(one.status == "failed" for one in own), record.cost(own) / max(result.cost, 1e-300)
        apart = f"{np.sqrt(np.mean(gaps[i] ** 2)):.2g}" if len(own) > failed and i < record.space.last_level else ""
        rows.append((str(level), str(len(own)), str(failed), f"{record.costs[i]:.2g}", f"{share:.0%}", apart))
    about = f"The runs cost as much as {result.cost:.3g} of the last level, whose posterior this is."
    caption = "Where the cost went; and how far the coarser levels are from the last, at the estimates."
    return Section("Fidelities", [about], rows, [Plot(partial(fidelities.fidelities, result), caption)])


def _failures(result: Result) -> Section:
    failed = [entry for entry in result._record.entries if entry.status == "failed"]
    if not failed:
        return Section("Failed runs", ["No run failed."])
    rows = [("run", "arguments", "reason")] + [
        (str(entry.id), ", ".join(f"{name} = {short(value)}" for name, value in entry.arguments.items()), entry.reason)
        for entry in failed[-MOST_FAILURES:]
    ]
    rest = f" These are the last {MOST_FAILURES}." if len(failed) > MOST_FAILURES else ""
    return Section("Failed runs", [f"{counted(len(failed), 'run')} failed.{rest}"], rows)


def _settings(result: Calibration) -> Iterator[tuple[str, str]]:
    problem = result.problem
    yield from described(problem)
    if isinstance(result, Result):
        yield "criterion", result._criterion
        yield "seed", str(result._seed)
    if problem._interface.space.measured:
        joint = len(result._target.unknowns.names) > len(problem._observations.unknowns.names)
        yield "method", "map" if result._solution.optimum else "joint" if joint else "bayes"
        yield "sampler", f"{result.posterior._how.sampler}, {len(result.posterior._draws):,} draws"
    yield "versions", ", ".join([f"Python {platform.python_version()}", *map(_version, PACKAGES)])


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"{package} (not installed)"
