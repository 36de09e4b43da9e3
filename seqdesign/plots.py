"""Every plot, as a function that returns a Matplotlib figure."""

from seqdesign.report.analyses import emulator, main_effects, sensitivity, sensitivity_along, uncertainty, validation
from seqdesign.report.comparison import comparison, comparison_spread
from seqdesign.report.progress import convergence, design, estimates

__all__ = [
    "comparison",
    "comparison_spread",
    "convergence",
    "design",
    "emulator",
    "estimates",
    "main_effects",
    "sensitivity",
    "sensitivity_along",
    "uncertainty",
    "validation",
]
