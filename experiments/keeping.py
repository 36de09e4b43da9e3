"""What the long experiments have finished, kept in results/ so that they can be stopped and started again.

Delete that folder to measure afresh. WORKERS in the environment sets the number of processes; by default, two.
"""

import json
import multiprocessing
import os
import re
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from seqdesign.analysis.divergence import gaussian_kl
from seqdesign.files import replace_whole
from simulators import awkward, held_out, larger, suite

FOLDER = Path(__file__).parent.parent / "results"
CASES = suite.CASES | held_out.CASES | larger.CASES | awkward.CASES
WORKERS = int(os.environ.get("WORKERS", "2"))


def kept(name: str, work: Callable[[], Any]) -> Any:
    """What `work` gives, as JSON would hold it."""
    path = FOLDER / f"{name}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_whole(path, json.dumps(work(), default=lambda value: value.tolist()))
    return json.loads(path.read_text())


def each(name: str, trial: Callable[..., Any], jobs: Iterable[tuple[Any, ...]], fresh: bool = False) -> pd.DataFrame:
    """A row for each call of `trial`. If `fresh`, each has a new process, so that its memory is its own."""
    with multiprocessing.get_context("spawn").Pool(WORKERS, maxtasksperchild=1 if fresh else None) as pool:
        return pd.DataFrame(pool.map(partial(_one, name, trial), jobs, chunksize=1))


def _one(name: str, trial: Callable[..., Any], job: tuple[Any, ...]) -> Any:
    return kept(f"{name}/" + re.sub(r"\W+", "-", " ".join(map(str, job))), lambda: trial(*job))


def exact(case: str) -> pd.DataFrame:
    return pd.DataFrame(kept(f"exact/{case}", lambda: CASES[case].exact().to_dict("list")))


def scored(case: str, draws: Any, grows: bool = False) -> dict[str, Any]:
    return scored_against(exact(case).to_numpy(), draws, grows)


def scored_against(truth: Any, draws: Any, grows: bool = False) -> dict[str, Any]:
    """Solved means a gsKL of at most 0.1, and no margin further than 0.15 in Kolmogorov's distance.

    gsKL adds up over the parameters. If its limit `grows`, that is 0.03 for each of them, where this is more.
    """
    found = np.asarray(draws)
    divergence, distance = gaussian_kl(found, truth), stats.ks_2samp(found, truth, method="asymp").statistic.max()
    return {
        "gsKL": divergence,
        "solved": bool(divergence <= max(0.1, 0.03 * truth.shape[1] * grows) and distance <= 0.15),
    }
