"""Designs side by side, on a simulator that is cheap enough for its exact posterior to be known."""

from __future__ import annotations

import contextlib
import json
import os
import queue
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.analysis.divergence import gaussian_kl
from seqdesign.calibration.calibrate import calibrate
from seqdesign.calibration.calibration import Calibration
from seqdesign.calibration.method import Method
from seqdesign.campaign.calibrating import Calibrating
from seqdesign.campaign.campaign import Campaign
from seqdesign.campaign.storage.cache import fingerprint
from seqdesign.campaign.trackers import Divergence, reference_draws
from seqdesign.design.criteria import Criterion, strategy_for
from seqdesign.errors import InputError, SimulatorError, count
from seqdesign.execution.outcome import Job, Outcome
from seqdesign.execution.pickling import PickledSimulator
from seqdesign.execution.runners import InProcess, Pool
from seqdesign.execution.signals import terminable
from seqdesign.files import replace_whole
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import stream
from seqdesign.numerics.threads import one_thread
from seqdesign.problem.problem import Problem, check_problem
from seqdesign.progress import progress_bar
from seqdesign.simulator.signature import Simulator, check_signature
from seqdesign.surrogate.direct import Direct
from seqdesign.tables.table import TableLike
from seqdesign.wording import Summarised, Summary, summarise

CLOSE = 0.1  # a divergence under this is hard to see
FLOOR = 0.01  # and one under this is lost in the sampling error


@dataclass(frozen=True, repr=False)
class Comparison(Summarised):
    """The outcome of `compare`.

    Attributes:
        table: A row for each criterion, seed and checkpoint: ``runs``, ``kl_to_reference``, ``kl_from_reference``,
            ``gaussian_kl``, ``converged``, and the campaign's ``seconds`` so far.
    """

    table: pd.DataFrame

    @property
    def final(self) -> pd.DataFrame:
        """The last row of each campaign."""
        return self.table.groupby(["criterion", "seed"], sort=False).tail(1).reset_index(drop=True)

    def summary(self) -> Summary:
        """How each criterion ended, as text."""
        rows: list[tuple[str, ...]] = [
            ("criterion", "runs", "median KL", "worst KL", "median gsKL", f"gsKL under {CLOSE}")
        ]
        for name, own in self.final.groupby("criterion", sort=False):
            figures = own["kl_to_reference"].median(), own["kl_to_reference"].max(), own["gaussian_kl"].median()
            close = f"{(own['gaussian_kl'] < CLOSE).sum()} of {len(own)}"
            rows.append(
                (
                    str(name),
                    f"{own['runs'].max()}",
                    *(f"{figure:.2g}" if figure >= FLOOR else f"<{FLOOR}" for figure in figures),
                    close,
                )
            )
        return summarise(["The divergence from each campaign's last posterior to the exact one."], rows, [])


