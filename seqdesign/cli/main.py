"""The commands and their options, and how their replies and errors reach the terminal."""

import contextlib
import importlib
import json as json_module
import math
import os
import re
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from importlib import metadata
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import App, CycloptsError, Parameter

from seqdesign.cli.reply import Exit, Reply
from seqdesign.errors import (
    ExtrapolationWarning,
    FailureWarning,
    InputError,
    InputWarning,
    JournalError,
    SimulatorError,
)

app = App(
    name="seqdesign",
    help="Calibrate an expensive simulator in few runs. Start with: seqdesign init",
    help_epilogue="Exit codes: 0 done; 1 the simulator or the disk failed; 2 a mistake in a file or an option; "
    "3 not converged; 4 nothing to ask; 130 interrupted.",
    help_format="plaintext",
    version=lambda: metadata.version("seqdesign"),
    default_parameter=Parameter(negative=(), show_default=False),
)
FILE = Path("campaign.toml")
File = Annotated[Path, Parameter(alias="-c", help="The campaign's file, or its folder; by default campaign.toml.")]
Json = Annotated[bool, Parameter(help="Print one JSON object, for a script.")]
Budget = Annotated[int | None, Parameter(help="The campaign's total of runs, in place of the file's.")]
GoOn = Annotated[bool, Parameter(help="Spend the budget even if the campaign has converged.")]
Out = Annotated[Path | None, Parameter(alias="-o", help="The CSV file to write; by default the table is printed.")]
Mark = Annotated[
    Literal[".", ","] | None, Parameter(help="The decimal mark. A comma also writes semicolons between cells.")
]
Sheet = Annotated[str | None, Parameter(help="The workbook's sheet, by name or number.")]
Encoding = Annotated[str | None, Parameter(help="The table's text encoding, if it is guessed wrongly.")]


def _module(name: str) -> Any:
    """Imported late, so that help is quick."""
    return importlib.import_module(f"{__package__}.{name}")


@app.command(sort_key=1)
def init(
    folder: Annotated[Path, Parameter(help="Where to write; by default, here.")] = Path(),
    *,
    table: Annotated[
        Path | None, Parameter(alias="--from", help="Your measurements, or a PEST control file, to start from.")
    ] = None,
    sheet: Sheet = None,
    decimal: Mark = None,
    encoding: Encoding = None,
    json: Json = False,
) -> Reply:
    """Write a campaign.toml: a working example, or a start from your own table or PEST case."""
    return _module("starting").init(folder, table, {"sheet": sheet, "decimal": decimal, "encoding": encoding})


@app.command(sort_key=2)
def check(
    campaign: File = FILE,
    *,
    trial: Annotated[bool, Parameter(help="Also make one run, which the campaign keeps.")] = False,
    json: Json = False,
) -> Reply:
    """Check the settings, the tables and the simulator, and say how they were understood."""
    return _module("running").check(campaign, trial)


@app.command(sort_key=3)
def run(
    campaign: File = FILE,
    *,
    budget: Budget = None,
    no_stop_early: GoOn = False,
    retry: Annotated[bool, Parameter(help="Make the failed runs again, as after an outage.")] = False,
    json: Json = False,
) -> Reply:
    """Run the campaign, or resume it, until it has converged or spent its budget."""
    return _module("running").run(campaign, budget, no_stop_early, retry)


@app.command(sort_key=4)
def status(campaign: File = FILE, *, json: Json = False) -> Reply:
    """Say where the campaign stands. Safe while it is running."""
    return _module("status").status(campaign)


@app.command(sort_key=5)
def ask(
    campaign: File = FILE,
    *,
    count: Annotated[
        int | None, Parameter(alias="-n", help="How many; by default the first design, then a batch.")
    ] = None,
    out: Out = None,
    pending: Annotated[bool, Parameter(help="List the runs that are waiting, and choose no new ones.")] = False,
    decimal: Mark = None,
    budget: Budget = None,
    no_stop_early: GoOn = False,
    json: Json = False,
) -> Reply:
    """Write a table of runs to make by hand or by a scheduler."""
    return _module("asking").ask(campaign, count, out, pending, decimal or ".", budget, no_stop_early)


@app.command(sort_key=6)
def tell(
    table: Annotated[Path, Parameter(help="The table from ask, with its outputs filled in.")],
    campaign: File = FILE,
    *,
    correct: Annotated[bool, Parameter(help="Let its values replace those that were told before.")] = False,
    sheet: Sheet = None,
    decimal: Mark = None,
    encoding: Encoding = None,
    json: Json = False,
) -> Reply:
    """Record the results in a table: all of them, or if a row is wrong, none."""
    return _module("telling").tell(campaign, table, {"sheet": sheet, "decimal": decimal, "encoding": encoding}, correct)


@app.command(sort_key=7)
def predict(
    table: Annotated[Path | None, Parameter(help="The inputs to predict at; by default, those measured.")] = None,
    campaign: File = FILE,
    *,
    of: Annotated[
        Literal["reality", "measurement", "model", "discrepancy"], Parameter(help="By default, reality.")
    ] = "reality",
    level: Annotated[float, Parameter(help="The probability in each interval; by default 0.9.")] = 0.9,
    out: Out = None,
    sheet: Sheet = None,
    decimal: Mark = None,
    encoding: Encoding = None,
    json: Json = False,
) -> Reply:
    """Predict each output, with an interval, at a table of inputs."""
    reading = {"sheet": sheet, "decimal": decimal, "encoding": encoding}
    return _module("answering").predict(campaign, table, reading, of, level, out)


