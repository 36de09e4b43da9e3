"""What one cell can be: a number, a missing value, a unit or a name."""

from __future__ import annotations

import re

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "+nan", "null", "none", "missing"}
_MISSING |= {".", "?", "-", "--", "–", "—", "−"}
_TO_ASCII = str.maketrans("−–－＋．，\u00a0\u2009\u202f’０１２３４５６７８９", "---+.,   '0123456789")
_LIMIT = re.compile(r"(?:[<>＜＞]=?|[≤≥])\s*")
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE | re.ASCII)


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    western = rf"[1-9]\d{{0,2}}(?P<group>[{thousands} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else ""
    fraction = r"\.\d*" if decimal == "." else r",\d+"
    return re.compile(rf"[+-]?(?:(?:\d+|{western}{indian})(?:{fraction})?|[{decimal}]\d+)(?:[eEdD][+-]?\d+)?", re.ASCII)


_NUMBERS = {
    ".": (_number_pattern(".", ","), str.maketrans("dD", "ee", ", '")),
    ",": (_number_pattern(",", "."), str.maketrans("dD,", "ee.", ". '")),
}

_SYMBOL = (
    r"[pnuµμmcdhkMG]?(?:m|g|s|A|K|mol|M|Hz|N|Nm|Pa|J|W|Wh|V|C|F|S|T|H|L|l|eV|bar|rad|Ω|Bq|Gy|Sv|cal)"
    r"|[°º] ?[CF]?|%|‰|\$|€|£|Å|h|d|y|t|ha|in|ft|lb|oz|psi|atm|mmHg|dB|rpm|mph|pp[mb]|a\.u\."
    r"|(?i:(?:sec|second|min|minute|hr|hour|day|week|month|yr|year|meter|metre|gram|kelvin|deg|degree|ohm|volt"
    r"|count|case|cell|person|unit)s?|deg ?[CF]|people|percent|usd|eur|gbp|unitless|dimensionless)"
)
_FACTOR = rf"(?:{_SYMBOL})(?:(?:\^|\*\*)?-?[1-4]|⁻?[¹²³])?"
_UNIT = re.compile(rf"(?:1?/)?{_FACTOR}(?:[/*·. ]{_FACTOR}){{0,5}}|[(\[](?:1/)?(?:[^\W\d]|[°%‰$€£-]).*[)\]]|\[1?\]")
# A number with a slip in it: "0.2x", "<5", "O.3", "l2", "about 3", "x0.25".
_MISTYPED = re.compile(r"\W*\d.*|[OoIl][\dOoIl.,]*|(?i:about|approx|ca|circa)\W+\d.*|[^\d_=(\[]*\d+[.,]\d+")


def readings(cell: str) -> dict[str, str]:
    """For each decimal mark under which the cell is a number, that number as ``float`` reads it."""
    cell = cell.translate(_TO_ASCII)
    if _INFINITY.fullmatch(cell):
        return dict.fromkeys(_NUMBERS, cell)
    return {mark: cell.translate(plain) for mark, (pattern, plain) in _NUMBERS.items() if pattern.fullmatch(cell)}


def split_limit(cell: str) -> tuple[str, str]:
    """The sign that marks a censored measurement, as in ``<0.02``, and the rest. Any other cell has no sign."""
    found = _LIMIT.match(cell)
    return (found[0], cell[found.end() :]) if found and readings(cell[found.end() :]) else ("", cell)


def is_missing(cell: str) -> bool:
    """Whether the cell is empty or a usual spelling of "no value"."""
    return cell.casefold() in _MISSING


def is_unit(cell: str) -> bool:
    """Whether the cell is made of known units, or is a word in brackets."""
    return bool(_UNIT.fullmatch(cell)) and not is_mistyped(cell)


def is_mistyped(cell: str) -> bool:
    """Whether the cell looks like an attempt at a number."""
    return bool(_MISTYPED.fullmatch(cell)) and not re.match(r"[(\[]?1/[^\W\d]|\[1\]|[Il]$", cell)


def is_word(cell: str) -> bool:
    """Whether the cell has a letter and is neither a number nor a missing value."""
    return any(map(str.isalpha, cell)) and not is_missing(cell) and not readings(cell)
