"""Every plot, as a function that returns a Matplotlib figure."""

from seqdesign.report.analyses import emulator, main_effects, sensitivity, sensitivity_along, uncertainty, validation
from seqdesign.report.comparison import comparison, comparison_spread
from seqdesign.report.fidelities import fidelities
from seqdesign.report.fit import discrepancy, fit, residuals
from seqdesign.report.next_measurements import next_measurements
from seqdesign.report.posterior import correlations, pairs, posterior
from seqdesign.report.progress import convergence, design, estimates

__all__ = [
    "comparison",
    "comparison_spread",
    "convergence",
    "correlations",
    "design",
    "discrepancy",
    "emulator",
    "estimates",
    "fidelities",
    "fit",
    "main_effects",
    "next_measurements",
    "pairs",
    "posterior",
    "residuals",
    "sensitivity",
    "sensitivity_along",
    "uncertainty",
    "validation",
]
