"""Warm starts, kept beside the journal so that a campaign that resumes makes the choices that it would have made.

This is a cache. If it is missing, damaged, or from another problem or version, it is passed over.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
from dataclasses import asdict, dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from seqdesign.calibration.doubt import Doubt
from seqdesign.calibration.smc import Population
from seqdesign.campaign.headline import replace_whole
from seqdesign.campaign.history import History
from seqdesign.campaign.record import Origin, Record
from seqdesign.campaign.stage import Stage
from seqdesign.campaign.stopping import Verdict
from seqdesign.campaign.survey import Survey
from seqdesign.emulator.field import FieldEmulator, training_at_field
from seqdesign.emulator.fitting import conditioned
from seqdesign.emulator.kernel import Kernel
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor
from seqdesign.problem.failures import Failures
from seqdesign.problem.problem import Problem

NAME = "warm.json"


@dataclass
class Warm:
    settled: History | None = None  # what the latest choice was made on
    latest: History | None = None  # that, with everything told since
    plan: list[tuple[Array, Origin]] = field(default_factory=list)  # points that were chosen together
    first_id: int = 0  # the id of the first of them

    def waiting(self, record: Record) -> list[tuple[Array, Origin]]:
        """What is left of the plan."""
        taken = len(record.entries) - self.first_id
        return self.plan[taken:] if taken >= 0 else []


def fingerprint(problem: Problem, *settings: Any) -> str:
    """Changes with anything that a stage depends on, other than the runs."""
    levels = np.linspace(0.001, 0.999, 9)[:, None].repeat(len(problem.unknowns.names), 1)
    arrays: list[Any] = [
        problem.box,
        problem.field.conditions,
        problem.field.positions,
        problem.unknowns.quantile(levels),
    ]
    for measured in problem.field.outputs.values():
        arrays += [measured.condition, measured.position, measured.mean, measured.variance, np.array(measured.scatter)]
    fixed = {name: value for name, value in problem.errors.settings.items() if isinstance(value, float)}
    names = problem.arguments, problem.unknowns.names, problem.returned, problem.levels, problem.stochastic
    with contextlib.suppress(metadata.PackageNotFoundError):
        settings = (*settings, metadata.version("seqdesign"))
    return hashlib.sha256(repr((names, fixed, settings)).encode() + b"".join(a.tobytes() for a in arrays)).hexdigest()


def save(directory: Path, key: str, warm: Warm) -> None:
    latest = None if warm.latest is warm.settled else _plain_history(warm.latest)
    state = {"settled": _plain_history(warm.settled), "latest": latest, "plan": warm.plan, "first_id": warm.first_id}
    body = json.dumps(state, default=_plain)
    replace_whole(directory / NAME, f'{{"key": "{_sealed(key, body)}", "state":\n{body}\n}}\n')


def load(directory: Path, key: str, record: Record, seed: int) -> Warm | None:
    try:
        opening, body, _ = (directory / NAME).read_text("ascii").splitlines()
        if _sealed(key, body) not in opening:
            return None
        state = json.loads(body, object_hook=lambda found: np.array(found["array"]) if "array" in found else found)
        settled, latest = (_history(state[name], record, seed) for name in ("settled", "latest"))
    except (OSError, ValueError, LookupError, TypeError):
        return None
    return Warm(settled, latest or settled, [(point, origin) for point, origin in state["plan"]], state["first_id"])


def _sealed(key: str, body: str) -> str:
    return hashlib.sha256((key + body).encode()).hexdigest()


def _plain(value: Any) -> Any:
    """A tracker may have put anything in the history. What JSON has no form for is kept as text."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        return {"array": value.tolist()}
    return value.item() if isinstance(value, np.number | np.bool_) and not np.iscomplexobj(value) else str(value)


def _plain_history(history: History | None) -> dict[str, Any] | None:
    if history is None:
        return None
    stage, kernels = history.stage, {}
    for name, response in stage.field.emulator.responses.items():
        kernel = response.process.kernel
        kernels[name] = [
            kernel.families,
            kernel.settings.numpy(),
            response.basis.shift,
            response.chosen_at,
            response.tuned_at,
        ]
    plain: dict[str, Any] = {
        "rows": [
            {str(name): value if not isinstance(value, dict) else str(value) for name, value in row.items()}
            for row in history.rows
        ],
        "verdict": asdict(history.verdict),
        "seen": sorted(history.seen),
        "failed": sorted(history.failed),
        "runs": _digest(stage.field.runs.points, stage.field.runs.values),
        "kernels": list(kernels.items()),
        "finer": list(stage.field.finer.items()),
    }
    if isinstance(stage, Stage):
        plain |= {
            "population": asdict(stage.population),
            "hidden": stage.hidden,
            "doubt": stage.doubt and asdict(stage.doubt),
        }
    return plain


def _digest(*arrays: Array) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def _history(plain: dict[str, Any] | None, record: Record, seed: int) -> History | None:
    if plain is None:
        return None
    problem, runs = record.problem, record.runs([record.entries[id] for id in plain["seen"]])
    if _digest(runs.points, runs.values) != plain["runs"]:
        raise ValueError("the cache is of other runs")
    finer, responses = dict(plain["finer"]), {}
    for name, (families, settings, shift, chosen_at, tuned_at) in plain["kernels"]:
        training = training_at_field(problem, runs, name, finer.get(name, 1.0))
        kernel = Kernel(tuple(families), training.split, tensor(settings))
        responses[name] = conditioned(training, training.basis(shift), kernel, chosen_at, tuned_at)
    emulator = FieldEmulator.of(problem, responses, runs, finer)
    failures = Failures(problem, record.points(record.entries[id] for id in plain["failed"]), runs.points)
    stage: Stage | Survey = Survey(seed, emulator, failures)
    if problem.calibrates:
        doubt = plain["doubt"] and Doubt(
            plain["doubt"]["points"].reshape(-1, len(problem.unknowns.names)), plain["doubt"]["weight"]
        )
        stage = Stage(seed, emulator, failures, Population(**plain["population"]), plain["hidden"], doubt)
    return History(
        tuple(plain["rows"]), stage, Verdict(**plain["verdict"]), frozenset(plain["seen"]), frozenset(plain["failed"])
    )
