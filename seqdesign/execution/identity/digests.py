"""What a fingerprint is, and how two are compared.

A fingerprint maps the title of each part of a simulator, such as ``the function "rate"``, to its digests. These are
written as ``method:digest``, separated by spaces, with the best method first. Two values are compared by the first
method that both have. If they have none in common, the part does not count as changed. A method may give alternatives,
``method:a|b``, and one match among them is enough.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable, Mapping
from typing import Any

Fingerprint = Mapping[str, str]

# These stand in place of the digests of a part that is the simulator's own state. Such a part is never compared.
ASSIGNED = "state:assigned"  # the simulator's code assigns to it
OBSERVED = "state:observed"  # it changed while runs were being made

EARLIER = "earlier: "  # begins the title of a part that is only for comparison with an earlier release's fingerprint


def digest(*parts: Any) -> str:
    """A short hash of bytes, and of values whose ``repr`` is the same in every process."""
    joined = b"\0".join(one if isinstance(one, bytes) else repr(one).encode() for one in parts)
    return hashlib.sha256(joined).hexdigest()[:16]


def contents_title(name: str) -> str:
    """The title of the part that says what a container or an object holds."""
    return f'the contents of "{name}"'


def changes(old: Fingerprint, new: Fingerprint) -> list[str]:
    """The titles of the parts that differ.

    A part that only one of them has is not listed, because the part that holds or names it has changed too.
    """
    if _has_earlier_parts(old) != _has_earlier_parts(new):
        old, new = _in_earlier_form(old), _in_earlier_form(new)
    shared = [title for title in present_parts(new) if title in old]
    if not shared:
        return ["the kind of simulator"]
    return [title for title in shared if _differ(old[title], new[title])]


def present_parts(fingerprint: Fingerprint) -> dict[str, str]:
    """The parts other than those for comparison with an earlier release."""
    return {title: value for title, value in fingerprint.items() if not title.startswith(EARLIER)}


def moved_parts(before: Fingerprint, after: Fingerprint) -> list[str]:
    """The parts that changed or appeared between two looks at one simulator, with the items of any such list."""
    moved = [*changes(before, after), *(title for title in after if title not in before)]
    containers = set(moved)
    items = [title for title in before if any(contents_title(name) in containers for name in _lists_above(title))]
    return [title for title in (*moved, *items) if not title.startswith(EARLIER)]


def with_state(fingerprint: Fingerprint, titles: Iterable[str]) -> dict[str, str]:
    """A copy in which these parts are marked as having changed during runs."""
    return dict(fingerprint) | dict.fromkeys(titles, OBSERVED)


def observed_state(fingerprint: Fingerprint) -> list[str]:
    """The titles of the parts that `with_state` has marked."""
    return [title for title, value in fingerprint.items() if value == OBSERVED]


def _differ(old: str, new: str) -> bool:
    theirs = _by_method(old)
    for method, digests in _by_method(new).items():
        if method in theirs and method != "state":
            return digests.isdisjoint(theirs[method])
    return False


def _by_method(value: str) -> dict[str, set[str]]:
    words = (word.rpartition(":") for word in value.split())
    return {method: set(digests.split("|")) for method, _, digests in words}


def _lists_above(title: str) -> list[str]:
    """For ``the value "log[3].time"``, that is ``["log"]``."""
    name = title.partition('"')[2]
    return [name[: index.start()] for index in re.finditer(r"\[\d+\]", name)]


def _has_earlier_parts(fingerprint: Fingerprint) -> bool:
    return any(title.startswith(EARLIER) for title in fingerprint)


def _in_earlier_form(fingerprint: Fingerprint) -> Fingerprint:
    """The fingerprint as an earlier release would have taken it, but without the simulator's state."""
    parts = present_parts(fingerprint)
    for title, value in fingerprint.items():
        own = title.removeprefix(EARLIER)
        holders = own, own.replace("the value ", "the contents of ", 1)
        if own != title and not any(fingerprint.get(one) in (ASSIGNED, OBSERVED) for one in holders):
            parts[own] = value
    return parts
