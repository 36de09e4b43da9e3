"""Calibrate the flu model in 40 runs, and set the answer beside the exact one and a space-filling design's."""

import pandas as pd

import seqdesign as sd
from simulators import flu

BUDGET = 40


def intervals(calibration: sd.Calibration) -> dict[str, str]:
    draws = calibration.posterior.sample(4000, seed=0)
    quantiles = draws.quantile([0.5, 0.05, 0.95])
    return {name: "{:.3f} ({:.3f} to {:.3f})".format(*quantiles[name]) for name in calibration.problem.parameters}


def main() -> None:
    print("The 1978 boarding-school flu: an SIR model with three parameters, and 14 daily counts.\n")
    print("This model is cheap, so first its exact posterior, from tens of thousands of runs...", flush=True)
    exact = sd.calibrate(flu.problem, flu.simulator, seed=0)

    print(f"Now as if it were expensive, on a budget of {BUDGET} runs...\n", flush=True)
    adaptive = sd.Campaign(flu.problem, flu.simulator, seed=0, reference=exact).run(BUDGET)
    print(adaptive.summary())

    runs = len(adaptive.runs)
    print(f"\nAnd with the same {runs} runs spread evenly over the prior...\n", flush=True)
    baseline = sd.Campaign(
        flu.problem, flu.simulator, criterion="space-filling", batch_size=runs, seed=0, reference=exact
    )
    spread = baseline.run(runs)

    table = {"exact": intervals(exact) | {"KL to exact": "", "KL from exact": ""}}
    for title, result in (f"adaptive, {runs} runs", adaptive), (f"space-filling, {runs} runs", spread):
        last = result.history.iloc[-1]
        divergences = {"KL to exact": f"{last.kl_to_reference:.2f}", "KL from exact": f"{last.kl_from_reference:.2f}"}
        table[title] = intervals(result) | divergences
    print("Medians, with 90% intervals; a KL divergence under 0.1 is hard to see.\n")
    print(pd.DataFrame(table).to_string())


if __name__ == "__main__":
    main()
