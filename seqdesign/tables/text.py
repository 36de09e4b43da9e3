"""From a file's bytes to its lines."""

from __future__ import annotations

import codecs
import math
import re
from pathlib import Path

import charset_normalizer

from seqdesign import limits
from seqdesign.errors import InputError

# UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp1250", "cp1251", "cp1252", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp949", "cp950", "gbk"]
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f\ud800-\udfff]")
# What Western text does with the bytes above ASCII: a sign by itself, letters inside a word, a unit such as °C or µm².
_WESTERN = re.compile(
    r"(?<=[A-Za-z])[À-ÿŠŒŽšœžŸ]{1,3}|[À-ÿŠŒŽšœžŸ]{1,2}(?=[A-Za-z])|(?<![^\0-\x7f])[^\0-\x7f](?![^\0-\x7f])"
)
COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")  # as a program prints for a terminal
_STRAY = re.compile("[\udc80-\udcff]")
# Windows turns a CRLF that is written in text mode into CR CR LF.
_LINE_END = re.compile(r"\r\r\n|\r\n|\r|\n")


def read_lines(path: Path) -> list[str]:
    return decoded_lines(path, read_bytes(path), None, [])


def decoded_lines(path: Path, data: bytes, encoding: str | None, doubts: list[str]) -> list[str]:
    """The file's lines, without their ends. A byte-order mark overrules `encoding`. A guess is added to `doubts`."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    if encoding is None:
        data, encoding, doubt = _detect(data)
        if doubt:
            doubts.append(f"{path.name} {doubt} If that is wrong, save it as UTF-8, or set encoding to its own.")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = len(_LINE_END.split(data[: error.start].decode(encoding, "replace")))
        raise InputError(
            f"{path}, line {line}, is not {encoding} text. Save the file as UTF-8 CSV, or set encoding to its own."
        ) from None
    except (LookupError, ValueError):
        raise InputError(f'{path}: there is no text encoding "{encoding}". Try "utf-8" or "cp1252".') from None
    # DOS programs end a file with Ctrl-Z.
    lines = _LINE_END.split(COLOUR_CODE.sub("", text).replace("\ufeff", "").rstrip("\x1a"))
    for line, content in enumerate(lines, 1):
        if _CONTROL.search(content):
            raise InputError(
                f"{path}, line {line}, holds binary data. Save the table as CSV, or set encoding if the file is text."
            )
    return lines


def read_bytes(path: Path) -> bytes:
    check_file(path)
    return path.read_bytes()


def check_file(path: Path) -> None:
    """Refuse a file that is missing, cannot be opened, or is too large."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a directory. Give the path of a table in it.")
        limits.FILE.check(f"{path} has", math.ceil(path.stat().st_size / 2**20))
        path.open("rb").close()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist (looked for {path.absolute()}).") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _detect(data: bytes) -> tuple[bytes, str, str]:
    """Bytes that have no byte-order mark, mended if need be; their encoding; and a sentence if that is a guess."""
    # Digits and separators have a zero byte each in UTF-16.
    if data.count(0) > len(data) / 4:
        return data, "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be", ""
    if _decodes(data, "utf-8"):
        return data, "utf-8", ""
    text = data.decode("utf-8", "surrogateescape")
    # Other encodings seldom give valid UTF-8 by chance, and never a word of it that no stray byte touches.
    words = re.findall(r"[^\0-\x7f]+", text)
    damaged = {word for word in words if _STRAY.search(word)}
    if len(_STRAY.findall("".join(damaged))) <= len("".join({*words} - damaged)):
        line = len(_LINE_END.split(_STRAY.split(text, 1)[0]))
        mended = _STRAY.sub(lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace"), text)
        return mended.encode(), "utf-8", f"is UTF-8 but for stray bytes, the first in line {line}, read as cp1252."
    # A few accents and unit signs are too little for statistics.
    if _decodes(data, "cp1252") and _WESTERN.sub("", data.decode("cp1252")).isascii():
        return data, "cp1252", ""
    lines = [line for line in data.splitlines() if not line.isascii()]
    best = charset_normalizer.from_bytes(b"\n".join(lines), cp_isolation=_CODE_PAGES).best()
    if best is None:
        return data, "utf-8", ""
    shown = lines[0].decode(best.encoding, "replace").strip()[:40]
    return data, best.encoding, f'is not UTF-8, so its encoding is a guess: {best.encoding}, which reads "{shown}".'


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
