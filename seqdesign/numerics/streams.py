"""Random streams derived from one seed. Nothing in the package touches a global generator."""

from __future__ import annotations

import numbers
import zlib

import numpy as np

from seqdesign.errors import InputError


def settle_seed(seed: int | None) -> int:
    """The seed itself, or a new one from the operating system if there is none."""
    if seed is None:
        return int(np.random.default_rng().integers(2**63))
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"seed is {seed!r}; give a whole number that is not negative, or None.")
    return int(seed)


def stream(seed: int, purpose: str, step: int = 0) -> np.random.Generator:
    """A generator for one purpose at one step, so that drawing more for one never shifts another."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), step])
