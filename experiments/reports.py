"""Reports at the corners of the limits: the processor time of each, its slowest section, and the size of its page.

python -m experiments.reports [NAME ...]

The time leaves out making the result and sampling its posterior. The pages are left in a temporary folder.
"""

import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy.stats import qmc

import seqdesign as sd
from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.calibration.method import Solution
from seqdesign.calibration.posterior import Posterior, Sampling
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.threads import one_thread
from seqdesign.report import page
from seqdesign.report.section import Section
from seqdesign.simulator.runs import read_runs
from seqdesign.surrogate.emulated import Emulated

PRIORS = {"height": (0.5, 2.0), "width": (0.2, 0.6), "tilt": (-1.0, 1.0)}
TRUTH = {"height": 1.2, "width": 0.35, "tilt": 0.3}
NOISE = 0.05


def hill(x: Any, y: Any, height: float, width: float, tilt: float) -> Array:
    return height * np.exp(-((x - 0.4) ** 2 + (y - 0.6) ** 2) / width**2) + tilt * x


def noisy(values: Array) -> Array:
    return values + NOISE * np.random.default_rng(0).standard_normal(values.shape)


def pixels(columns: int, rows: int) -> dict[str, Array]:
    x, y = np.meshgrid(np.linspace(0, 1, columns), np.linspace(0, 1, rows), indexing="ij")
    return {"x": x.ravel(), "y": y.ravel()}


def image_problem(at: dict[str, Array], curve: list[str], **options: Any) -> sd.Problem:
    field = {**at, "z": noisy(hill(at["x"], at["y"], **TRUTH))}
    return sd.Problem(PRIORS, field=field, inputs=["x", "y"], outputs="z", noise=NOISE, curve=curve, **options)


def made_runs(problem: sd.Problem, simulator: Callable[..., Any], n: int) -> pd.DataFrame:
    """n runs that fill the prior, and take the conditions in turn."""
    interface, space, rows = problem._interface, problem._interface.space, []
    theta = space.parameters.quantile(qmc.LatinHypercube(len(problem.parameters), rng=0).random(n))
    conditions = np.resize(np.random.default_rng(0).permutation(len(space.conditions)), n)
    for point in np.hstack([space.conditions[conditions], theta]):
        values = simulator(**interface.arguments_at(point))
        rows.append(space.values_at(point) | (values if isinstance(values, dict) else {"z": values}))
    return pd.DataFrame(rows)


def from_runs(problem: sd.Problem, simulator: Callable[..., Any], n: int) -> sd.Calibration:
    """The result of a campaign that is given n runs, and makes none of its own."""
    return sd.Campaign(problem, runs=made_runs(problem, simulator, n), seed=0).result()


def with_borrowed_draws(problem: sd.Problem, at: dict[str, Array], n: int) -> sd.Calibration:
    """For a problem whose posterior takes long to sample. Its draws are those of a plain image of the same data."""
    interface, rng = problem._interface, np.random.default_rng(0)
    with one_thread():
        emulated = Emulated.fit(
            interface, problem._observations, read_runs(interface, made_runs(problem, hill, n)), rng
        )
    target = LogPosterior(emulated)
    posterior = Posterior(lambda: (target, None), 0, Sampling())
    posterior._sampled = from_runs(image_problem(at, ["x", "y"]), hill, 60).posterior._sampled
    return sd.Calibration(problem, emulated, Solution(target, posterior))


def image() -> sd.Calibration:
    return sd.Campaign(image_problem(pixels(60, 60), ["x", "y"]), hill, seed=0).run(40)


def long_curve() -> sd.Calibration:
    return from_runs(image_problem(pixels(250, 200), ["x", "y"]), hill, 60)


def direct() -> sd.Calibration:
    x = np.linspace(0, 1, 50_000)
    problem = sd.Problem({"slope": (0, 2)}, field={"x": x, "z": noisy(x)}, inputs="x", outputs="z", curve="x")
    return sd.calibrate(problem, lambda x, slope: slope * x, seed=0, draws=2000)


def unmeasured() -> sd.Calibration:
    problem = sd.Problem(PRIORS, inputs=["x"], outputs="z", curve={"x": np.linspace(0, 1, 50_000)})
    return from_runs(problem, lambda x, **theta: np.exp(hill(x, 0.5, **theta)), 60)


