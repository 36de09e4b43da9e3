"""What the page says, section by section. Everything here is plain text, which the template escapes."""

from __future__ import annotations

import platform
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.analysis.sensitivity import Sensitivity
from seqdesign.analysis.study import Study
from seqdesign.analysis.validation import Validation
from seqdesign.calibration.calibration import Calibration
from seqdesign.campaign.result import Result
from seqdesign.errors import InputError, counted
from seqdesign.numerics.streams import stream
from seqdesign.numerics.threads import one_thread
from seqdesign.observation.noise.model import short
from seqdesign.parameters.space import ParameterSpace
from seqdesign.problem.description import described
from seqdesign.report import analyses, fit, next_steps, posterior, progress
from seqdesign.report.style import Figure

MOST_FAILURES = 50
MOST_VALIDATED = 4  # outputs whose validation is drawn
PACKAGES = ("seqdesign", "torch", "gpytorch", "botorch", "numpy", "scipy", "pandas")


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


def sections(result: Calibration, validation: Validation | str) -> Iterator[Section]:
    """`validation` is the emulator's, or why there is none."""
    problem = result.problem
    if problem._interface.space.measured:
        yield from _of_the_calibration(result)
    else:
        assert result.emulator is not None
        along = Plot(partial(analyses.emulator, result.emulator), "Along each argument, with the others mid-range.")
        yield Section("The emulator", rows=result.summary().rows, plots=[along])
    if isinstance(result, Result):
        yield from _of_the_campaign(result)
        if problem._interface.space.fidelity is not None:
            yield _fidelities(result)
    if problem._interface.space.measured and result._emulator_is_accurate:
        yield _next(result)
    if result.emulator is not None:
        yield _validation(result, validation)
        yield _sensitivity(result)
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

    shown = [f"The first {fit.MOST_OUTPUTS} outputs are drawn."] * (len(problem.outputs) > fit.MOST_OUTPUTS)
    plots = [
        Plot(
            partial(fit.fit, result), "The measurements and the prediction. A pale outer band is for new measurements."
        ),
        Plot(
            partial(fit.residuals, result), "About 95% of the residuals should lie in the grey band, with no pattern."
        ),
    ]
    yield Section("Fit", shown, plots=plots)
    if problem._observations.has_discrepancy:
        caption = "Reality less the simulator, with its 90% band. Where that leaves out zero, the simulator is biased."
        yield Section("Discrepancy", plots=[Plot(partial(fit.discrepancy, result), caption)])


def _of_the_campaign(result: Result) -> Iterator[Section]:
    first = sum(entry.origin != "chosen" for entry in result._record.entries)
    about = f"Of {counted(len(result.runs), 'run')}, {len(result.runs) - first} were chosen for what they would teach."
    yield Section(
        "Runs", [about], plots=[Plot(partial(progress.design, result), "Where the runs went. Later ones are darker.")]
    )
    if not result._interface.space.measured:
        yield Section("Convergence", plots=[Plot(partial(progress.convergence, result), "The emulator's error.")])
        return
    caption = (
        "How much the emulator's error could still change the likelihood, and how far each batch moved the "
        "posterior, as a Kullback–Leibler (KL) divergence. Both must stay under the dashed line."
    )
    plots = [
        Plot(partial(progress.convergence, result), caption),
        Plot(partial(progress.estimates, result), "Each estimate and its 90% interval, as the runs came in."),
    ]
    yield Section("Convergence", plots=plots)


def _fidelities(result: Result) -> Section:
    problem, record = result.problem, result._record
    assert problem._interface.space.fidelity is not None
    gaps = np.hstack([next_steps.differences(result, name) for name in problem.outputs])
    rows = [
        (
            problem._interface.space.fidelity.name,
            "runs",
            "failed",
            "cost of one",
            "share of the cost",
            "from the last, in noise sds",
        )
    ]
    for i, level in enumerate(problem._interface.space.fidelity.levels):
        own = [one for one in record.own if one.level == i and one.status != "pending"]
        failed, share = sum(one.status == "failed" for one in own), record.cost(own) / max(result.cost, 1e-300)
        apart = f"{np.sqrt(np.mean(gaps[i] ** 2)):.2g}" if len(own) > failed and i < record.space.last_level else ""
        rows.append((str(level), str(len(own)), str(failed), f"{record.costs[i]:.2g}", f"{share:.0%}", apart))
    about = f"The runs cost as much as {result.cost:.3g} of the last level, whose posterior this is."
    caption = "Where the cost went; and how far the coarser levels are from the last, at the estimates."
    return Section("Fidelities", [about], rows, [Plot(partial(next_steps.fidelities, result), caption)])


