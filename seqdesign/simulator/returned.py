"""What a simulator may return, as an array."""

from __future__ import annotations

import json
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.errors import InputError, InputWarning, listed, suggestion
from seqdesign.numerics.arrays import Array, Mask
from seqdesign.simulator.alignment import Aligned, Wanted
from seqdesign.simulator.endings import REMEDY, EndedEarly, padded
from seqdesign.simulator.image import Image
from seqdesign.simulator.interface import Experiment, Interface
from seqdesign.simulator.labelled import placed
from seqdesign.tables.labels import find_labels


def read_value(experiment: Experiment, value: Any, derivatives: bool = True, doubts: list[str] | None = None) -> Array:
    """What a run returned, as a new array (returned, G). Its shape is checked, but it may hold NaN.

    If it may have been misread, a warning says why. That sentence is also added to `doubts`, unless it is there.
    """
    interface = experiment.interface
    if _is_plain(value) and getattr(value, "shape", ()) == experiment.plain_shape:  # a cheap simulator's usual answer
        values = np.full(experiment.along.shape, np.nan)
        values[experiment.along] = value
        return values
    names = list(interface.returned if derivatives else interface.outputs)
    asked = [name for name in names if interface.returned[name] in experiment.outputs]
    if hasattr(value, "_asdict"):
        value = value._asdict()
    labelled = isinstance(value, pd.Series) and (len(asked) > 1 or asked[0] in value.index)
    by_words = len(asked) == 1 and _words(interface, asked[0]) and isinstance(value, Mapping) and asked[0] not in value
    is_matrix = isinstance(value, pd.DataFrame) and any(
        one.fits(value.shape) or one.fits(value.shape[::-1]) for one in experiment.images.values()
    )
    if (
        by_words
        or (is_matrix and not set(asked) & set(value.columns))
        or not (labelled or isinstance(value, Mapping | pd.DataFrame))
    ):
        if len(asked) > 1:
            raise InputError(
                f"The simulator returned {_described(value)}, but the problem asks for {listed(asked)}; "
                "return a dict by those names."
            )
        value = {asked[0]: value}
    values = np.full((len(names), len(interface.grid)), np.nan)
    found = list(value.doubts) if isinstance(value, Aligned) else []
    for name in asked:
        i = names.index(name)
        if name in value:
            values[i, experiment.along[i]] = _values(experiment, i, _placed(experiment, name, value, found))
        elif experiment.needed[names.index(interface.returned[name])].any():
            keys = list(value.keys())
            raise InputError(f'The simulator returned {listed(keys)}, but not "{name}".{suggestion(name, keys)}')
    for doubt in (doubt for doubt in dict.fromkeys(found) if doubt not in (doubts or ())):
        warnings.warn(doubt, InputWarning, stacklevel=2)
        if doubts is not None:
            doubts.append(doubt)
    return values


def wanted_of(experiment: Experiment) -> dict[str, Wanted]:
    """Where each of the experiment's outputs and derivatives is asked for."""
    interface, wanted = experiment.interface, {}
    for (name, output), needed, own in zip(
        interface.returned.items(), experiment.needed, experiment.along, strict=True
    ):
        if output in experiment.outputs:
            axis = interface.axis(name)
            asked, image = {x: experiment.grid.given[x] for x in axis}, experiment.images.get(axis)
            wanted[name] = Wanted(name, asked, needed[own], interface.after_end.get(name), image, interface.grid.zoned)
    return wanted


def failure_reason(experiment: Experiment, values: Array) -> str:
    """Why values (returned, G) make a failed run; or an empty string, if they are a result."""
    interface, lacking = experiment.interface, experiment.needed & ~np.isfinite(values)
    if not lacking.any():
        return ""
    names = np.array(list(interface.returned))[lacking.any(1)]
    reason = f"The simulator returned NaN or infinity for {listed(names)}"
    i, at = np.argwhere(lacking)[0]
    if (image := experiment.images.get(interface.axis(names[0]))) and image.shape == image.shape[::-1]:
        own = experiment.along[i]
        if np.isfinite(image.flat(image.shaped(values[i, own]).T)[experiment.needed[i, own]]).all():
            return f"{reason} at pixels that were measured. The transposed result would have a value at all of them"
    before, after = values[i, :at][experiment.needed[i, :at]], values[i, at:][experiment.along[i, at:]]
    if len(interface.axis(names[0])) == 1 and np.isfinite(before).any() and np.isnan(after).all():
        return f"{reason}, from {interface.grid.described(interface.grid.rows[at])} to the curve's end. {REMEDY}"
    return reason


def _is_plain(value: Any) -> bool:
    return isinstance(value, float) or (type(value) is np.ndarray and value.dtype == float)


def _placed(experiment: Experiment, output: str, value: Any, doubts: list[str]) -> Any:
    """An output's values. If they come with positions of their own, they go by those and not by their order."""
    interface, cells = experiment.interface, value[output]
    unlabelled = isinstance(value, dict) and type(cells) is np.ndarray and value.keys() <= interface.returned.keys()
    if unlabelled or not interface.axis(output):
        return cells
    return placed(
        value, wanted_of(experiment)[output], dict.fromkeys(interface.returned) | dict(interface.headers), doubts
    )


