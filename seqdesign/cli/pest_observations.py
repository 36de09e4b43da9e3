"""A PEST case's observations, as a table of measurements and limits."""

from __future__ import annotations

from seqdesign.cli.pest_control import Control
from seqdesign.cli.pest_tables import OBSERVATIONS, Row, words
from seqdesign.errors import InputError, counted, listed

COLUMNS = ("observation", "measured", "sd", "group")
Measurement = tuple[str, float | str, float, str]

# How the name of a group of limits begins. In PEST++, ">@" means that the stated value is above the model's.
LIMIT_GROUPS = {"<": ("l_", "less", ">@"), ">": ("g_", "greater", "<@")}
LIMIT_COLUMNS = {">": "greater_than", "<": "less_than"}
# Further columns that mean something to PEST++, and what becomes of the observations that have them.
NOT_CARRIED = {
    "link_to": "whose noise is linked to another's; here the errors are independent",
    "drop_violations": "whose violations PEST++ would drop; here a violation only counts as a misfit",
    "lower_bound": "with a lower_bound on PEST++'s draws of the noise; here the noise is normal",
    "upper_bound": "with an upper_bound on PEST++'s draws of the noise; here the noise is normal",
    "cycle": "with a cycle of data assimilation; here all are compared with one run",
    "state_par_link": "whose value PEST++ passes on to a parameter; here it is not passed on",
}


def read_observations(control: Control, instructed: list[str], notes: list[str]) -> list[Measurement]:
    """Rows with the `COLUMNS`. A limit is text, such as ``<0.9``.

    `instructed` has the names that the instruction files read. What is not carried over is added to `notes`.
    """
    measurements, seen, remarks = list[Measurement](), set[str](), dict[str, list[str]]()
    mode = control.mode
    for row in control.rows("observation data", OBSERVATIONS):
        name, group = row.text("obsnme").lower(), row.text("obgnme", "")
        if name in seen:
            raise InputError(f'{row.where} states "{name}" twice. Remove one of them.')
        seen.add(name)
        if why := _why_left_out(row, group.lower(), mode):
            remarks.setdefault(why, []).append(name)
            continue
        measurements += [(name, value, _sd(row), group) for value in _values(row, group.lower())]
        for remark in _remarks(row, group.lower()):
            remarks.setdefault(remark, []).append(name)
    if not measurements:
        raise InputError(f"{control.path} has no observation with a weight, so there is nothing to calibrate to.")
    unread = {name for name, *_ in measurements} - set(instructed)
    remarks["that no instruction file reads; add instructions, or remove the row"] = sorted(unread)
    remarks["that instructions read, but that the control file lacks"] = sorted(set(instructed) - seen)
    for why, names in remarks.items():
        notes += [f"{counted(len(names), 'observation')} {why}: {listed(names)}."] * bool(names)
    if any(len(words(line)) > 1 for line in control.lines("observation groups")):
        notes.append("Covariance files and targets of observation groups. The weights are used in their place.")
    counts = " ".join(control.lines("control data")[1:2]).split()
    if len(counts) > 1 and counts[1].isdecimal() and int(counts[1]) != len(seen):
        notes.append(f"NOBS is {counts[1]}, but the file has {len(seen)}. Check that it is complete.")
    return measurements


def _why_left_out(row: Row, group: str, mode: str) -> str:
    has_only_sd = not row.has("weight") and _stated_sd(row) is not None
    if not has_only_sd and row.number("weight") <= 0:
        return "of no weight"
    # In any other mode, PEST fits these groups like the rest.
    if group.startswith("regul") and mode.startswith("regul"):
        return "for regularisation"
    if group == "predict" and mode.startswith("predict"):
        return "for predictive analysis"
    if "obsval" in row.cells and not row.has("obsval") and not _column_limits(row):
        return "with a missing value"
    return ""


def _values(row: Row, group: str) -> list[float | str]:
    """The measured value, or one limit or two. A group of limits overrules the columns, as in PEST++."""
    if sign := _group_sign(group):
        return [f"{sign}{row.number('obsval')!r}"]
    return [*_column_limits(row)] or [row.number("obsval")]


def _group_sign(group: str) -> str:
    """``<`` or ``>`` for a group of limits; otherwise an empty string."""
    return next((sign for sign, prefixes in LIMIT_GROUPS.items() if group.startswith(prefixes)), "")


def _column_limits(row: Row) -> list[str]:
    limits = {sign: row.optional_number(column) for sign, column in LIMIT_COLUMNS.items()}
    return [f"{sign}{limit!r}" for sign, limit in limits.items() if limit is not None]


def _stated_sd(row: Row) -> float | None:
    sd = row.optional_number("standard_deviation")
    return sd if sd is not None and sd > 0 else None


def _sd(row: Row) -> float:
    return _stated_sd(row) or 1 / row.number("weight")


def _remarks(row: Row, group: str) -> list[str]:
    remarks = [remark for column, remark in NOT_CARRIED.items() if row.has(column)]
    if _group_sign(group):
        remarks.append("taken as a limit for its group's name, as in PESTPP-IES; to fit a value, remove the < or >")
    if row.has("standard_deviation") and _stated_sd(row) is None:
        remarks.append("whose standard_deviation is not a positive number, so that the weight is used")
    for column in LIMIT_COLUMNS.values():
        if row.has(column) and row.optional_number(column) is None:
            remarks.append(f"whose {column} is not a finite number, and is ignored")
    return remarks
