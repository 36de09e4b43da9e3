"""A PEST case's parameters, as priors, starting values and ties.

The model gets PEST's value times its scale, plus its offset. It is that number which is calibrated.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from seqdesign import limits
from seqdesign.cli.pest_control import Control
from seqdesign.cli.pest_tables import PARAMETERS, Row
from seqdesign.errors import InputError, listed, suggestion
from seqdesign.simulator.interface import RUN_COLUMNS

TRANSFORMS = ("none", "log", "fixed", "tied")


@dataclass
class Parameters:
    """What campaign.toml says of the parameters.

    Attributes:
        priors: Each parameter's prior, or its fixed value.
        start: The starting values.
        tied: The ties, as `Command` takes them.
        remarks: Something that is not carried over → the parameters that it applies to.
    """

    priors: dict[str, Any] = field(default_factory=dict)
    start: dict[str, float] = field(default_factory=dict)
    tied: dict[str, dict[str, Any]] = field(default_factory=dict)
    remarks: dict[str, list[str]] = field(default_factory=dict)

    @property
    def adjustable(self) -> int:
        return sum(not isinstance(prior, float) for prior in self.priors.values())

    @property
    def notes(self) -> list[str]:
        notes = [f"{remark}: {listed(names)}." for remark, names in self.remarks.items()]
        if self.adjustable > (most := limits.PARAMETERS.most):
            notes.append(f"{self.adjustable} parameters are adjustable, and the most is {most}. Fix the least useful.")
        return notes

    def remark(self, text: str, name: str) -> None:
        self.remarks.setdefault(text, []).append(name)


@dataclass(frozen=True)
class _Parameter:
    """One row of parameter data. Its numbers are PEST's, before scale and offset."""

    row: Row

    @property
    def transform(self) -> str:
        return self.row.text("partrans").lower()

    @property
    def is_adjustable(self) -> bool:
        return self.transform in ("none", "log")

    @property
    def value(self) -> float:
        return self.row.number("parval1")

    @property
    def bounds(self) -> list[float]:
        return sorted(self.row.number(key) for key in ("parlbnd", "parubnd"))

    @property
    def scale(self) -> float:
        return self.row.number("scale", "1")

    @property
    def offset(self) -> float:
        return self.row.number("offset", "0")

    def for_model(self, value: float) -> float:
        return value * self.scale + self.offset


def read_parameters(control: Control) -> Parameters:
    found = Parameters()
    stated, parents = _stated(control, found)
    if control.is_on("tie_by_group"):
        parents |= _parents_by_group(stated, parents)
    ratios = {name: _root_and_ratio(name, stated, parents, found) for name in parents}
    bounds = {name: one.bounds for name, one in stated.items() if one.is_adjustable and name not in parents}
    _check_tied_bounds(stated, ratios, bounds, control.is_on("enforce_tied_bounds"), found)
    # The table of runs has taken a few names. Such a parameter gets another, and its fields are tied to that.
    names = {name: unused_name(name, {*stated, *RUN_COLUMNS}) if name in RUN_COLUMNS else name for name in stated}
    for name, one in stated.items():
        root, ratio = ratios.get(name, (name, 1.0))
        if root != name and root in bounds and stated[root].scale:
            found.tied[name] = _tie(one, stated[root], names[root], ratio)
            continue
        if root != name:
            found.remark("Parameters that are tied to a fixed one are fixed too", name)
        if names[name] != name:
            found.tied[name] = {"parent": names[name], "factor": 1.0}
            found.remark('Names that the table of runs has taken, and that now begin with "pest_"', name)
        _add_prior(names[name], one, bounds.get(name), found)
    return found


def unused_name(name: str, taken: set[str]) -> str:
    while name in taken:
        name = f"pest_{name}"
    return name


def _stated(control: Control, found: Parameters) -> tuple[dict[str, _Parameter], dict[str, str]]:
    """The parameters by name, and each tied one's parent."""
    stated, parents = dict[str, _Parameter](), dict[str, str]()
    for row in control.rows("parameter data", PARAMETERS):
        name, second = row.text("parnme").lower(), row.text("partrans").lower()
        # A classic section ends with a line for each tied parameter: its name, and its parent's.
        if name in stated and (second not in TRANSFORMS or len(row.cells) == 2):
            parents[name] = second
        elif name in stated:
            raise InputError(f'{row.where} states "{name}" twice. Remove one of them.')
        elif second not in TRANSFORMS:
            cause = f'ties "{name}", which is not a parameter' if len(row.cells) == 2 else f'has PARTRANS "{second}"'
            raise InputError(f"{row.where} {cause}. A parameter's name is followed by one of {listed(TRANSFORMS)}.")
        else:
            stated[name] = _Parameter(row)
            if second == "tied" and row.cells.get("partied"):
                parents[name] = row.text("partied").lower()
    if not stated:
        raise InputError(f"{control.path} has no parameter data.")
    for name, one in stated.items():
        if one.transform != "tied":
            if parents.pop(name, None):
                found.remark('Lines that give a parent to a parameter whose PARTRANS is not "tied"', name)
        elif name not in parents:
            raise InputError(
                f'{one.row.where} says that "{name}" is tied, but not to what. Add a line with its name and its '
                'parent\'s, or a column "partied".'
            )
        elif parents[name] not in stated:
            raise InputError(
                f'{one.row.where} has "{name}", whose parent "{parents[name]}" is not a parameter.'
                f"{suggestion(parents[name], stated)}"
            )
    return stated, parents