def _words(interface: Interface, output: str) -> str | None:
    """The input that names each of an output's values, if there is one."""
    axis = interface.axis(output)
    return axis[0] if len(axis) == 1 and axis[0] in interface.grid.words else None


def _values(experiment: Experiment, i: int, value: Any) -> Array:
    """Row i of a run's values, at the positions that it was given."""
    interface, needed = experiment.interface, experiment.needed[i, experiment.along[i]]
    output, size = list(interface.returned)[i], len(needed)
    if (x := _words(interface, output)) and isinstance(value, Mapping | pd.Series):
        value = _by_words(output, value, experiment.grid.given[x], needed)
    if hasattr(value, "detach"):
        value = value.detach().cpu().numpy()
    try:
        if value is None or isinstance(value, str | bytes) or np.iscomplexobj(value):
            raise TypeError
        values = np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else np.array(value, dtype=float)
    except (TypeError, ValueError):
        values = None
    axis = interface.axis(output)
    if image := experiment.images.get(axis):
        if values is not None and image.fits(values.shape):
            return image.flat(values)
        raise _not_the_image(image, output, axis, value, values)
    if values is not None and values.size == max(values.shape, default=1):
        if values.size == size and output not in interface.after_end:
            return values.reshape(size)
        if values.ndim and values.size <= size and output in interface.after_end:
            values, order = (
                np.append(values, np.full(size - values.size, np.nan)),
                experiment.grid.given[axis[0]].argsort(),
            )
            values[order] = padded(values[order], interface.after_end[output])
            return values
    raise _wrong_shape(experiment, output, value, values, needed)


def _not_the_image(image: Image, output: str, axis: tuple[str, ...], value: Any, values: Array | None) -> InputError:
    said = (
        f'The simulator returned {_described(value)} for "{output}"; it should return an array of shape {image.shape}, '
        f"like the {listed(axis)} that it was given."
    )
    if values is not None and image.fits(values.shape[::-1]):
        return InputError(f"{said} The transposed result would fit.")
    if values is not None and values.shape == (image.positions.size,):
        return InputError(f"{said} If it follows {axis[0]}.ravel(), end with .reshape({axis[0]}.shape).")
    return InputError(f"{said} A DataArray with those coordinates may have another shape.")


def _wrong_shape(experiment: Experiment, output: str, value: Any, values: Array | None, needed: Mask) -> InputError:
    interface, size = experiment.interface, 0 if values is None else values.size
    axis, where = interface.axis(output), f" in {experiment.label}" * bool(experiment.label)
    said = f'The simulator returned {_described(value)} for "{output}"{where}; it should return'
    if not axis:
        series = ". If one run gives a whole series, name the input it runs along in Problem(curve=[...])"
        return InputError(f"{said} one number{series * (size > 1)}.")
    said += f" an array of {len(needed)} numbers, one for each value of {listed(axis)} that it was given."
    if values is not None and values.ndim > 1 and size == len(needed) and len(axis) > 1:
        return InputError(
            f"{said} To work with images, give the field as arrays of that shape. "
            "Flattening the result may put its values in another order."
        )
    if values is None or values.shape != (size,) or size > len(needed):
        return InputError(said)
    # The positions that only other conditions were measured at may explain a short curve.
    others = interface.all_experiments.needed[:, experiment.given].sum() - experiment.needed.sum()
    if others and not experiment.label and size >= needed.sum():
        names = [name for name in interface.space.condition_inputs if name in interface.space.categories]
        names = names or list(interface.space.condition_inputs)
        return InputError(
            f"{said} Some of those belong to other conditions. To give each run only its own, state "
            f"Problem(experiments={json.dumps(names[0] if len(names) == 1 else names, ensure_ascii=False)})."
        )
    return EndedEarly(f"{said} {REMEDY}") if len(axis) == 1 and not _words(interface, output) else InputError(said)


def _by_words(output: str, value: Any, words: Any, needed: Mask) -> Any:
    if isinstance(value, pd.Series) and isinstance(value.index, pd.RangeIndex):
        return value
    keys, cells = zip(*value.items(), strict=True) if len(value) else ((), ())
    places = find_labels(keys, words.tolist())
    found = {place: cell for place, cell in zip(places.tolist(), cells, strict=True) if place >= 0}
    if len(found) < np.count_nonzero(places >= 0):
        raise InputError(f'The simulator returned two values of "{output}" under one name.')
    for word in (words[place] for place in np.flatnonzero(needed) if place not in found):
        raise InputError(f'The simulator returned {listed(keys)}, but not "{word}".{suggestion(word, keys)}')
    return [found.get(place, np.nan) for place in range(len(words))]


def _described(value: Any) -> str:
    if value is None:
        return "None"
    try:
        shape = np.shape(value)
    except ValueError:
        return "a ragged sequence"
    kind = "a complex array" if np.iscomplexobj(value) else "an array"
    return f"{kind} of shape {shape}" if shape else f"the {type(value).__name__} {str(value)[:40]!r}"
