"""Do a campaign's 90% intervals hold the truth 90% of the time, with the emulator in the loop?

Each data set is drawn from the prior that is used. Each campaign is also cut off at half its runs. Its intervals should
then be no worse, and its estimate of the runs that it still needs is compared with what they were.

python -m experiments.campaign_coverage [campaigns]
"""

import sys
from typing import Any

import numpy as np
from scipy import stats

import seqdesign as sd
from experiments import coverage
from experiments.keeping import each
from simulators import awkward, ball

BUDGET = 200


def spring(t: np.ndarray, size: float, rate: float, damping: float) -> np.ndarray:
    return size * np.exp(-damping * t) * np.cos(rate * t)


# A simulator, its priors, its input's values, the noise or its prior, and whether a run gives the whole curve.
MODELS: dict[str, tuple[Any, ...]] = {
    "decay, noise inferred": (coverage.simulator, coverage.PRIORS, {"t": coverage.MEASURED_AT}, coverage.NOISE, True),
    "spring": (
        spring,
        {"size": stats.uniform(0.5, 2), "rate": stats.uniform(1, 3), "damping": stats.uniform(0, 1)},
        {"t": np.linspace(0, 4, 20)},
        0.05,
        True,
    ),
    "two pools": (
        awkward.pools,
        {"size_1": stats.uniform(1, 5), "rate_1": awkward.RATE, "size_2": stats.uniform(1, 5), "rate_2": awkward.RATE},
        {"t": np.geomspace(0.03, 15, 16)},
        0.15,
        True,
    ),
    "growth": (
        awkward.colony,
        {"first": stats.loguniform(0.01, 0.3), "rate": stats.uniform(0.5, 1.5), "capacity": stats.uniform(2, 4)},
        {"t": np.linspace(0.5, 12, 16)},
        0.1,
        True,
    ),
    "ball, one value a run": (
        ball.simulator,
        {"g": stats.uniform(6, 8)},
        {"height": np.linspace(0.5, 4, 8)},
        0.02,
        False,
    ),
}


def trial(seed: int) -> dict[str, Any]:
    """One data set: the share of the parameters that their intervals held, at the end and halfway."""
    name, rng = list(MODELS)[seed % len(MODELS)], np.random.default_rng([seed, 7])
    simulator, priors, inputs, noise, curve = MODELS[name]
    truth = {parameter: prior.rvs(random_state=rng) for parameter, prior in priors.items()}
    sd_of_noise = noise if isinstance(noise, float) else noise.rvs(random_state=rng)
    field = inputs | {"y": rng.normal(simulator(**inputs, **truth), sd_of_noise)}
    along = list(inputs) if curve else []
    problem = sd.Problem(priors, field=field, inputs=list(inputs), outputs=["y"], noise=noise, curve=along)

    def held(result: sd.Result) -> int:
        limits = result.posterior.sample(2000, seed=0).quantile([0.05, 0.95])
        return sum(int(limits[x].min() <= value <= limits[x].max()) for x, value in truth.items())

    whole = sd.Campaign(problem, simulator, seed=seed).run(BUDGET)
    runs = len(whole.runs)
    cut = max(runs // 2, int(whole.history["runs"].iloc[0]))  # there is no result before the first design has ended
    half = sd.Campaign(problem, simulator, seed=seed).run(cut)
    off = abs(np.log((runs - cut) / (half.runs_needed or np.inf) + 1e-9))
    return {
        "model": name,
        "campaigns": 1,
        "converged": int(whole.converged),
        "runs": runs,
        "intervals": len(truth),
        "held": held(whole),
        "held halfway": held(half),
        "foretold within 2": int(off < np.log(2)),
        "within 3": int(off < np.log(3)),
    }


if __name__ == "__main__":
    table = each("campaign_coverage", trial, [(seed,) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 200)])
    totals = table.groupby("model", sort=False).sum()
    totals.loc["all"] = totals.sum()
    totals["runs"] /= totals["campaigns"]
    for column in "held", "held halfway":
        totals[column] /= totals["intervals"]
    print(totals.round(3).to_string())