def _next(result: Calibration) -> Section:
    problem, title = result.problem, "What to measure next"
    try:
        found = [next_steps.Next.of(result, name) for name in problem.outputs[:MOST_VALIDATED]]
    except InputError as error:
        return Section(title, [str(error)])
    names, about = problem._interface.space.inputs + problem.curve, []
    for one in found:
        points = [
            ", ".join(
                f"{x} = {short(problem._interface.grid.shown(x, np.array([at]))[0])}"
                for x, at in zip(names, row, strict=True)
                if x in problem._observations.inputs_of(one.layout.output)
            )
            for row in one.candidates[one.found.rows]
        ]
        distinct = [point + f" ({n} of them)" * (n > 1) for point, n in Counter(points).items()]
        where = f", at {'; '.join(distinct)}," * any(points)
        about.append(
            f'{next_steps.ROWS} more measurements of "{one.layout.output}"{where} would tell '
            f"{one.found.gains.sum():.2g} nats."
        )
    about.append(
        "The table says how much narrower each interval should then become. Only inputs like those measured were tried."
    )
    rows = [["parameter", *(f"narrower, by {one.layout.output}" for one in found)]]
    rows += [
        [name, *(f"{1 - one.found.narrowing[j]:.0%}" for one in found)] for j, name in enumerate(problem.parameters)
    ]
    caption = "What one more measurement is expected to tell of the parameters. A gain of 0.7 nats halves one interval."
    return Section(title, [" ".join(about)], rows, [Plot(partial(next_steps.gains, result, found), caption)])


def _validation(result: Calibration, validation: Validation | str) -> Section:
    if isinstance(validation, str):
        return Section("Validation", [validation])
    about = "The runs were split into five parts, and each part was predicted by an emulator fitted to the others."
    if isinstance(result, Result) and result._interface.space.measured:
        about += (
            " That is result.emulator, which covers the whole prior. The posterior rests on another, which is fitted "
            "where the posterior lies and is judged in the verdict. What follows matters only for use elsewhere."
        )
    plots = [
        Plot(partial(analyses.validation, validation, output=name), f"Runs of {name} that were held back.")
        for name in result.problem.outputs[:MOST_VALIDATED]
    ]
    return Section("Validation", [about, *validation._points], validation.summary().rows, plots)


def _sensitivity(result: Calibration) -> Section:
    problem, emulator = result.problem, result.emulator
    assert emulator is not None
    ranges = {
        name: list(problem.levels[name]) if name in problem.levels else (low, high) if high > low else low
        for name, (low, high) in zip(
            problem._interface.space.inputs, problem._interface.space.box.tolist(), strict=True
        )
    }
    if problem._interface.space.fidelity is not None:
        ranges[problem._interface.space.fidelity.name] = [problem._interface.space.fidelity.levels[-1]]
    try:
        with one_thread():
            study = Study.of(emulator, [ranges, _priors(problem._observations.parameters)], None, 0)
            # A calibration's emulator is too rough over the prior to repay a large sample.
            found = Sensitivity(replace(study, effort=1 / 8 if problem._interface.space.measured else 1), 0.9)
    except InputError as error:
        return Section("Sensitivity", [str(error)])
    about = "How much of the simulator's variation each argument accounts for, over the priors"
    about += " and the inputs' ranges." if ranges else "."
    if isinstance(result, Result) and problem._interface.space.measured:
        about += " Most runs lie near the posterior, so take these shares as rough."
    plots = [Plot(partial(analyses.sensitivity, found), "Sobol indices, with 90% intervals.")]
    if emulator.grid is not None and emulator.grid.shape[1] == 1 and len(problem.arguments) > 1:
        plots.append(Plot(partial(analyses.sensitivity_along, found), "The total indices, along the curve."))
    beyond = ["The priors reach beyond the runs, where the emulator only guesses."] * bool(found._study.warnings)
    return Section(
        "Sensitivity", [" ".join([about, *beyond, *found.warnings[len(found._study.warnings) :]])], plots=plots
    )


def _priors(prior: ParameterSpace) -> Any:
    """As an analysis takes them."""
    if prior.dependent or prior.is_integer.any():
        return pd.DataFrame(prior.rounded(prior.draw(4096, stream(0, "priors"))), columns=list(prior.names))
    return dict(zip(prior.names, prior.margins, strict=True))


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
