"""A campaign's latest states and its plan, kept beside the journal so that resuming need not replay it.

If the cache is missing, damaged, or from another problem or version, it is passed over.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
from dataclasses import asdict, astuple, dataclass, field, replace
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.calibration.method import Method
from seqdesign.calibration.tempering import TemperedSample
from seqdesign.campaign.calibrating import Calibrating
from seqdesign.campaign.emulating import Emulating
from seqdesign.campaign.record import Planned, Purpose, Record
from seqdesign.campaign.state import CampaignState
from seqdesign.campaign.stopping import Progress
from seqdesign.campaign.task import Task
from seqdesign.design.exploration import Search
from seqdesign.files import replace_whole
from seqdesign.numerics.streams import stream
from seqdesign.observation.model import ObservationModel
from seqdesign.sampling.smc import Population
from seqdesign.simulator.interface import Interface
from seqdesign.simulator.runs import Runs
from seqdesign.surrogate.emulated import Emulated
from seqdesign.surrogate.misfits import Misfits
from seqdesign.surrogate.surprise import overconfidence

NAME = "warm.json"
LAYOUT = 6  # part of the key, so that a cache of another layout is passed over


@dataclass
class Cache:
    key: str
    states: dict[tuple[int, ...], CampaignState] = field(default_factory=dict)  # by the steps that they were updated at
    plan: list[Planned] = field(default_factory=list)  # points that were chosen together
    first_id: int = 0  # the id of the first of them

    def waiting(self, record: Record) -> list[Planned]:
        """What is left of the plan."""
        taken = len(record.entries) - self.first_id
        return self.plan[taken:] if taken >= 0 else []


def fingerprint(interface: Interface, observations: ObservationModel, method: Method, *more: Any) -> str:
    """A digest that changes with anything that a state depends on, other than the runs."""
    space, data, unknowns, kernel = interface.space, observations.field, observations.unknowns, method.kernel
    quantiles = unknowns.quantile(np.linspace(0.001, 0.999, 9)[:, None].repeat(len(unknowns.names), 1))
    arrays: list[Any] = [space.box, data.conditions, data.positions, quantiles, interface.given]
    for measured in data.outputs.values():
        arrays += [measured.condition, measured.position, measured.mean, measured.variance, np.array(measured.scatter)]
        arrays += [measured.rows.side, *measured.rows.given.values()]
    if space.parameters.dependent:
        arrays.append(space.parameters.draw(500, stream(0, "fingerprint")))
    errors = observations.errors.values()
    arrays += [one.model.covariance for one in errors if one.model.covariance is not None]
    stated = [
        (LAYOUT, *more, method.conditional),
        (space.arguments, space.categories, space.experiment_inputs, space.stochastic, space.parameters.fixed),
        (unknowns.names, list(interface.returned), [(repr(one.model), one.numbers) for one in errors]),
        {name: value for name, value in observations.nuisances.items() if isinstance(value, float)},
        kernel if isinstance(kernel, str) else (repr(kernel), [one.tolist() for one in kernel.state_dict().values()]),
    ]
    with contextlib.suppress(metadata.PackageNotFoundError):
        stated.append(metadata.version("seqdesign"))
    return hashlib.sha256(repr(stated).encode() + b"".join(one.tobytes() for one in arrays)).hexdigest()


def save(directory: Path, cache: Cache) -> None:
    states = [(steps, _plain_state(state)) for steps, state in cache.states.items()]
    body = json.dumps({"states": states, "plan": cache.plan, "first_id": cache.first_id}, default=_plain)
    replace_whole(directory / NAME, f'{{"key": "{_sealed(cache.key, body)}", "state":\n{body}\n}}\n')


def load(directory: Path, key: str, record: Record, task: Task) -> Cache | None:
    try:
        opening, body, _ = (directory / NAME).read_text("ascii").splitlines()
        if _sealed(key, body) not in opening:
            return None
        saved = json.loads(body, object_hook=lambda found: np.array(found["array"]) if "array" in found else found)
        states = {tuple(steps): _state(plain, record, task) for steps, plain in saved["states"]}
    except (OSError, ValueError, LookupError, TypeError):
        return None
    plan = [Planned(point, origin, purpose and Purpose(*purpose)) for point, origin, purpose in saved["plan"]]
    return Cache(key, states, plan, saved["first_id"])


def _sealed(key: str, body: str) -> str:
    return hashlib.sha256((key + body).encode()).hexdigest()


def _plain(value: Any) -> Any:
    """A tracker may have put anything in the history. What JSON has no form for is kept as text."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        return {"array": value.tolist()}
    return value.item() if isinstance(value, np.number | np.bool_) and not np.iscomplexobj(value) else str(value)


def _plain_state(state: CampaignState) -> dict[str, Any]:
    inference = state.inference
    plain = {
        "step": state.record.step,
        "growths": state.task.window.growths,
        "runs": _digest(state.record.succeeded),
        "rows": [
            {str(name): str(one) if isinstance(one, dict) else one for name, one in row.items()} for row in state.rows
        ],
        "surrogate": inference.surrogate.saved(),
        "ratios": inference.ratios,
        "progress": [astuple(batch) for batch in inference.progress],
    }
    if isinstance(inference, Calibrating):
        target, population = inference.sample.target, asdict(inference.sample.population)
        likelihood = target.temperature, target.conditional
        plain |= {"population": population, "likelihood": likelihood}
    return plain


def _state(plain: dict[str, Any], record: Record, task: Task) -> CampaignState:
    if plain["growths"].any():
        task = task.within(replace(task.window, growths=plain["growths"]))
    record = task.view(record.at(plain["step"]))
    if _digest(record.succeeded) != plain["runs"]:
        raise ValueError("the cache is of other runs")
    surrogate = Emulated.restored(
        plain["surrogate"], record.interface, task.observations, record.succeeded, task.method.kernel
    )
    ratios, progress = tuple(plain["ratios"]), tuple(Progress(*batch) for batch in plain["progress"])
    inference: Calibrating | Emulating = Emulating(task, surrogate, record.failures, ratios, progress)
    if record.space.measured:
        temperature, conditional = plain["likelihood"]
        target = LogPosterior(surrogate, temperature, conditional, failures=record.failures)
        sample = TemperedSample(target, Population(**plain["population"]), overconfidence(ratios))
        search = Search(sample, Misfits.of_the_runs(surrogate), record.explored(), task.seed)
        inference = Calibrating(search, ratios, progress)
    return CampaignState(record, task, inference, tuple(plain["rows"]))


def _digest(runs: Runs) -> str:
    return hashlib.sha256(runs.points.tobytes() + runs.values.tobytes()).hexdigest()
