"""seqdesign beside PyVBMC: the runs until each stops by itself, and each one's own time at our budgets.

python -m experiments.peers [SEEDS]
"""

import sys
import time
from typing import Any

import numpy as np
import pandas as pd

import seqdesign as sd
from experiments import vbmc
from experiments.keeping import CASES, each, scored
from experiments.suite import campaign
from simulators import suite

TIMED = ("flu", "rat43", "spill")


def theirs(name: str, seed: int) -> dict[str, Any]:
    found = vbmc.solve(CASES[name], seed)
    return {"case": name, "runs": found["runs"], "converged": found["converged"], **scored(name, found["draws"])}


def timed(name: str, seed: int) -> dict[str, Any]:
    """One after the other in one process, each after a short run that gets its imports done."""
    case, simulating = CASES[name], []

    def simulator(**arguments: Any) -> Any:
        start = time.perf_counter()
        value = case.formula(**arguments)
        simulating.append(time.perf_counter() - start)
        return value

    sd.Campaign(case.problem(), case.formula, seed=seed).run(12)
    vbmc.solve(case, seed, 10)
    start = time.perf_counter()
    sd.Campaign(case.problem(), simulator, seed=seed).run(case.budget, stop_early=False).posterior.sample(4000, seed=0)
    ours = time.perf_counter() - start - sum(simulating)
    return {"case": name, "seqdesign": ours, "PyVBMC": vbmc.solve(case, seed, case.budget)["seconds"]}


def main(seeds: int) -> None:
    jobs = [(name, seed) for seed in range(seeds) for name in suite.CASES]
    tables = {
        "PyVBMC": each("pyvbmc", theirs, jobs),
        "seqdesign": each("suite", campaign, [(name, seed, True) for name, seed in jobs]),
    }
    figures = {"runs": "median", "converged": "sum", "solved": "sum", "gsKL": "median"}
    both = pd.concat({tool: table.groupby("case", sort=False).agg(figures) for tool, table in tables.items()}, axis=1)
    ratio = both["seqdesign"]["runs"] / both["PyVBMC"]["runs"]
    print(pd.concat([both, ratio.to_frame(("ratio", ""))], axis=1).round(4).to_string())
    print(np.exp(np.log(ratio).groupby(lambda name: "curve" if CASES[name].curve else "point").mean()).round(3))

    times = each("timed", timed, [(name, seed) for name in TIMED for seed in range(seeds)])
    print(times.assign(ratio=times["seqdesign"] / times["PyVBMC"]).groupby("case").median().round(2))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 3)
