"""What a simulator is made of, as a digest for each part, so that a change can be noticed and named.

The modules of `execution/identity` do the work. None of them imports torch, so ``seqdesign status`` may use them.
"""

from __future__ import annotations

from typing import Any

from seqdesign.execution.identity.digests import Fingerprint, changes, digest
from seqdesign.execution.identity.earlier import earlier_parts
from seqdesign.execution.identity.files import WHOLE, of_path
from seqdesign.execution.identity.walk import parts_of

__all__ = ["WHOLE", "Fingerprint", "changes", "digest", "of_function", "of_path"]


def of_function(function: Any, title: str = "the function") -> dict[str, str]:
    """The fingerprint of any callable: the user's code that it reaches, and the data that this code holds or names.

    It runs none of that code, and its time is bounded however large the data are.
    """
    return {title: "unknown:"} | parts_of(function, title) | earlier_parts(function, title)
