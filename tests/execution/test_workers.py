"""Runs in other processes: our own workers, and the standard library's executors."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import psutil
import pytest

import seqdesign as sd
from simulators import damblin

pytestmark = pytest.mark.usefixtures("rough")


def toy(simulator, **options):
    return sd.Campaign(damblin.problem, simulator, seed=0, **options)


def check(result, n):
    runs = result.runs
    assert runs.run_status.tolist() == ["ok"] * n
    np.testing.assert_allclose(runs.y, damblin.simulator(runs.x, runs.t), rtol=1e-12)
    assert not runs.duplicated(["x", "t"]).any()


def test_a_lambda_runs_in_workers_that_have_no_torch_and_do_not_outlive_the_campaign():
    before = psutil.Process().children(recursive=True)
    check(toy(lambda x, t: damblin.simulator(x, t) + 99 * ("torch" in sys.modules), workers=2).run(10), 10)
    assert set(psutil.Process().children(recursive=True)) <= set(before)


def test_a_free_worker_does_not_wait_for_a_slow_one(tmp_path):
    def simulator(x, t):
        try:
            (tmp_path / "slow").mkdir()
        except FileExistsError:
            (tmp_path / f"{x} {t}").touch()
        else:  # this run ends only after all the others, most of which were chosen while it was pending
            while len(list(tmp_path.iterdir())) < 12:
                time.sleep(0.02)
        return damblin.simulator(x, t)

    result = toy(simulator, workers=2, timeout=120).run(12)
    check(result, 12)
    assert len(result.history) > 1


def test_each_kind_of_failure_has_its_reason_and_a_timeout_kills_the_whole_tree(tmp_path):
    first = [run.arguments["t"] for run in toy(None).ask(6)]

    def simulator(x, t):
        if t == first[1]:
            raise ValueError("negative pressure")
        if t == first[2]:
            os.kill(os.getpid(), signal.SIGSEGV)
        if t == first[3]:
            orphan = subprocess.run(["sh", "-c", "setsid sleep 600 >/dev/null 2>&1 & echo $!"], stdout=subprocess.PIPE)
            (tmp_path / "pid").write_bytes(orphan.stdout)
            time.sleep(600)
        return np.inf if t == first[5] else damblin.simulator(x, t)

    campaign = toy(simulator, workers=2, timeout=3)
    campaign.ask(6)  # all at once, so that the failures do not steer them
    runs = campaign.run(11).runs
    assert runs.run_reason[runs.run_status == "failed"].to_dict() == {
        1: "ValueError: negative pressure",
        2: "The process crashed (signal SIGSEGV)",
        3: "The run timed out after 3 s",
        5: 'The simulator returned NaN or infinity for "y"',
    }
    assert not psutil.pid_exists(int((tmp_path / "pid").read_text()))


def test_a_workers_traceback_is_shown_when_every_run_fails():
    def broken_solver(x, t):
        return {}["pressure"]

    campaign = toy(broken_solver, workers=2)
    with pytest.raises(sd.SimulatorError, match=r"(?s)in broken_solver.*KeyError: 'pressure'"):
        campaign.run(100)
    assert (campaign.runs.run_status == "failed").sum() <= 6


def test_a_simulator_that_cannot_be_sent_is_explained():
    lock = threading.Lock()
    with pytest.raises(sd.InputError, match="cannot be sent to a worker process"):
        toy(lambda x, t: lock.locked(), workers=2).run(6)


@pytest.mark.parametrize("make", [lambda: ThreadPoolExecutor(3), lambda: ProcessPoolExecutor(2, get_context("spawn"))])
def test_any_executor_serves_and_is_left_open(make):
    with make() as executor:
        check(toy(lambda x, t: (6 * x - 2) ** 2 * np.sin(t * x - 4), executor=executor).run(8), 8)
        assert executor.submit(abs, -1).result() == 1


def test_an_executor_that_has_gone_fails_no_run():
    executor = ThreadPoolExecutor(1)
    executor.shutdown()
    campaign = toy(damblin.simulator, executor=executor)
    with pytest.raises(sd.SimulatorError, match="still pending"):
        campaign.run(6)
    assert (campaign.runs.run_status == "pending").all()
