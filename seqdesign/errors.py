"""The errors that seqdesign raises, and the wording they share."""

from __future__ import annotations

import difflib
import numbers
from collections.abc import Iterable, Mapping
from typing import Any


class InputError(ValueError):
    """A mistake in what the user gave. The message names the thing, what is wrong with it and what would do."""


class SimulatorError(RuntimeError):
    """The simulator fails too often to go on. Its own exception, if it raised one, is the ``__cause__``."""


class JournalError(OSError):
    """The journal cannot be written or read, as on a full disk. What it holds is intact."""

    def __str__(self) -> str:
        return str(self.strerror)

    def noting(self, sentence: str) -> JournalError:
        return JournalError(self.errno, f"{self}{sentence}")


class ExtrapolationWarning(UserWarning):
    """A prediction is far from any measurement, or between the points of a coarse grid."""


class InputWarning(UserWarning):
    """Something that the user gave is taken as it stands, but may well be a mistake."""


class FailureWarning(InputWarning):
    """A campaign's first runs have all failed, and it is searching on."""


def count(what: str, value: Any, least: int = 1) -> int:
    """`value` as a whole number of at least `least`."""
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value).is_integer()
    if not whole or float(value) < least:
        raise InputError(f"{what} is {value!r}; give a whole number of at least {least}.")
    return int(float(value))


def check_choice(argument: str, value: object, known: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{argument} is {value!r}; there are {listed(known)}.{suggestion(value, known)}")


def by_name(argument: str, stated: Any, names: tuple[str, ...], kind: str = "outputs") -> dict[str, Any]:
    """What an argument states for each of `names`: one value for all, or a mapping, with None for any it leaves out."""
    if not isinstance(stated, Mapping):
        return dict.fromkeys(names, stated)
    for name in stated:
        if name not in names:
            raise InputError(
                f'{argument} names "{name}", which is not among the {kind} {listed(names)}.{suggestion(name, names)}'
            )
    return {name: stated.get(name) for name in names}


def listed(names: Iterable[object]) -> str:
    """Names in quotes as a phrase: ``"a", "b" and "c"``."""
    quoted = [f'"{name}"' for name in names]
    if len(quoted) > 12:
        quoted = [*quoted[:10], f"{len(quoted) - 10} more"]
    return f"{', '.join(quoted[:-1])} and {quoted[-1]}" if len(quoted) > 1 else "".join(quoted) or "none"


def suggestion(name: object, known: Iterable[object]) -> str:
    """`` Did you mean "x"?`` for the known name nearest to `name`, or nothing if none is near."""
    folded = {str(option).casefold(): option for option in known}
    wanted = str(name).casefold()
    near = difflib.get_close_matches(wanted, folded, n=1) or [key for key in folded if key.startswith(wanted)]
    return f' Did you mean "{folded[near[0]]}"?' if near else ""


def check_level(level: Any) -> None:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"level is {level!r}; give a probability between 0 and 1, such as 0.9.")


def counted(n: int, noun: str) -> str:
    return f"{n} {noun}{'' if n == 1 else 's'}"