def _parents_by_group(stated: dict[str, _Parameter], parents: dict[str, str]) -> dict[str, str]:
    """The ties of PEST++'s tie_by_group: to the first adjustable parameter of each group. Parents stay free."""
    firsts, found, exempt = dict[str, str](), dict[str, str](), set(parents.values())
    for name, one in stated.items():
        if one.is_adjustable and name not in exempt:
            first = firsts.setdefault(one.row.text("pargp").lower(), name)
            if first != name:
                found[name] = first
    return found


def _root_and_ratio(
    name: str, stated: dict[str, _Parameter], parents: dict[str, str], found: Parameters
) -> tuple[str, float]:
    """The parameter at the end of a chain of ties, and the ratio of this one's value to it."""
    chain, ratio = [name], 1.0
    while (parent := parents.get(chain[-1])) is not None:
        if parent in chain:
            raise InputError(f"{stated[name].row.where} begins a circle of ties: {listed(chain)}. Untie one of them.")
        if stated[parent].value != 0:
            ratio *= stated[chain[-1]].value / stated[parent].value
        elif chain == [name] and stated[parent].transform != "fixed":
            found.remark("Tied parameters whose parent starts at zero get a ratio of 1, as in PEST++", name)
        chain.append(parent)
    return chain[-1], ratio


def _check_tied_bounds(
    stated: dict[str, _Parameter],
    ratios: dict[str, tuple[str, float]],
    bounds: dict[str, list[float]],
    enforce: bool,
    found: Parameters,
) -> None:
    """A tied parameter's own bounds narrow its parent's if they are enforced. Otherwise they are only remarked on."""
    for name, (root, ratio) in ratios.items():
        own = [stated[name].row.optional_number(key) for key in ("parlbnd", "parubnd")]
        if root not in bounds or ratio == 0 or None in own:
            continue
        low, high = sorted(bound / ratio for bound in stated[name].bounds)
        narrowed = [max(low, bounds[root][0]), min(high, bounds[root][1])]
        if enforce and narrowed[0] > narrowed[1]:
            raise InputError(
                f'{stated[name].row.where} has bounds that leave its parent "{root}" no value. Widen them.'
            )
        if enforce:
            bounds[root] = narrowed
        elif any(abs(new - old) > 1e-9 * abs(old) for new, old in zip(narrowed, bounds[root], strict=True)):
            found.remark("The bounds of tied parameters, which their parents can take them beyond, as in PEST++", name)


def _tie(child: _Parameter, parent: _Parameter, parent_name: str, ratio: float) -> dict[str, Any]:
    """PEST keeps the ratio of its own values. Between the model's values, that is a factor and an offset."""
    factor = ratio * child.scale / parent.scale
    offset = child.offset - factor * parent.offset
    return {"parent": parent_name, "factor": factor} | ({"offset": offset} if offset else {})


def _add_prior(name: str, one: _Parameter, bounds: list[float] | None, found: Parameters) -> None:
    """Without `bounds`, the parameter is fixed."""
    value = one.for_model(one.value)
    if (one.scale, one.offset) != (1, 0):
        found.remark("Scale and offset are folded into the bounds, so estimates are of what the model gets", name)
    low, high = sorted(map(one.for_model, bounds)) if bounds else (value, value)
    if low == high:
        found.priors[name] = value
        if bounds:
            found.remark("Parameters whose bounds are equal are fixed at their starting values", name)
        return
    is_log = one.transform == "log" and one.offset == 0 and one.scale > 0 and low > 0
    found.priors[name] = {"distribution": "loguniform", "low": low, "high": high} if is_log else [low, high]
    if one.transform == "log" and not is_log:
        found.remark("With an offset, or values that are not positive, a log parameter gets a uniform prior", name)
    if one.row.has("standard_deviation"):
        found.remark("A prior is uniform between its bounds; standard deviations are not used", name)
    if low <= value <= high:
        found.start[name] = value
    else:
        found.remark("Starting values that lie outside their bounds", name)
