"""The commands that change what is made of runs that have ended: withdraw and accept."""

from __future__ import annotations

from pathlib import Path

from seqdesign.campaign.campaign import Campaign
from seqdesign.cli.project import Project
from seqdesign.cli.reply import Reply
from seqdesign.cli.sources import Opener
from seqdesign.errors import InputError, counted


def withdraw(path: Path, ids: list[int], outdated: bool, again: bool, reason: str | None) -> Reply:
    if not ids and not outdated:
        raise InputError("Say which runs to withdraw: their ids, or --outdated for those of an earlier simulator.")
    campaign = _opened(path, outdated)
    ids = sorted({*ids, *(campaign.outdated if outdated else ())})
    campaign.withdraw(ids, **({} if reason is None else {"reason": reason}))
    if again and ids:
        campaign.retry(ids)
    then = "Each is pending again." if again else "Each stays in the journal, and no longer counts against the budget."
    return Reply(f"Withdrew {counted(len(ids), 'run')}. {then}" if ids else "No run is outdated.", {"withdrawn": ids})


def accept(path: Path) -> Reply:
    campaign = _opened(path, True)
    ids = campaign.outdated
    campaign.accept()
    text = f"Accepted {counted(len(ids), 'run')} from before the simulator changed."
    return Reply(text if ids else "No run is outdated.", {"accepted": ids})


def _opened(path: Path, simulate: bool) -> Campaign:
    if not (project := Project(path)).begun:
        raise InputError(f"There is no run in {project.directory}.")
    return Opener(project, simulate).campaign()
