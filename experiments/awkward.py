"""Is "converged" true on the awkward cases? And halfway, how good is the estimate of the runs that are still needed?

python -m experiments.awkward [--seeds 5] [--batch 8] [CASE ...]
"""

import argparse
import warnings
from typing import Any

import numpy as np

import seqdesign as sd
from experiments.keeping import each, exact, scored
from simulators.awkward import CASES, ROUGH


def trial(name: str, seed: int, batch: int) -> dict[str, Any]:
    """`left out` is the most of any exact margin that lies outside the campaign's 99% interval."""
    case, truth = (CASES | ROUGH)[name], exact(name)

    def run(budget: int) -> sd.Result:
        with warnings.catch_warnings(action="ignore"):  # that the first runs have failed
            return sd.Campaign(case.problem(), case.formula, batch_size=batch, seed=seed).run(budget)

    result = run(case.budget)
    draws, runs = result.posterior.sample(4000, seed=0), len(result.runs)
    low, high = (draws.quantile(share) for share in (0.005, 0.995))
    cut = max(runs // 2, int(result.history["runs"].iloc[0]))
    return {
        "case": name,
        "converged": result.converged,
        **scored(name, draws, grows=True),
        "left out": ((truth < low) | (truth > high)).mean().max(),
        "width": (draws.std() / truth.std()).max(),
        "runs": runs,
        "failed": int((result.runs["run_status"] == "failed").sum()),
        "needed over foretold": (runs - cut) / (run(cut).runs_needed or np.inf),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--batch", type=int, default=1)
    asked = parser.parse_args()
    for name in asked.cases:
        exact(name)
    table = each("awkward", trial, [(name, seed, asked.batch) for name in asked.cases for seed in range(asked.seeds)])
    figures = dict.fromkeys(["converged", "solved"], "sum") | dict.fromkeys(["gsKL", "left out", "width"], "max")
    figures |= dict.fromkeys(["runs", "failed"], "median")
    print(table.groupby("case", sort=False).agg(figures).to_string(float_format="{:.3g}".format))
    off = np.abs(np.log(table["needed over foretold"].clip(1e-9)))
    print(
        f"Of {len(off)} estimates, {(off < np.log(2)).sum()} were within a factor of 2, and",
        (off < np.log(3)).sum(),
        "of 3.",
    )


if __name__ == "__main__":
    main()
