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

from seqdesign.calibration.method import Method
from seqdesign.calibration.tempering import Tempered
from seqdesign.campaign.calibration_state import CalibrationState, steering
from seqdesign.campaign.emulation_state import EmulationState
from seqdesign.campaign.history import History
from seqdesign.campaign.record import Origin, Record
from seqdesign.campaign.stopping import Verdict
from seqdesign.campaign.storage.headline import replace_whole
from seqdesign.emulator.response import Response
from seqdesign.emulator.selection import restored
from seqdesign.emulator.training import Training
from seqdesign.gp.separable import Separable
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import stream
from seqdesign.numerics.tensors import tensor
from seqdesign.problem.problem import Problem
from seqdesign.sampling.smc import Population
from seqdesign.surrogate.emulated import FieldEmulator
from seqdesign.surrogate.failures import Failures
from seqdesign.surrogate.groups import FieldRuns

NAME = "warm.json"
LAYOUT = 3  # part of the key, so that a cache of another layout is passed over


@dataclass
class WarmStart:
    settled: History | None = None  # what the latest choice was made on
    latest: History | None = None  # that, with everything told since
    plan: list[tuple[Array, Origin]] = field(default_factory=list)  # points that were chosen together
    first_id: int = 0  # the id of the first of them

    def waiting(self, record: Record) -> list[tuple[Array, Origin]]:
        """What is left of the plan."""
        taken = len(record.entries) - self.first_id
        return self.plan[taken:] if taken >= 0 else []


def fingerprint(problem: Problem, method: Method, *settings: Any) -> str:
    """Changes with anything that a state depends on, other than the runs."""
    levels = np.linspace(0.001, 0.999, 9)[:, None].repeat(len(problem.unknowns.names), 1)
    arrays: list[Any] = [
        problem.box,
        problem.field.conditions,
        problem.field.positions,
        problem.unknowns.quantile(levels),
    ]
    for measured in problem.field.outputs.values():
        arrays += [measured.condition, measured.position, measured.mean, measured.variance, np.array(measured.scatter)]
        arrays += [measured.rows.side, *measured.rows.given.values()]
    if problem.prior.dependent:
        arrays.append(problem.prior.draw(500, stream(0, "fingerprint")))
    errors = problem.errors.outputs.values()
    arrays += [one.model.covariance for one in errors if one.model.covariance is not None]
    settings = (*settings, problem.fixed, [(repr(one.model), one.numbers) for one in errors])
    fixed = {name: value for name, value in problem.errors.settings.items() if isinstance(value, float)}
    names = problem.arguments, problem.unknowns.names, problem.returned, problem.levels, problem.stochastic
    kernel = method.kernel
    stated = kernel if isinstance(kernel, str) else (repr(kernel), [v.tolist() for v in kernel.state_dict().values()])
    settings = (*settings, LAYOUT, stated, method.conditional)
    with contextlib.suppress(metadata.PackageNotFoundError):
        settings = (*settings, metadata.version("seqdesign"))
    return hashlib.sha256(repr((names, fixed, settings)).encode() + b"".join(a.tobytes() for a in arrays)).hexdigest()


def save(directory: Path, key: str, warm: WarmStart) -> None:
    latest = None if warm.latest is warm.settled else _plain_history(warm.latest)
    saved = {"settled": _plain_history(warm.settled), "latest": latest, "plan": warm.plan, "first_id": warm.first_id}
    body = json.dumps(saved, default=_plain)
    replace_whole(directory / NAME, f'{{"key": "{_sealed(key, body)}", "state":\n{body}\n}}\n')


def load(directory: Path, key: str, record: Record, method: Method, seed: int) -> WarmStart | None:
    try:
        opening, body, _ = (directory / NAME).read_text("ascii").splitlines()
        if _sealed(key, body) not in opening:
            return None
        saved = json.loads(body, object_hook=lambda found: np.array(found["array"]) if "array" in found else found)
        settled, latest = (_history(saved[name], record, method, seed) for name in ("settled", "latest"))
    except (OSError, ValueError, LookupError, TypeError):
        return None
    return WarmStart(
        settled, latest or settled, [(point, origin) for point, origin in saved["plan"]], saved["first_id"]
    )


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
    state = history.state
    plain: dict[str, Any] = {
        "rows": [
            {str(name): value if not isinstance(value, dict) else str(value) for name, value in row.items()}
            for row in history.rows
        ],
        "verdict": asdict(history.verdict),
        "seen": sorted(history.seen),
        "failed": sorted(history.failed),
        "runs": _digest(state.field.runs.points, state.field.runs.values),
        "responses": [(name, _plain_response(one)) for name, one in state.field.emulator.responses.items()],
        "typical": state.field.fitted_to.typical,
        "at_last_level": state.field.fitted_to.at_last_level,
    }
    if isinstance(state, CalibrationState):
        plain |= {
            "population": asdict(state.population),
            "temperature": state.sample.source.temperature,
            "ratios": state.sample.ratios,
            "minima": state.minima,
        }
    return plain


def _plain_response(response: Response) -> dict[str, Any]:
    kernel = response.process.kernel
    plain: dict[str, Any] = {
        "settings": kernel.hyperparameters.numpy(),
        "shift": response.basis.shift,
        "families": None,
        "metric": None,
    }
    if isinstance(kernel, Separable):
        plain |= {"families": kernel.families, "metric": None if kernel.metric is None else kernel.metric.numpy()}
    return plain | {"chosen_at": response.chosen_at, "tuned_at": response.tuned_at}


def _response(plain: dict[str, Any], training: Training) -> Response:
    kernel = training.kernel(tuple(plain["families"] or ())).with_hyperparameters(tensor(plain["settings"]))
    if isinstance(kernel, Separable) and plain["metric"] is not None:
        kernel = kernel.with_metric(tensor(plain["metric"]))
    return restored(training, plain["shift"], kernel, plain["chosen_at"], plain["tuned_at"])


def _digest(*arrays: Array) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def _history(plain: dict[str, Any] | None, record: Record, method: Method, seed: int) -> History | None:
    if plain is None:
        return None
    problem, runs = record.problem, record.runs([record.entries[id] for id in plain["seen"]])
    if _digest(runs.points, runs.values) != plain["runs"]:
        raise ValueError("the cache is of other runs")
    fitted_to = FieldRuns(problem, runs, method.kernel, plain["typical"], plain["at_last_level"])
    emulator = FieldEmulator.of(fitted_to, {y: _response(one, fitted_to.training(y)) for y, one in plain["responses"]})
    failures = Failures.at_level(problem, record.points(record.entries[id] for id in plain["failed"]), runs.points)
    state: CalibrationState | EmulationState = EmulationState(seed, emulator, failures)
    if problem.calibrates:
        source = steering(emulator, failures, method, plain["temperature"])
        found = Tempered.of(source, Population(**plain["population"]), tuple(plain["ratios"]))
        minima = None if plain["minima"] is None else plain["minima"].reshape(-1, len(problem.unknowns.names))
        state = CalibrationState(seed, found, minima)
    return History(
        tuple(plain["rows"]), state, Verdict(**plain["verdict"]), frozenset(plain["seen"]), frozenset(plain["failed"])
    )
