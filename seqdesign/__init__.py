"""Sequential design of computer experiments: calibrate an expensive simulator in few runs."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from seqdesign import plots
    from seqdesign.analysis.sensitivity import sensitivity
    from seqdesign.analysis.uncertainty import uncertainty
    from seqdesign.analysis.validation import validate
    from seqdesign.analysis.validation_design import validation_design
    from seqdesign.calibration.calibrate import calibrate
    from seqdesign.calibration.calibration import Calibration
    from seqdesign.campaign.campaign import Campaign
    from seqdesign.campaign.comparison import compare
    from seqdesign.campaign.result import Result
    from seqdesign.emulator.emulator import Emulator
    from seqdesign.errors import ExtrapolationWarning, InputError, InputWarning, JournalError, SimulatorError
    from seqdesign.execution.cluster.cluster import Cluster
    from seqdesign.execution.command import Command
    from seqdesign.observation.errors import Discrepancy
    from seqdesign.observation.noise.counts import Binomial, NegativeBinomial, Poisson
    from seqdesign.observation.noise.normal import LogNormal, Normal
    from seqdesign.observation.noise.student import StudentT
    from seqdesign.problem.problem import Problem
    from seqdesign.report.page import write_report
    from seqdesign.simulator.fidelity import Fidelity
    from seqdesign.tables import read_table

__all__ = [
    "Binomial",
    "Calibration",
    "Campaign",
    "Cluster",
    "Command",
    "Discrepancy",
    "Emulator",
    "ExtrapolationWarning",
    "Fidelity",
    "InputError",
    "InputWarning",
    "JournalError",
    "LogNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Problem",
    "Result",
    "SimulatorError",
    "StudentT",
    "calibrate",
    "compare",
    "plots",
    "read_table",
    "sensitivity",
    "uncertainty",
    "validate",
    "validation_design",
    "write_report",
]

# Each name is imported when first used, so stating a problem or reading a table does not wait for torch.
_HOMES = {
    "Calibration": "calibration.calibration",
    "Campaign": "campaign.campaign",
    "Discrepancy": "observation.errors",
    "Emulator": "emulator.emulator",
    "ExtrapolationWarning": "errors",
    "InputError": "errors",
    "Problem": "problem.problem",
    "Result": "campaign.result",
    "SimulatorError": "errors",
    "calibrate": "calibration.calibrate",
    "read_table": "tables",
    "sensitivity": "analysis.sensitivity",
    "uncertainty": "analysis.uncertainty",
    "validate": "analysis.validation",
    "validation_design": "analysis.validation_design",
    "compare": "campaign.comparison",
    "write_report": "report.page",
    "Cluster": "execution.cluster.cluster",
    "Fidelity": "simulator.fidelity",
    "Command": "execution.command",
    "JournalError": "errors",
    "InputWarning": "errors",
    "Normal": "observation.noise.normal",
    "LogNormal": "observation.noise.normal",
    "StudentT": "observation.noise.student",
    "Poisson": "observation.noise.counts",
    "NegativeBinomial": "observation.noise.counts",
    "Binomial": "observation.noise.counts",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    if name == "plots":
        return importlib.import_module(f"{__name__}.plots")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
