"""What TOML has no type for: distributions, grids, discrepancies and tables."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from seqdesign import limits
from seqdesign.errors import InputError, count, listed, suggestion
from seqdesign.problem.error_model import Discrepancy
from seqdesign.problem.priors import bounds
from seqdesign.tables import read_table

READING = ("file", "sheet", "decimal", "encoding")
# Names that a person would try, with the SciPy distribution that their two settings make.
FRIENDLY: dict[str, tuple[tuple[str, str], Any]] = {
    "uniform": (("low", "high"), lambda low, high: stats.uniform(low, high - low)),
    "loguniform": (("low", "high"), stats.loguniform),
    "normal": (("mean", "sd"), stats.norm),
    "lognormal": (("median", "log_sd"), lambda median, log_sd: stats.lognorm(log_sd, scale=median)),
}


def prior(name: str, stated: Any) -> Any:
    if isinstance(stated, dict) and "distribution" not in stated:
        stated = {"distribution": "uniform"} | stated
    if isinstance(stated, dict):
        return _distribution(f'The parameter "{name}"', stated)
    if not isinstance(stated, list):
        raise InputError(
            f'The parameter "{name}" is {stated!r}; give [low, high], or a table such as '
            '{ distribution = "normal", mean = 0, sd = 1 }.'
        )
    return stated


def distributions(what: str, stated: Any) -> Any:
    """`stated`, with each table in it that names a distribution made one."""
    if not isinstance(stated, dict):
        return stated
    if "distribution" in stated:
        return _distribution(what, stated)
    return {name: distributions(f'{what} of "{name}"', one) for name, one in stated.items()}


def discrepancy(stated: Any, outputs: list[str]) -> Any:
    if not isinstance(stated, dict):
        return stated
    if stated and set(stated) <= set(outputs):
        return {name: discrepancy(one, []) for name, one in stated.items()}
    _check_keys("discrepancy", stated, ("sd", "length", *outputs))
    if set(stated) & set(outputs):
        raise InputError("discrepancy mixes outputs with sd or length; give those inside each output's own table.")
    return Discrepancy(**{key: distributions(f"The discrepancy's {key}", one) for key, one in stated.items()})


def ranges(stated: Any) -> Any:
    """An empty list stands for the range of the measurements."""
    return {name: None if one == [] else one for name, one in stated.items()} if isinstance(stated, dict) else stated


def grid(stated: Any) -> Any:
    if not isinstance(stated, dict):
        return stated
    return {name: _even(name, one) if isinstance(one, dict) else one for name, one in stated.items()}


def table(key: str, stated: Any, folder: Path) -> Any:
    """A path; or a file with how to read it; or the columns themselves."""
    if stated is None or (
        isinstance(stated, dict) and stated and all(isinstance(one, list) for one in stated.values())
    ):
        return stated
    reading = {"file": stated} if isinstance(stated, str) else dict(stated)
    _check_keys(key, reading, READING)
    if not isinstance(reading.get("file"), str):
        raise InputError(f'{key} needs a file, as in {{ file = "data.xlsx", sheet = "tests" }}.')
    path = folder / Path(reading.pop("file")).expanduser()
    try:
        return read_table(path, **{name: str(value) for name, value in reading.items()})
    except InputError as error:
        settings = [name for name in READING[1:] if f"et {name}" in str(error)]
        hint = f' In this file: {key} = {{ file = "...", {settings[0]} = "..." }}' if settings else ""
        raise InputError(f"{error}{hint}") from None


def _even(name: str, stated: dict[str, Any]) -> Any:
    what = f'The grid of "{name}"'
    _check_keys(what, stated, ("start", "stop", "points"))
    points = count(f"{what}: points", stated.get("points"), least=2)
    limits.CURVE.check(f"{what} has", points)
    return np.linspace(*bounds(what, [stated.get("start"), stated.get("stop")]), points)


def _distribution(what: str, stated: dict[str, Any]) -> Any:
    settings = dict(stated)
    name = str(settings.pop("distribution"))
    family = getattr(stats, name, None)
    if name not in FRIENDLY and not isinstance(family, stats.rv_continuous):
        known = [*FRIENDLY, *(one for one in dir(stats) if isinstance(getattr(stats, one), stats.rv_continuous))]
        raise InputError(
            f'{what} has the distribution "{name}"; give {listed(FRIENDLY)}, or a continuous one of scipy.stats.'
            f"{suggestion(name, known)}"
        )
    shapes = (getattr(family, "shapes", None) or "").replace(",", " ").split()
    keys, needed = (*shapes, "loc", "scale"), shapes
    if name in FRIENDLY and not (family and settings and set(settings) <= set(keys)):
        keys, family = FRIENDLY[name]
        needed = list(keys)
    _check_keys(f"{what}, which is {name},", settings, keys)
    for key in [*needed, *settings]:
        if not isinstance(settings.get(key), numbers.Real):
            raise InputError(f"{what}, which is {name}, needs a number for {key}.")
    assert family is not None
    return family(**settings) if "loc" in keys else family(*(settings[key] for key in keys))


def _check_keys(what: str, stated: Iterable[str], known: tuple[str, ...]) -> None:
    for key in stated:
        if key not in known:
            raise InputError(f'{what} has no setting "{key}"; there are {listed(known)}.{suggestion(key, known)}')
