"""What the long experiments have finished, kept in results/ so that they can be stopped and started again.

Delete that folder to measure afresh.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simulators import held_out, suite

FOLDER = Path(__file__).parent.parent / "results"
CASES = suite.CASES | held_out.CASES


def kept(name: str, work: Callable[[], Any]) -> Any:
    """What `work` gives, as JSON would hold it."""
    path = FOLDER / f"{name}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".draft")
        draft.write_text(json.dumps(work(), default=np.ndarray.tolist))
        draft.replace(path)
    return json.loads(path.read_text())


def exact(case: str) -> pd.DataFrame:
    return pd.DataFrame(kept(f"exact/{case}", lambda: CASES[case].exact().to_dict("list")))
