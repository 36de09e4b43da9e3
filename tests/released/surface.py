"""The public surface as plain data. On a release, `python tests/released/surface.py > tests/released/N.json`."""

import inspect
import json

import seqdesign as sd
from seqdesign.cli import main, settings

COMMANDS = ("init", "check", "run", "status", "ask", "tell", "predict", "report")


def signature(function):
    """Each parameter's name, kind and default."""
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


def classes():
    from seqdesign.analysis.sensitivity import Sensitivity
    from seqdesign.analysis.uncertainty import Uncertainty
    from seqdesign.analysis.validation import Validation
    from seqdesign.calibration.posterior import Posterior
    from seqdesign.campaign.comparison import Comparison

    return (
        sd.Calibration,
        sd.Campaign,
        sd.Result,
        sd.Emulator,
        Posterior,
        Sensitivity,
        Uncertainty,
        Validation,
        Comparison,
    )


def surface():
    made = (sd.Problem, sd.Campaign, sd.Command, sd.Discrepancy)
    callables = {name: one for name in sd.__all__ if inspect.isfunction(one := getattr(sd, name)) or one in made}
    callables |= {f"plots.{name}": getattr(sd.plots, name) for name in sd.plots.__all__}
    members = {
        f"{kind.__name__}.{name}": getattr(kind, name) for kind in classes() for name in dir(kind) if name[0] != "_"
    }
    callables |= {name: one for name, one in members.items() if inspect.isfunction(one) or inspect.ismethod(one)}
    flags = (
        f"{word} {name}"
        for word in COMMANDS
        for one in main.app[word].assemble_argument_collection()
        for name in one.names
    )
    sections = settings.Settings, settings.ProblemSection, settings.SimulatorSection, settings.CampaignSection
    keys = (f"{section.__name__}.{key}" for section in sections for key in section.model_fields)
    names = sorted({*sd.__all__, *members, *flags, *keys})
    return {"names": names, "signatures": {name: signature(one) for name, one in callables.items()}}


if __name__ == "__main__":
    found = surface()
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(one)}" for name, one in found["signatures"].items())
    print(f'{{"names": {json.dumps(found["names"], indent=0)},\n"signatures": {{\n{lines}\n}}}}')
