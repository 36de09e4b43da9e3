"""Checks, before any run, that a problem's values reach a program and that their formats suit them."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from seqdesign.errors import InputError, InputWarning, listed, suggestion
from seqdesign.execution.filling import Place, Template
from seqdesign.execution.folders import ARGUMENTS
from seqdesign.execution.ties import Tie
from seqdesign.parameters.space import ParameterSpace
from seqdesign.simulator.interface import Interface

Places = Mapping[str, set[Place]]


def places_in(texts: Iterable[Template], names: Iterable[str]) -> dict[str, set[Place]]:
    """Each of the names that the texts use → the formats and fields that it is written in."""
    known, found = dict.fromkeys(names), dict[str, set[Place]]()
    for text in texts:
        for part in text.parts(known):
            if isinstance(part, Place):
                found.setdefault(part.name, set()).add(part)
    return found


def sample_runs(interface: Interface) -> list[dict[str, Any]]:
    """The arguments of a run at each of the first 100 conditions, with the parameters at their prior medians."""
    space = interface.space
    middle = space.parameters.from_cube(np.full((1, len(space.parameters.names)), 0.5))
    return [interface.arguments_at(point) for point in space.at_every_condition(middle)[:100]]


def check_all_used(interface: Interface, texts: Sequence[Template], places: Places, ties: Mapping[str, Tie]) -> None:
    """Refuse a value that the program would never see. One that has no places at all must read `ARGUMENTS`."""
    used = {*places, *(tie.parent for name, tie in ties.items() if name in places)}
    unused = [name for name in (*ties, *interface.space.arguments) if name not in used]
    braced = {name for text in texts for name in text.braced()}
    if not unused or not (places or braced) or any(ARGUMENTS in text.text for text in texts):
        return
    near = suggestion(unused[0], braced - {*interface.keywords, *ties})
    raise InputError(
        f"Neither the command nor a template has {{{unused[0]}}}, so the program would never see {listed(unused)}."
        + (f" They have {{{near.split(chr(34))[1]}}}; is that a misspelling?" if near else "")
    )


def check_formats(interface: Interface, runs: Sequence[Mapping[str, Any]], places: Places) -> None:
    """Check each format against the values of some runs. Warn if it rounds one that is not recorded as written."""
    space = interface.space
    for name, place in ((name, place) for name, own in places.items() for place in own):
        is_constant = name in interface.grid.names and not space.experiment_inputs
        is_checked = (place.format or place.width) and name in interface.keywords and name not in space.parameters.names
        for run in runs[:1] if is_constant else runs:
            place.text(run[name])
            if is_checked and (value := _first_moved(place, run[name])) is not None:
                text = f'The program gets {place.text(value).strip()} where "{name}" is {value}; give it more digits.'
                warnings.warn(text, InputWarning, stacklevel=5)
                break


def rounding_places(parameters: ParameterSpace, places: Places) -> dict[str, set[Place]]:
    """The places that round each parameter. Beside a finer format, one that shows few values is only a label."""
    found, levels = {}, np.linspace(0.001, 0.999, 200)[:, None].repeat(len(parameters.names), 1)
    for name, values in zip(parameters.names, parameters.rounded(parameters.quantile(levels)).T, strict=True):
        if name in places and not parameters.is_integer[parameters.names.index(name)]:
            counts = {place: len({place.seen(one) for one in values.tolist()}) for place in places[name]}
            found[name] = {place for place, n in counts.items() if place.width or n >= min(50, max(counts.values()))}
            if max(counts.values()) < 3:
                raise InputError(f'The format of "{name}" shows hardly any of its range; give it more digits.')
    return found


def _first_moved(place: Place, value: Any) -> float | None:
    """The first of the value's numbers that the place rounds by more than 10⁻⁵ of its size, or of their range."""
    numbers = [one for one in np.ravel(value).tolist() if isinstance(one, float)]
    span = np.ptp(numbers) if numbers else 0.0
    return next((one for one in numbers if abs(place.seen(one) - one) > 1e-5 * min(abs(one), span or abs(one))), None)
