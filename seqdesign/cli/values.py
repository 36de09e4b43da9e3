"""What TOML has no type for: distributions, models of the errors, grids, discrepancies and tables."""

from __future__ import annotations

import numbers
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from seqdesign import limits
from seqdesign.cli import loading
from seqdesign.errors import InputError, count, listed, suggestion
from seqdesign.observation.errors import Discrepancy
from seqdesign.observation.noise.counts import Binomial, NegativeBinomial, Poisson
from seqdesign.observation.noise.model import NoiseModel
from seqdesign.observation.noise.normal import LogNormal, Normal
from seqdesign.observation.noise.student import StudentT
from seqdesign.parameters.margins import bounds
from seqdesign.simulator.fidelity import Fidelity
from seqdesign.tables.dates import as_dates, as_days, has_zone, is_date, read_dates
from seqdesign.tables.frame import TableFile
from seqdesign.tables.table import Table

FAMILIES = (stats.rv_continuous, stats.rv_discrete)
READING = ("file", "sheet", "decimal", "encoding", "dayfirst")
# Names that a person would try, with the SciPy distribution that their two settings make.
FRIENDLY: dict[str, tuple[tuple[str, str], Any]] = {
    "uniform": (("low", "high"), lambda low, high: stats.uniform(low, high - low)),
    "loguniform": (("low", "high"), stats.loguniform),
    "normal": (("mean", "sd"), stats.norm),
    "lognormal": (("median", "log_sd"), lambda median, log_sd: stats.lognorm(log_sd, scale=median)),
}
MODELS: dict[str, type[NoiseModel]] = {
    model.__name__.lower(): model for model in (Normal, LogNormal, StudentT, Poisson, NegativeBinomial, Binomial)
}
MULTIVARIATE = {
    "multivariate_normal": ("mean", "cov"),
    "multivariate_t": ("loc", "shape", "df"),
    "dirichlet": ("alpha",),
}


@dataclass(frozen=True)
class _StatedFile(TableFile):
    """A file that campaign.toml names under a key. An error says how to give there the option that it asks for."""

    key: str = ""

    def read(self, text: Collection[str] = ()) -> pd.DataFrame:
        try:
            return super().read(text)
        except InputError as error:
            settings = [name for name in READING[1:] if f"et {name}" in str(error)]
            hint = f' In this file: {self.key} = {{ file = "...", {settings[0]} = "..." }}' if settings else ""
            raise InputError(f"{error}{hint}") from None


def parameters(stated: dict[str, Any], folder: Path) -> dict[Any, Any]:
    """A joint prior's key is its parameters' names, with commas between them."""
    found: dict[Any, Any] = {}
    for key, one in stated.items():
        if isinstance(one, dict) and ("draws" in one or one.get("distribution") in tuple(MULTIVARIATE)):
            found[tuple(name.strip() for name in key.split(","))] = _joint(f'The prior of "{key}"', one, folder)
        else:
            found[key] = _prior(key, one)
    return found


def noise(stated: Any, outputs: list[str], folder: Path, what: str = "noise") -> Any:
    if not isinstance(stated, dict) or "distribution" in stated:
        return distributions(what, stated)
    if "model" not in stated or "model" in outputs:
        return {name: noise(one, [], folder, f'{what} of "{name}"') for name, one in stated.items()}
    settings = dict(stated)
    if ":" in (name := str(settings.pop("model"))):
        own = {key: distributions(f"{what}: {key}", one) for key, one in settings.items()}
        return loading.called(name, partial(loading.function("model", name, folder), **own))
    if (model := MODELS.get(re.sub(r"[-_ ]", "", name.lower()))) is None:
        known = [one.__name__ for one in MODELS.values()]
        raise InputError(f'{what} has the model "{name}"; there are {listed(known)}.{suggestion(name, known)}')
    _check_keys(f"{what}, which is {name},", settings, tuple(one.name for one in fields(model) if one.init))
    if model is Binomial and "trials" not in settings:
        raise InputError(f"{what}, which is {name}, needs trials: a number, or the name of a column.")
    if isinstance(settings.get("covariance"), str | dict):
        settings["covariance"] = Table.of(table("covariance", settings["covariance"], folder), "covariance").frame
    return model(**{key: distributions(f"{what}: {key}", one) for key, one in settings.items()})


