"""PyVBMC (Acerbi 2018; Huggins et al. 2023) on a case, at its defaults. It comes with the extra "peers"."""

import contextlib
import io
import time
import warnings
from typing import Any

import numpy as np
from pyvbmc import VBMC
from threadpoolctl import threadpool_limits

from simulators.case import Case


def solve(case: Case, seed: int, evaluations: int | None = None) -> dict[str, Any]:
    """Until it stops by itself, or for exactly so many `evaluations` of the likelihood.

    It starts at the prior's centre, and its plausible box is the prior's central 68%, as its manual advises.
    """
    (low, high), calls = np.array(list(case.parameters.values()), float).T, []

    def log_likelihood(theta: np.ndarray) -> float:
        start = time.perf_counter()
        value = case.log_likelihood(theta)
        calls.append(time.perf_counter() - start)
        return value

    options = {"display": "off"} | dict.fromkeys(["min_fun_evals", "max_fun_evals"] * bool(evaluations), evaluations)
    centre, reach, start = (low + high) / 2, 0.34 * (high - low), time.perf_counter()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        solver = VBMC(log_likelihood, centre, low, high, centre - reach, centre + reach, options=options, seed=seed)
        posterior, outcome = solver.optimize()
        draws = posterior.sample(4000)[0]
    return {
        "draws": draws,
        "runs": len(calls) * case.runs_a_likelihood,
        "converged": bool(outcome["success_flag"]),
        "seconds": time.perf_counter() - start - sum(calls),
    }
