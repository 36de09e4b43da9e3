"""Numbers as programs print them, and the signs that one has been damaged."""

from __future__ import annotations

import re
from collections.abc import Sequence

from seqdesign.simulator.alignment import Damaged

# Fortran leaves out the E of an exponent that has three digits.
BARE_EXPONENT = re.compile(r"(?<![\w.])(\d?\.\d+)([-+][1-3]\d\d)(?![\w.]|[-+]\d)")
_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?|nan|inf(?:inity)?)", re.IGNORECASE | re.ASCII)
_WRECK = re.compile(
    r"(?:[-+.\d*#?]|(?<=[\d.])[ed]|nanq?|\(?(?:ind|snan|qnan)\)?|inf(?:inity)?|\(0x\w+\))+", re.IGNORECASE
)


def number(text: str) -> float | None:
    text = BARE_EXPONENT.sub(r"\1e\2", text)
    return float(text.lower().replace("d", "e")) if _NUMBER.fullmatch(text) else None


def was_a_number(text: str) -> bool:
    """Whether it is one, or what is left of one: overflow stars, two that run together, a C library's NaN."""
    return bool(_WRECK.fullmatch(text) and text.strip("-+.#?"))


def check_whole(earlier: Sequence[str], last: str, where: str) -> None:
    """Refuse a file's very last word if it falls short of the form that all the `earlier` ones of its kind share."""
    forms = {_form(text) for text in earlier}
    if len(earlier) > 1 and len(forms) == 1 and (form := forms.pop()) != _form(last) and form.startswith(_form(last)):
        raise Damaged(f"{where} ends in {last!r} with no line end, so it seems to have been cut short.")


def _form(text: str) -> str:
    """From the decimal point on, with every digit and sign alike."""
    text = BARE_EXPONENT.sub(r"\1e+00", text.lower()).lstrip("+-0123456789")
    return re.sub(r"\d", "0", re.sub(r"([ed])[-+](\d\d)\d$", r"\1+\2", text)).replace("-", "+")
