"""Several experiments, of which a run makes one, beside the same problem wrapped in one function.

python -m experiments.several [SEEDS]
"""

import sys
import time
from typing import Any

import numpy as np

import seqdesign as sd
from experiments.keeping import each, exact, scored
from simulators.larger import CASES

# Each case's input whose values become the experiments. Without one, the curve is cut into three stretches.
SPLITS = {"ridge": "kelvin", "plateau": "site", "spectrum": None}


def trial(name: str, seed: int) -> dict[str, Any]:
    """Both campaigns are made in one process, so that their times can be compared."""
    case, column = CASES[name], SPLITS[name]
    field = case.field.assign(part=case.field[column] if column else np.arange(len(case.field)) * 3 // len(case.field))
    parts = field["part"].nunique()
    problem = sd.Problem(
        case.parameters,
        field=field,
        inputs=["part", *case.inputs],
        outputs=["y"],
        noise=case.noise,
        curve=case.inputs,
        experiments="part",
    )
    wrapped, quick, _ = campaign(case.problem(), case.formula, case.budget, seed)
    runs, seconds, result = campaign(problem, lambda part, **given: case.formula(**given), parts * case.budget, seed)
    solved = result.converged and scored(name, result.posterior.sample(4000, seed=0), grows=True)["solved"]
    ratios = {"runs, ratio": runs / (parts * wrapped), "time, ratio": seconds / quick}
    return {"case": name, "experiments": parts, "wrapped": wrapped, "runs": runs, "solved": solved, **ratios}


def campaign(problem: sd.Problem, simulator: Any, budget: int, seed: int) -> tuple[int, float, sd.Result]:
    start = time.process_time()
    result = sd.Campaign(problem, simulator, seed=seed, progress=False).run(budget)
    result.posterior.sample(4000, seed=0)
    return len(result.runs), time.process_time() - start, result


if __name__ == "__main__":
    for one in SPLITS:
        exact(one)
    jobs = [(one, seed) for one in SPLITS for seed in range(int(sys.argv[1]) if sys.argv[1:] else 2)]
    table = each("several", trial, jobs).groupby("case", sort=False)
    print(table.median().assign(solved=table["solved"].sum()).round(2).to_string())
