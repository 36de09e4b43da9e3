"""The cost of a campaign with coarser levels, against one at the last level alone.

python -m experiments.fidelities [--seeds 10] [CASE ...]
"""

import argparse
from typing import Any

import numpy as np

import seqdesign as sd
from experiments.keeping import each, kept, scored_against
from simulators.meshes import CASES

BUDGET = 200


def exact(name: str) -> Any:
    def draws() -> Any:
        case = CASES[name]
        return sd.calibrate(case.problem(), case.simulator, seed=0, draws=4000).posterior.sample(4000, 0).to_numpy()

    return np.array(kept(f"exact/levels-{name}", draws))


def trial(name: str, levels: bool, seed: int) -> dict[str, Any]:
    result = sd.Campaign(CASES[name].problem(levels), CASES[name].simulator, seed=seed).run(BUDGET)
    score = scored_against(exact(name), result.posterior.sample(4000, seed=0), grows=True)
    row = {"case": name, "levels": levels, "cost": result.cost, "runs": len(result.runs), **score}
    return row | {"solved": score["solved"] and result.converged}


def bias(name: str) -> float:
    """The root mean square of the coarsest level's error at the true parameters, in sds of the noise."""
    case, truth = CASES[name], {key: value for key, (value, _) in CASES[name].truth.items()}
    coarse, fine = (case.values(case.fidelity.levels[i], **truth) for i in (0, -1))
    return float(np.sqrt(np.mean((coarse - fine) ** 2))) / case.noise


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    for case in options.cases:
        exact(case)
        jobs = [(case, levels, seed) for levels in (True, False) for seed in range(options.seeds)]
        table = each("fidelities", trial, jobs).groupby("levels")
        summary = table.agg({"cost": ["median", "max"], "runs": "median", "gsKL": "max", "solved": "sum"})
        ratio = table.cost.median()[True] / table.cost.median()[False]
        print(f"{case}: bias {bias(case):.0f} sds, ratio {ratio:.2f}\n{summary.round(3)}", flush=True)
