"""The report: one HTML file with its pictures inside, and no script."""

from __future__ import annotations

import os
import warnings
from datetime import datetime
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from seqdesign.calibration.calibration import Calibration
from seqdesign.errors import ExtrapolationWarning, InputError
from seqdesign.files import replace_whole
from seqdesign.progress import working
from seqdesign.report.emulators import validated
from seqdesign.report.pictures import Pictures
from seqdesign.report.sections import sections
from seqdesign.report.verdict import Finding, findings

DPI = 150


def write_report(result: Calibration, path: str | os.PathLike[str], *, title: str | None = None) -> Path:
    """Write a `Result` or a `Calibration` as a page that works offline, and return its path."""
    written(result, path, title)
    return Path(path).expanduser()


def written(result: Calibration, path: str | os.PathLike[str], title: str | None) -> list[Finding]:
    """The same, returning the verdict."""
    if not isinstance(result, Calibration):
        hint = "pass its .result()" if hasattr(result, "result") else "give what calibrate or Campaign.run returns"
        raise InputError(f"write_report was given a {type(result).__name__}; {hint}.")
    target = _checked(path)
    with warnings.catch_warnings(), working("writing the report", result._silent):
        # The page says these things itself. A letter that the plots' font lacks is drawn as a box.
        warnings.simplefilter("ignore", ExtrapolationWarning)
        warnings.filterwarnings("ignore", "Glyph .* missing from font|Matplotlib currently does not support")
        emulators = validated(result)
        validations = [one.validation for one in emulators if not isinstance(one.validation, str)]
        verdict, names = findings(result, validations), result.problem.outputs
        source = resources.files(__package__).joinpath("page.html").read_text("utf-8")
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        page = environment.from_string(source).render(
            title=title
            or f"{'Calibration to' if result._interface.space.measured else 'Emulator of'} {', '.join(names[:4])}",
            subject=result._opening()[0],
            date=datetime.now().astimezone().date().isoformat(),
            verdict=verdict,
            warnings=result.warnings,
            sections=[
                (section, [Pictures.of(plot, DPI) for plot in section.plots]) for section in sections(result, emulators)
            ],
        )
    try:
        replace_whole(target, page)
    except OSError as error:
        raise InputError(f"{target} cannot be written: {error.strerror}.") from None
    return verdict


def _checked(path: Any) -> Path:
    """Before any of the work."""
    if not isinstance(path, str | os.PathLike) or (target := Path(path).expanduser()).is_dir():
        raise InputError(f'The path is {str(path)!r}; give that of a file, such as "report.html".')
    if target.exists() and target.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{target} exists and is not a page, so it is not replaced; give a name that ends in .html.")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{target} cannot be written: {error.strerror}.") from None
    return target
