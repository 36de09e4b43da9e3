"""Campaigns that are killed, in processes of their own."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from scipy import stats

import seqdesign as sd
from simulators import damblin

ROOT = Path(__file__).parents[2]
# One process waits for torch to load, and forks a campaign for each moment at which one is to be killed.
KILLER = """
import json, os, signal, sys, time
from pathlib import Path
import numpy as np
import seqdesign as sd
from simulators import damblin

folder, rng = Path(sys.argv[1]), np.random.default_rng(0)
sd.Campaign(damblin.problem, damblin.simulator, seed=0).run(7)


def simulator(x, t):
    with open(folder / "calls", "a") as log:
        log.write(json.dumps([life, x, t]) + "\\n")
    time.sleep(0.06)
    return damblin.simulator(x, t)


for life in range(21):
    if not (child := os.fork()):
        sd.Campaign(damblin.problem, simulator, directory=folder, seed=0).run(36, stop_early=False)
        os._exit(0)
    if life < 20:
        time.sleep(rng.uniform(0.01, 0.25))
        os.kill(child, signal.SIGKILL)
    status, journal = os.waitpid(child, 0)[1], folder / "journal.jsonl"
    print(json.dumps([os.waitstatus_to_exitcode(status), journal.read_text() if journal.exists() else ""]))
"""
HANGING = """
import subprocess, sys
import seqdesign as sd
from simulators import damblin

folder = sys.argv[1]


def simulator(x, t):
    if t > 12:
        child = subprocess.Popen(["sleep", "600"], start_new_session=True)
        open(f"{folder}/{child.pid}.pid", "w").close()
        child.wait()
    return damblin.simulator(x, t)


sd.Campaign(damblin.problem, simulator, directory=folder, seed=0, workers=3).run(6)
"""


def finished(journal):
    """Read as docs/journal.md says, and not by the package: (x, t) → y."""
    lines = [json.loads(line) for line in journal.split("\n")[:-1]]
    asked = {line["id"]: tuple(line["arguments"].values()) for line in lines if line["event"] == "ask"}
    return {asked[line["id"]]: line["values"]["y"] for line in lines if line["event"] == "ok"}


@pytest.mark.slow
def test_twenty_kills_lose_no_run_and_repeat_none(tmp_path):
    printed = subprocess.run([sys.executable, "-c", KILLER, tmp_path], cwd=ROOT, capture_output=True, check=True).stdout
    codes, journals = zip(*map(json.loads, printed.splitlines()), strict=True)
    assert codes == (-signal.SIGKILL,) * 20 + (0,)
    kept = [finished(journal) for journal in journals]
    assert len(kept[19]) > 0
    for before, after in zip(kept, kept[1:], strict=False):  # noqa: RUF007
        assert before.items() <= after.items()
    for life, x, t in map(json.loads, (tmp_path / "calls").read_text().splitlines()):
        assert life == 0 or (x, t) not in kept[life - 1]

    whole = sd.Campaign(damblin.problem, damblin.simulator, seed=0).run(36, stop_early=False).runs
    assert list(kept[-1]) == list(zip(whole.x, whole.t, strict=True))
    draws = sd.Campaign(damblin.problem, directory=tmp_path).result().posterior.sample(4000, seed=0)["t"]
    t = np.linspace(5, 15, 100_001)
    density = np.exp(-0.5 * ((damblin.simulator(damblin.places, t[:, None]) - damblin.measured) ** 2).sum(1) / 0.3**2)
    assert stats.kstest(draws, lambda v: np.interp(v, t, density.cumsum() / density.sum())).statistic < 0.05
    assert draws.std() == pytest.approx(np.sqrt(np.cov(t, aweights=density, bias=True)), rel=0.1)


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_keeps_what_finished_and_leaves_nothing_running(tmp_path, number):
    driver = subprocess.Popen(
        [sys.executable, "-c", HANGING, tmp_path],
        cwd=ROOT,
        stderr=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        until(lambda: list(tmp_path.glob("*.pid")))
        campaign = sd.Campaign(damblin.problem, damblin.simulator, directory=tmp_path)
        until(lambda: len(campaign.runs) == 6)  # the first design is asked for as workers come free
        hung = int((campaign.runs.t > 12).sum())
        until(lambda: len(list(tmp_path.glob("*.pid"))) == len(campaign.pending) == hung)
        family = psutil.Process(driver.pid).children(recursive=True)
        assert {int(path.stem) for path in tmp_path.glob("*.pid")} <= {process.pid for process in family}
        with pytest.raises(sd.InputError, match="already running"):
            campaign.run(6)
        os.kill(driver.pid, number)
        assert driver.wait(60) in (-number, 128 + number)
    finally:
        driver.kill()
        driver.wait()
    until(lambda: all(map(gone, family)))
    assert (campaign.runs.run_status == "ok").sum() == 6 - hung
    assert (campaign.run(6).runs.run_status == "ok").sum() == 6  # the lock went with the driver
