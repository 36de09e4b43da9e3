"""The lines of PEST's files and of the results that they read. PEST takes both as bytes, in any encoding."""

from __future__ import annotations

import re
from pathlib import Path

from seqdesign.errors import InputError
from seqdesign.tables.text import COLOUR_CODE, read_bytes, read_lines


def text_lines(path: Path) -> list[str]:
    """A file's lines as text. An unknown encoding is no error, and stray NULs and colour codes are dropped."""
    try:
        return read_lines(path)
    except InputError:
        lines = byte_lines(re.sub(b"\0|" + COLOUR_CODE.pattern.encode(), b"", read_bytes(path)))
    return [decoded(line) for line in lines]


def decoded(text: str) -> str:
    """The text that some bytes stand for, given one Latin-1 character for each: in UTF-8, or else in cp1252."""
    data = text.encode("latin-1")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def byte_lines(data: bytes) -> list[str]:
    """Lines with one character for each byte, which is how a program counts columns. A final Ctrl-Z is dropped."""
    text = data.removeprefix(b"\xef\xbb\xbf").decode("latin-1")
    return re.split(r"\r*\n|\r", without_end_mark(text))


def without_end_mark(text: str) -> str:
    """The text without the Ctrl-Z with which DOS programs end a file."""
    body = text.rstrip()
    return body.rstrip("\x1a") if body.endswith("\x1a") else text
