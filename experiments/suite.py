"""The default campaign on each case: at the case's budget, or until it stops by itself within three budgets.

python -m experiments.suite [--stop] [--held-out] [--seeds 10] [CASE ...]
"""

import argparse
import time
from typing import Any

import seqdesign as sd
from experiments.keeping import CASES, each, scored
from simulators import held_out, suite


def campaign(name: str, seed: int, stop: bool) -> dict[str, Any]:
    case, start = CASES[name], time.perf_counter()
    result = sd.Campaign(case.problem(), case.formula, seed=seed).run(case.budget * (3 if stop else 1), stop_early=stop)
    draws = result.posterior.sample(4000, seed=0)
    figures = {"runs": len(result.runs), "converged": result.converged, "seconds": time.perf_counter() - start}
    return {"case": name, **figures, **scored(name, draws)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--stop", action="store_true")
    parser.add_argument("--held-out", action="store_true")
    parser.add_argument("--seeds", type=int, default=10)
    asked = parser.parse_args()
    names = asked.cases or (held_out if asked.held_out else suite).CASES
    table = each("suite", campaign, [(name, seed, asked.stop) for name in names for seed in range(asked.seeds)])
    table["wrongly"] = table["converged"] & ~table["solved"]
    figures = dict.fromkeys(["solved", "converged", "wrongly"], "sum") | dict.fromkeys(
        ["gsKL", "runs", "seconds"], "median"
    )
    print(table.groupby("case", sort=False).agg(figures).round(4).to_string())


if __name__ == "__main__":
    main()