def compare(
    problem: Problem,
    simulator: Simulator,
    criteria: Iterable[str | Criterion] | Mapping[str, str | Criterion] = ("information", "space-filling"),
    *,
    budget: int,
    seeds: int | Iterable[int] = 5,
    checkpoints: int = 6,
    batch_size: int = 1,
    reference: Calibration | TableLike | None = None,
    workers: int = 1,
    directory: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Run a campaign for each criterion and seed, and follow how close each gets to the exact posterior.

    Args:
        problem, simulator: As in `Campaign`. The simulator should be cheap.
        criteria: Names or functions, as in `Campaign`; or label → one.
        budget: The runs in each campaign, which are all spent.
        seeds: How many, or which.
        checkpoints: At how many numbers of runs, up to the budget, to measure the divergence. For ``"space-filling"``
            each is a design of its own.
        batch_size: As in `Campaign`.
        reference: The exact posterior, or draws from it. By default, ``calibrate(problem, simulator)``.
        workers: How many campaigns to run at once, each in a process of its own.
        directory: Where finished campaigns are kept, so that the same call goes on from them.
        progress: Whether to show a progress bar. By default, only on a terminal.
    """
    check_problem(problem)
    if not problem._interface.space.measured:
        raise InputError("The problem has no field, so there is no posterior to compare the designs by.")
    check_signature(problem._interface.keywords, simulator)
    budget, checkpoints, workers = count("budget", budget), count("checkpoints", checkpoints), count("workers", workers)
    batch_size, labelled = count("batch_size", batch_size), _labelled(problem, criteria, budget)
    chosen = [count("A seed", one, 0) for one in seeds] if isinstance(seeds, Iterable) else range(count("seeds", seeds))
    if not chosen:
        raise InputError("seeds is empty; give a number of seeds, or a list of them.")

    store = _Store(None if directory is None else Path(directory).expanduser(), problem, simulator)
    exact = _reference(problem, simulator, reference, store)
    trial = _Trial(problem, simulator, labelled, exact, budget, checkpoints, batch_size)
    trial.divergence(0)  # refuses too few draws, before any campaign is run
    keys = {
        (label, seed): (label, seed, _identity(criterion), budget, checkpoints, batch_size, exact.sum(0).tolist())
        for label, criterion in labelled.items()
        for seed in chosen
    }
    found = {pair: store.get(key) for pair, key in keys.items()}
    with terminable(), progress_bar(progress, len(keys), "campaigns") as show:
        for pair, rows in _made(trial, [pair for pair in keys if found[pair] is None], workers):
            found[pair] = store.put(keys[pair], rows)
            show(sum(rows is not None for rows in found.values()), "")
    rows = [{"criterion": label, "seed": seed} | row for (label, seed), own in found.items() for row in own]
    return Comparison(pd.DataFrame(rows))


def _labelled(problem: Problem, criteria: Any, budget: int) -> dict[str, Any]:
    if not isinstance(criteria, Mapping):
        listing = list(criteria) if isinstance(criteria, Iterable) and not isinstance(criteria, str) else [criteria]
        criteria = {strategy_for(one, True).name: one for one in listing}
        if len(criteria) < len(listing):
            raise InputError("Two of the criteria have the same name; give a dict of label → criterion.")
    if not criteria:
        raise InputError('criteria is empty; give some, such as ["information", "space-filling"].')
    for label, criterion in criteria.items():
        if (least := _least_runs(problem, criterion)) > budget:
            raise InputError(f'A budget of {budget} is too small for "{label}", whose first design takes {least} runs.')
    return {str(label): criterion for label, criterion in criteria.items()}


def _least_runs(problem: Problem, criterion: Any) -> int:
    campaign = Campaign(problem, criterion=criterion, seed=0)
    return campaign._updater.planner.first.least_runs(campaign._store.record)


def _identity(criterion: Any, depth: int = 3) -> Any:
    """Its code and the values that it holds, so that a criterion that has been edited is run again."""
    if isinstance(criterion, str | int | float | type(None)):
        return criterion
    if isinstance(criterion, list | tuple | np.ndarray):
        return [_identity(one, depth) for one in (criterion.tolist() if hasattr(criterion, "tolist") else criterion)]
    if not depth:
        return type(criterion).__name__
    parts = [getattr(criterion, name, None) for name in ("func", "args", "__defaults__", "co_names", "co_consts")]
    parts += [getattr(criterion, "__code__", None), getattr(criterion, "co_code", b"").hex()]
    parts += [cell.cell_contents for cell in getattr(criterion, "__closure__", None) or ()]
    parts += [*getattr(criterion, "keywords", {}).items(), *getattr(criterion, "__dict__", {}).items()]
    return [type(criterion).__name__, _identity(parts, depth - 1)]


def _reference(problem: Problem, simulator: Simulator, stated: Any, store: _Store) -> Array:
    if stated is not None:
        return reference_draws(problem.parameters, stated)
    try:
        draws = store.get("reference") or calibrate(problem, simulator, seed=0).posterior._draws.tolist()
    except InputError:
        raise
    except Exception as error:
        raise SimulatorError(
            f"The simulator raised {error!r} while the exact posterior was being found. Have it return NaN where it "
            "fails, or give a reference."
        ) from error
    return np.array(store.put("reference", draws))


class _Store:
    """A cache with a file for each finished piece of work, named by all that it depends on."""

    def __init__(self, directory: Path | None, problem: Problem, simulator: Simulator) -> None:
        self._directory, self._problem, self._probe = directory, problem, ""
        if directory is None:
            return
        try:
            directory.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"directory is {directory}, which cannot be made a folder: {error.strerror}.") from None
        space = problem._interface.space
        if not space.stochastic:  # one run tells this simulator from an edited one
            point = space.at_every_condition(space.parameters.rounded(space.parameters.draw(1, stream(0, "probe"))))[-1]
            with contextlib.suppress(Exception):
                values = Direct(problem._interface, problem._observations, simulator).run_near(point)
                self._probe = " ".join(f"{value:.9g}" for value in values.flat)

    def get(self, key: Any) -> Any:
        with contextlib.suppress(OSError, ValueError):
            return None if self._directory is None else json.loads(self._path(key).read_text())
        return None

    def put(self, key: Any, value: Any) -> Any:
        if self._directory is not None:
            replace_whole(self._path(key), json.dumps(value))
        return value

    def _path(self, key: Any) -> Path:
        assert self._directory is not None
        problem = self._problem
        digest = fingerprint(problem._interface, problem._observations, Method(), self._probe, key)
        return self._directory / f"{digest[:20]}.json"


@dataclass(frozen=True)
class _Trial:
    problem: Problem
    simulator: Simulator
    criteria: Mapping[str, Any]
    exact: Array
    budget: int
    checkpoints: int
    batch_size: int

    def __call__(self, label: str, seed: int) -> list[dict[str, Any]]:
        problem, criterion = self.problem, self.criteria[label]
        strategy, campaign, seconds, rows = strategy_for(criterion, True), None, 0.0, dict[int, Any]()
        divergence = self.divergence(seed)
        for size in self._sizes(criterion):
            if campaign is None or strategy.criterion is None:
                batch, seconds = self.batch_size if strategy.criterion else size, 0.0
                campaign = Campaign(
                    problem, self.simulator, criterion=criterion, batch_size=batch, seed=seed, progress=False
                )
            start = time.perf_counter()
            result = campaign.run(size, stop_early=False)
            seconds += time.perf_counter() - start
            with one_thread():
                assert isinstance(result._inference, Calibrating)
                draws = result.posterior._draws if size == self.budget else divergence.draws(result._inference.sample)
                figures = divergence.of(draws, stream(seed, "comparison", size))
            runs, more = len(result.runs), {"converged": result.converged, "seconds": seconds}
            rows[runs] = {"runs": runs, **figures, "gaussian_kl": gaussian_kl(draws, self.exact), **more}
        return list(rows.values())

    def divergence(self, seed: int) -> Divergence:
        parameters = self.problem._observations.parameters
        with one_thread():
            return Divergence(parameters, pd.DataFrame(self.exact, columns=list(parameters.names)), seed)

    def _sizes(self, criterion: Any) -> list[int]:
        even = np.linspace(self.budget, 0, self.checkpoints, endpoint=False)[::-1].round().astype(int)
        least = _least_runs(self.problem, criterion)
        return sorted({max(size, least) for size in even.tolist()})


def _made(trial: _Trial, pairs: list[tuple[str, int]], workers: int) -> Iterator[tuple[tuple[str, int], Any]]:
    """Each campaign's rows, as it ends."""
    size, started = min(workers, len(pairs)), 0
    ended: queue.SimpleQueue[tuple[tuple[str, int], Outcome]] = queue.SimpleQueue()

    def record(pair: tuple[str, int], outcome: Outcome) -> None:
        ended.put((pair, outcome))

    with contextlib.closing(Pool(PickledSimulator.of(trial), size, None) if size > 1 else InProcess(trial)) as runner:
        for done in range(len(pairs)):
            while started < min(len(pairs), done + runner.capacity):
                label, seed = pairs[started]
                runner.start(Job(started, {"label": label, "seed": seed}), partial(record, pairs[started]))
                started += 1
            (label, seed), outcome = ended.get()
            if isinstance(outcome.error, InputError):
                raise outcome.error
            if outcome.reason:
                raise SimulatorError(
                    f'The campaign of "{label}", seed {seed}, failed: {outcome.reason}\n\n{outcome.traceback}'.strip()
                ) from outcome.error
            yield (label, seed), outcome.value