def many_parameters() -> sd.Calibration:
    x, priors = np.linspace(0, 1, 200), {f"h{j}": (-0.5, 0.5) for j in range(30)}
    shapes = np.exp(-(((29 * x[:, None] - np.arange(30)) / 1.2) ** 2))

    def bumps(x: Array, **heights: float) -> Array:
        total = shapes @ list(heights.values())
        return total + 0.02 * total**2

    field = {"x": x, "z": noisy(bumps(x, **dict.fromkeys(priors, 0.1)))}
    return from_runs(sd.Problem(priors, field=field, inputs="x", outputs="z", noise=NOISE, curve="x"), bumps, 150)


def many_conditions() -> sd.Calibration:
    x, y = qmc.LatinHypercube(2, rng=0).random(2000).T
    return with_borrowed_draws(image_problem({"x": x, "y": y}, []), {"x": x, "y": y}, 300)


def many_runs() -> sd.Calibration:
    return from_runs(image_problem(pixels(6, 5), ["x", "y"]), hill, 3000)


def many_outputs() -> sd.Calibration:
    """Twelve outputs, in each of four experiments."""
    names, x = [f"z{i}" for i in range(12)], np.tile(np.linspace(0, 1, 100), 4)
    sites = {"a": 0.3, "b": 0.5, "c": 0.7, "d": 0.9}

    def outputs(x: Array, site: Any, **theta: float) -> dict[str, Array]:
        y = np.vectorize(sites.get)(site)
        return {name: hill(x, y + i / 50, **theta) for i, name in enumerate(names)}

    site = np.repeat(list(sites), 100)
    field = {"x": x, "site": site} | {name: noisy(z) for name, z in outputs(x, site, **TRUTH).items()}
    problem = sd.Problem(
        PRIORS, field=field, inputs=["x", "site"], outputs=names, noise=NOISE, curve="x", experiments="site"
    )
    return from_runs(problem, outputs, 120)


def many_images() -> sd.Calibration:
    """Twelve outputs, each of 50,000 pixels."""
    names, (x, y) = [f"z{i}" for i in range(12)], np.meshgrid(np.linspace(0, 1, 250), np.linspace(0, 1, 200))

    def outputs(x: Array, y: Array, **theta: float) -> dict[str, Array]:
        return {name: hill(x, y + i / 50, **theta) for i, name in enumerate(names)}

    field = {"x": x, "y": y} | {name: noisy(z) for name, z in outputs(x, y, **TRUTH).items()}
    problem = sd.Problem(PRIORS, field=field, inputs=["x", "y"], outputs=names, noise=NOISE, curve=["x", "y"])
    return from_runs(problem, outputs, 30)


def discrepancy() -> sd.Calibration:
    at = pixels(50, 40)
    problem = image_problem(at, ["x", "y"], discrepancy=sd.Discrepancy(0.05, 0.3))
    return with_borrowed_draws(problem, at, 60)


CASES: dict[str, Callable[[], sd.Calibration]] = {
    "image": image,
    "values": long_curve,
    "direct": direct,
    "unmeasured": unmeasured,
    "parameters": many_parameters,
    "conditions": many_conditions,
    "runs": many_runs,
    "outputs": many_outputs,
    "images": many_images,
    "discrepancy": discrepancy,
}


def made(name: str) -> sd.Calibration:
    """A case's result, with its posterior sampled."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = CASES[name]()
        if result._interface.space.measured:
            result.posterior.diagnostics  # noqa: B018
    return result


def timed(result: sd.Calibration, path: Path) -> dict[str, float]:
    """Write the report, and return the seconds that each section took."""
    seconds, sections = {}, page.sections

    def watched(*arguments: Any) -> Iterator[Section]:
        last = time.process_time()
        for section in sections(*arguments):
            yield section  # the page draws its plots before it asks for the next
            seconds[section.title] = time.process_time() - last
            last = time.process_time()

    start = time.process_time()
    with mock.patch.object(page, "sections", watched):
        sd.write_report(result, path)
    # The verdict includes the warnings, and fitting and validating the emulators.
    return seconds | {"Verdict": time.process_time() - start - sum(seconds.values())}


def main(names: list[str]) -> None:
    if unknown := set(names) - set(CASES):
        sys.exit(f"There is no case {', '.join(sorted(unknown))}. The cases are {', '.join(CASES)}.")
    folder = Path(tempfile.mkdtemp(prefix="reports-"))
    print(f"The pages go to {folder}.\n{'case':12} {'report, s':>9} {'page, MB':>9}  slowest section")
    for name in names or CASES:
        path = folder / f"{name}.html"
        seconds = timed(made(name), path)
        slowest = max(seconds, key=seconds.__getitem__)
        figures = f"{sum(seconds.values()):9.1f} {path.stat().st_size / 1e6:9.1f}"
        print(f"{name:12} {figures}  {slowest}, {seconds[slowest]:.1f} s", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