def tables(key: str, stated: Any, folder: Path) -> Any:
    """One table, or a list of them."""
    return [table(key, one, folder) for one in stated] if isinstance(stated, list) else table(key, stated, folder)


def _joint(what: str, stated: dict[str, Any], folder: Path) -> Any:
    if "draws" in stated:
        _check_keys(what, stated, ("draws",))
        return table("draws", stated["draws"], folder)
    settings = dict(stated)
    _check_keys(what, settings, ("distribution", *MULTIVARIATE[name := settings.pop("distribution")]))
    try:
        return getattr(stats, name)(**settings)
    except (TypeError, ValueError, np.linalg.LinAlgError) as error:
        raise InputError(f"{what}, which is {name}, is not valid: {error}") from None


def _prior(name: str, stated: Any) -> Any:
    if isinstance(stated, dict) and "distribution" not in stated:
        stated = {"distribution": "uniform"} | stated
    if isinstance(stated, dict):
        return _distribution(f'The parameter "{name}"', stated)
    if isinstance(stated, bool) or not isinstance(stated, list | int | float):
        raise InputError(
            f'The parameter "{name}" is {stated!r}; give [low, high], a number to fix it at, or a table such as '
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


def fidelity(stated: dict[str, Any] | None) -> Fidelity | None:
    if stated is None:
        return None
    _check_keys("fidelity", stated, ("name", "levels", "costs"))
    if not {"name", "levels"} <= stated.keys():
        raise InputError('fidelity needs a name and levels, as in { name = "cells", levels = [20, 80, 320] }.')
    return Fidelity(**stated)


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
    reading = dict(stated) if isinstance(stated, dict) else {"file": stated}
    _check_keys(key, reading, READING)
    if not isinstance(reading.get("file"), str):
        raise InputError(f'{key} needs a file, as in {{ file = "data.xlsx", sheet = "tests" }}.')
    path = folder / Path(reading.pop("file")).expanduser()
    reading |= {name: str(one) for name, one in reading.items() if name != "dayfirst"}
    return _StatedFile(path, reading, key)


def _even(name: str, stated: dict[str, Any]) -> Any:
    what = f'The grid of "{name}"'
    _check_keys(what, stated, ("start", "stop", "points"))
    points = count(f"{what}: points", stated.get("points"), least=2)
    limits.CURVE.check(f"{what} has", points)
    ends = [stated.get("start"), stated.get("stop")]
    if all(map(is_date, ends)):
        dates = as_dates(np.linspace(*bounds(what, as_days(read_dates(ends, lambda _: what))), points))
        return np.datetime_as_string(dates, timezone="UTC", unit="us") if has_zone(ends) else dates
    return np.linspace(*bounds(what, ends), points)


def _distribution(what: str, stated: dict[str, Any]) -> Any:
    settings = dict(stated)
    name = str(settings.pop("distribution"))
    family = getattr(stats, name, None)
    if name not in FRIENDLY and not isinstance(family, FAMILIES):
        known = [*FRIENDLY, *(one for one in dir(stats) if isinstance(getattr(stats, one), FAMILIES))]
        raise InputError(
            f'{what} has the distribution "{name}"; give {listed(FRIENDLY)}, or one of scipy.stats.'
            f"{suggestion(name, known)}"
        )
    shapes = (getattr(family, "shapes", None) or "").replace(",", " ").split()
    keys, needed = (*shapes, "loc", *["scale"] * (not isinstance(family, stats.rv_discrete))), shapes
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
