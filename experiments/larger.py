"""Larger cases: seqdesign beside DFO-LS with a Laplace approximation, and an ensemble smoother. Needs `.[peers]`.

python -m experiments.larger [--seeds 3] [--share 0.25] [--batch 8] [CASE ...]
"""

import argparse
import time
from typing import Any

import numpy as np
import pandas as pd

import seqdesign as sd
from experiments.keeping import each, exact, scored
from seqdesign.numerics.arrays import Array
from simulators.larger import CASES, Larger

DRAWS = 4000
ROUNDS = 4  # of the ensemble smoother


def campaign(case: Larger, budget: int, seed: int, batch: int, guess: Any = None) -> tuple[Any, int, dict[str, Any]]:
    start = time.process_time()
    result = sd.Campaign(case.problem(), case.formula, batch_size=batch, seed=seed, start=guess).run(budget)
    ended, draws = time.process_time(), result.posterior.sample(DRAWS, seed=0)
    result.summary()
    times = {"s a run": (ended - start - result.runs["run_seconds"].sum()) / len(result.runs)}
    return draws, len(result.runs), {"converged": result.converged, **times, "answer, s": time.process_time() - ended}


def from_a_guess(case: Larger, budget: int, seed: int, batch: int) -> tuple[Any, int, dict[str, Any]]:
    """The guess is a tenth of the box from the exact posterior's median, in every parameter."""
    (low, high), centre = case.box, _exact(case).median().to_numpy()
    step = (high - low) / 10 * np.random.default_rng(seed).choice([-1, 1], len(centre))
    guess = np.where((centre + step < low) | (centre + step > high), centre - step, centre + step)
    return campaign(case, budget, seed, batch, dict(zip(case.parameters, guess, strict=True)))


def _exact(case: Larger) -> pd.DataFrame:
    return exact(next(name for name, one in CASES.items() if one is case))


def least_squares(case: Larger, budget: int, seed: int, batch: int) -> tuple[Any, int, dict[str, Any]]:
    """From the best of p + 1 random runs; then p more for the Jacobian, and a normal distribution cut to the box."""
    import dfols

    (low, high), rng, p = case.box, np.random.default_rng(seed), len(case.parameters)

    def residuals(u: Array) -> Array:
        return case.residuals(low + np.atleast_2d(u) * (high - low)) / case.noise

    starts = rng.random((p + 1, p))
    start, box = starts[(residuals(starts) ** 2).sum(1).argmin()], (np.zeros(p), np.ones(p))
    found = dfols.solve(lambda u: residuals(u)[0], start, bounds=box, maxfun=budget - 2 * p - 1, rhoend=1e-5)
    steps = np.where(found.x < 0.5, 1e-6, -1e-6)
    jacobian = (residuals(found.x + np.diag(steps)) - found.resid) / steps[:, None]
    precision = jacobian @ jacobian.T / (np.mean(found.resid**2) if case.unknown else 1) + 12 * np.eye(p)
    u = found.x + np.linalg.solve(np.linalg.cholesky(precision).T, rng.normal(size=(p, 20 * DRAWS))).T
    inside = ((u > 0) & (u < 1)).all(1)
    return low + u[np.argsort(~inside, kind="stable")[:DRAWS]] * (high - low), found.nf + 2 * p + 1, {}


def smoother(case: Larger, budget: int, seed: int, batch: int) -> tuple[Any, int, dict[str, Any]]:
    """ES-MDA on the whole budget. It is told the size of the exact posterior's residuals, and its ensemble is smoothed
    by a normal distribution."""
    from iterative_ensemble_smoother import ESMDA

    rng, size, n = np.random.default_rng(seed), budget // ROUNDS, len(case.field)
    variance = np.mean(case.residuals(_exact(case).to_numpy()[:20]) ** 2) if case.unknown else case.noise**2
    method, theta = (
        ESMDA(np.full(n, variance), np.zeros(n), alpha=ROUNDS, seed=rng),
        case.draw(size, rng),
    )
    for _ in range(ROUNDS):
        method.prepare_assimilation(Y=case.residuals(theta).T)
        theta = method.assimilate_batch(X=theta.T).T.clip(*case.box)
    return rng.multivariate_normal(theta.mean(0), np.cov(theta.T), DRAWS), size * ROUNDS, {}


TOOLS = {"seqdesign": campaign, "from a guess": from_a_guess, "DFO-LS": least_squares, "ES-MDA": smoother}


def trial(tool: str, name: str, seed: int, share: float, batch: int) -> dict[str, Any]:
    """`miss` is how far the worst median is from the exact one, in the tool's own sds."""
    case = CASES[name]
    draws, runs, more = TOOLS[tool](case, round(share * case.budget), seed, batch)
    draws, truth = np.asarray(draws), exact(name).to_numpy()
    miss = (np.abs(np.median(draws, 0) - np.median(truth, 0)) / (draws.std(0) + 1e-300)).max()
    return {"case": name, "tool": tool, "runs": runs, **scored(name, draws, grows=True), "miss": miss, **more}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--share", type=float, default=1.0, help="of each budget; then seqdesign runs alone")
    parser.add_argument("--batch", type=int, default=1, help="likewise")
    asked = parser.parse_args()
    tools = list(TOOLS) if (asked.share, asked.batch) == (1, 1) else ["seqdesign"]
    for name in asked.cases:
        exact(name)
    jobs = [(t, name, s, asked.share, asked.batch) for name in asked.cases for t in tools for s in range(asked.seeds)]
    figures = dict.fromkeys(["solved", "converged"], "sum") | {"miss": "max"}
    figures |= dict.fromkeys(["runs", "gsKL", "s a run", "answer, s"], "median")
    table = each("larger", trial, jobs).groupby(["case", "tool"], sort=False).agg(figures)
    print(table.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