@app.command(sort_key=8)
def suggest(
    table: Annotated[Path, Parameter(help="The inputs at which a measurement could be made.")],
    campaign: File = FILE,
    *,
    count: Annotated[int, Parameter(alias="-n", help="How many to suggest; by default one.")] = 1,
    output: Annotated[str | None, Parameter(help="Which output would be measured, if there are several.")] = None,
    about: Annotated[
        list[str] | None, Parameter(help="The parameters that matter, with commas; by default all.")
    ] = None,
    out: Out = None,
    sheet: Sheet = None,
    decimal: Mark = None,
    encoding: Encoding = None,
    json: Json = False,
) -> Reply:
    """Say which measurements would tell most about the parameters."""
    reading = {"sheet": sheet, "decimal": decimal, "encoding": encoding}
    return _module("answering").suggest(campaign, table, reading, count, output, about, out)


@app.command(sort_key=9)
def report(
    campaign: File = FILE,
    *,
    out: Annotated[
        Path | None, Parameter(alias="-o", help="The page; by default report.html, beside the file.")
    ] = None,
    title: Annotated[str | None, Parameter(help="The page's heading.")] = None,
    runs: Annotated[Path | None, Parameter(help="Also write every run to this CSV file.")] = None,
    draws: Annotated[Path | None, Parameter(help="Also write 4,000 draws from the posterior to this CSV file.")] = None,
    decimal: Mark = None,
    json: Json = False,
) -> Reply:
    """Write the result as one HTML page that works offline."""
    return _module("answering").report(campaign, out, title, runs, draws, decimal or ".")


@app.command(sort_key=20)
def withdraw(
    *ids: Annotated[int, Parameter(help="The runs' ids.")],
    campaign: File = FILE,
    outdated: Annotated[bool, Parameter(help="All the runs from before the simulator changed.")] = False,
    again: Annotated[bool, Parameter(help="Make them again, at the same arguments.")] = False,
    reason: Annotated[str | None, Parameter(help="Why, for the journal.")] = None,
    json: Json = False,
) -> Reply:
    """Set runs aside, whose values are wrong or out of date."""
    return _module("amending").withdraw(campaign, list(ids), outdated, again, reason)


@app.command(sort_key=21)
def accept(campaign: File = FILE, *, json: Json = False) -> Reply:
    """Keep the runs from before the simulator changed, as the change makes no difference to them."""
    return _module("amending").accept(campaign)


def main(words: Sequence[str] | None = None) -> int:
    words, notes = list(sys.argv[1:] if words is None else words), list[str]()
    try:
        command, bound, _ = app.parse_args(words, print_error=False, exit_on_error=False)
        if command.__module__ != __name__:  # the help, or the version
            command(*bound.args, **bound.kwargs)
            return Exit.DONE
        with _quiet(notes):
            reply = command(*bound.args, **bound.kwargs)
    except CycloptsError as error:
        reply = _refusal(f"{error} See --help.", Exit.MISTAKE)
    except InputError as error:
        reply = _refusal(str(error), Exit.MISTAKE)
    except (SimulatorError, JournalError, OSError) as error:
        reply = _refusal(f"{error}{_simulators_traceback(error.__cause__)}", Exit.FAILED)
    except KeyboardInterrupt:
        reply = _refusal(
            "Interrupted. The runs that finished are kept, and the same command goes on.", Exit.INTERRUPTED
        )
    as_json = json_module.dumps(_finite(reply.data | ({"notes": notes} if notes else {})), default=_plain, indent=1)
    _print("\n".join([*(f"Warning: {note}" for note in notes), reply.remark]), sys.stderr)
    _print(as_json if "--json" in words else reply.text, sys.stdout)
    return reply.code


def _refusal(message: str, code: Exit) -> Reply:
    if setting := re.search(r"[Ss]et (decimal|sheet|encoding)\b(?!.*In this file)", message):
        message += f" The option is --{setting[1]}."
    return Reply("", {"error": message}, code, f"seqdesign: {message}")


def _simulators_traceback(cause: BaseException | None) -> str:
    """Its own frames, without seqdesign's."""
    own = cause.__traceback__.tb_next if cause and cause.__traceback__ else None
    if cause is None or own is None or isinstance(cause, OSError):
        return ""
    return "\n\n" + "".join(traceback.format_exception(type(cause), cause, own))


@contextlib.contextmanager
def _quiet(notes: list[str]) -> Iterator[None]:
    """What the user's code prints goes to standard error, so that the reply stands alone. Warnings become notes."""

    def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if category is FailureWarning:  # the campaign may go on for days
            _print(f"Warning: {message}", sys.stderr)
        elif str(message) not in notes:
            notes.append(str(message))

    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
            for kind in ExtrapolationWarning, InputWarning:
                warnings.simplefilter("default", kind)
            warnings.showwarning = show
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def _print(text: str, stream: Any) -> None:
    """A control character in a user's text would command the terminal."""
    shown = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text.strip("\n"))
    # As TOML has it.
    shown = re.sub(
        r"\bnoise=(\w+)\((.*?)\)", lambda m: f'noise = {{ model = "{m[1]}"{", " * bool(m[2])}{m[2]} }}', shown
    )
    shown = shown.replace('rows={"well": "B"}', 'rows = { well = "B" }')
    shown = re.sub(r"\b(discrepancy|interpolate|stochastic|correlation|relative)=True\b", r"\1 = true", shown)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    with contextlib.suppress(BrokenPipeError):
        if shown:
            print(shown.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def _plain(value: Any) -> Any:
    return _finite(value.tolist()) if hasattr(value, "tolist") else str(value)


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(one) for key, one in value.items()}
    if isinstance(value, list):
        return [_finite(one) for one in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
