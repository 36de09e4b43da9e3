"""The flu model in 60 runs, when a fifth of them fail at random, and when all fail where the contact rate is over 3.

python -m experiments.failures [SEEDS]
"""

import sys
from typing import Any

import numpy as np

import seqdesign as sd
from experiments.keeping import each, scored
from simulators import flu

FIRST_DESIGN = 8


def trial(kind: str, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng([seed, 5])

    def simulator(**arguments: Any) -> np.ndarray:
        if rng.random() < 0.2 if kind == "at random" else arguments["contact"] > 3:
            raise RuntimeError("the solver diverged")
        return flu.simulator(**arguments)

    result = sd.Campaign(flu.problem, simulator, seed=seed).run(60, stop_early=False)
    failed = (result.runs["run_status"][FIRST_DESIGN:] == "failed").mean()
    return {"failing": kind, **scored("flu", result.posterior.sample(4000, seed=0)), "failed later": failed}


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 10)
    table = each("failures", trial, [(kind, seed) for kind in ("at random", "in a region") for seed in seeds])
    print(table.groupby("failing").agg({"solved": "sum", "gsKL": ["median", "max"], "failed later": ["median", "max"]}))
