"""Campaigns that must infer the noise, or a discrepancy too, against NIST's figures and against the exact posterior.

python -m experiments.imperfect [seeds]
"""

import sys

import numpy as np
import pandas as pd

import seqdesign as sd
from seqdesign.analysis.divergence import gaussian_kl
from simulators import decay, misra

CERTIFIED, CERTIFIED_SD = np.array([238.942, 5.5016e-4]), np.array([2.707, 7.27e-6])


def against_nist(seed: int) -> dict[str, float]:
    """The worst error of an estimate, in NIST's standard deviations, and the range of ours over theirs."""
    result = sd.Campaign(misra.problem, misra.simulator, seed=seed).run(60)
    ratios = result.posterior.sample(4000, seed=0).to_numpy().std(0) / CERTIFIED_SD
    errors = np.abs(np.array(list(result.estimate.values())) - CERTIFIED) / CERTIFIED_SD
    return {"runs": len(result.runs), "error": errors.max(), "least": ratios.min(), "most": ratios.max()}


def main(seeds: int) -> None:
    print("Misra1a", pd.DataFrame([against_nist(seed) for seed in range(seeds)]).round(3), sep="\n", flush=True)
    exact, rows = sd.calibrate(decay.problem, decay.simulator, seed=0).posterior.sample(4000, seed=0), []
    for seed in range(seeds):
        result = sd.Campaign(decay.problem, decay.simulator, seed=seed).run(20)
        distance = gaussian_kl(result.posterior.sample(4000, seed=0).to_numpy(), exact.to_numpy())
        rows.append({"runs": len(result.runs), "converged": result.converged, "gsKL": distance})
    print("Decay", pd.DataFrame(rows).round(3), sep="\n")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 3)
