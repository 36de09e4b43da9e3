"""Runs SWMM on network.inp for one storm, and reads the flow at both gauges."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from swmm.toolkit import solver
from swmm.toolkit.shared_enum import LinkResult, ObjectType

FOLDER = Path(__file__).parent
GAUGES = ("upper", "outfall")
STEP = 60  # seconds between readings of the solver


def flows(storm: str, time: NDArray[np.datetime64], **parameters: float) -> dict[str, NDArray[np.float64]]:
    """The flow in l/s through each gauged pipe, at the given times of one storm."""
    rain = pd.read_csv(FOLDER / "rain.csv", parse_dates=["time"])
    rain = rain[rain["storm"] == storm]
    start, end = rain["time"].min(), pd.Timestamp(time.max()) + pd.Timedelta(seconds=2 * STEP)
    series = "\n".join(f"rain {at:%m/%d/%Y %H:%M} {rate}" for at, rate in zip(rain["time"], rain["rate"], strict=True))
    with tempfile.TemporaryDirectory() as folder:
        network = Path(folder, "network.inp")
        network.write_text((FOLDER / "network.inp").read_text().format(start=start, end=end, rain=series, **parameters))
        seconds, *readings = np.array(_solve(network)).T
    wanted = (time - start.to_datetime64()) / np.timedelta64(1, "s")
    return {gauge: np.interp(wanted, seconds, flow) for gauge, flow in zip(GAUGES, readings, strict=True)}


def _solve(network: Path) -> list[list[float]]:
    """A row for each step: the seconds since the start, and the flow at each gauge."""
    solver.swmm_open(*(str(network.with_suffix(suffix)) for suffix in (".inp", ".rpt", ".out")))
    try:
        solver.swmm_start(False)
        pipes = [solver.project_get_index(ObjectType.LINK, gauge) for gauge in GAUGES]
        rows = [[0.0] * (1 + len(pipes))]
        while days := solver.swmm_stride(STEP):
            rows.append([86400 * days, *(solver.link_get_result(pipe, LinkResult.FLOW) for pipe in pipes)])
        solver.swmm_end()
    finally:
        solver.swmm_close()
    return rows
