"""Runs on a Dask cluster of the user's own."""

import contextlib
import ctypes
import math
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster

import seqdesign as sd
from seqdesign.execution.cluster.batch import seconds

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("rough")]  # the warnings are Dask's own

PROBLEM = sd.Problem({"a": (0, 1)}, field={"y": [0.3]}, outputs="y", noise=0.01)


@contextlib.contextmanager
def local(workers, **options):
    quiet = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=workers, threads_per_worker=1, **quiet | options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def client():
    with contextlib.ExitStack() as stack:
        with dask.config.set({"distributed.scheduler.worker-ttl": "2s", "distributed.scheduler.allowed-failures": 0}):
            made = stack.enter_context(local(2))  # its scheduler reads them on starting
        yield made


def meeting(folder, n):
    """A simulator whose runs end only once n have begun."""

    def simulator(a):
        (folder / repr(a)).touch()
        deadline = time.monotonic() + 90
        while len(os.listdir(folder)) < n:
            assert time.monotonic() < deadline
            time.sleep(0.05)
        return a

    return simulator


def test_runs_that_finish_after_an_interruption_are_kept(client, tmp_path, monkeypatch):
    def interrupt(loop):
        while len(os.listdir(tmp_path)) < 2:
            time.sleep(0.05)
        raise KeyboardInterrupt

    monkeypatch.setattr("seqdesign.campaign.loop.Loop._wait_for_a_run", interrupt)
    campaign = sd.Campaign(PROBLEM, meeting(tmp_path, 3), executor=client.get_executor(), seed=0)
    with pytest.raises(KeyboardInterrupt):
        campaign.run(6)
    (tmp_path / "go").touch()
    deadline = time.monotonic() + 60
    while (campaign.runs.run_status == "ok").sum() < 2:
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_simulator_may_hold_the_gil_past_the_workers_time_to_live(client):
    first = sd.Campaign(PROBLEM, seed=0).ask(6)[0].arguments["a"]

    def compiled(a):
        ctypes.PyDLL(None).sleep(9 * (a == first))
        return a

    assert sd.Campaign(PROBLEM, compiled, executor=client, seed=0).run(6).runs.run_status.tolist() == ["ok"] * 6


def test_a_run_is_made_again_if_its_process_or_its_worker_is_killed(tmp_path):
    def simulator(a):
        for name in "process", "worker":
            if not (tmp_path / name).exists():
                (tmp_path / name).touch()
                os.kill(os.getpid() if name == "process" else worker, signal.SIGKILL)
                time.sleep(60)
        return a

    with local(1) as client:
        (worker,) = client.run(os.getpid).values()
        runs = sd.Campaign(PROBLEM, simulator, executor=client, seed=0).run(6).runs
    np.testing.assert_array_equal(runs.y, runs.a)


def test_an_adaptive_cluster_grows(tmp_path):
    with local(1) as client:
        client.cluster.adapt(minimum=1, maximum=2, interval="200ms", target_duration="500ms")
        runs = sd.Campaign(PROBLEM, meeting(tmp_path, 2), executor=client, seed=0).run(6).runs
    assert runs.run_status.tolist() == ["ok"] * 6


def test_one_worker_means_one_beside_an_executor():
    def simulator(a):
        busy.append(a)
        time.sleep(0.05)
        return busy.pop() if len(busy) == 1 else math.nan

    busy = []
    with ThreadPoolExecutor(3) as executor:
        assert set(sd.Campaign(PROBLEM, simulator, executor=executor, workers=1, seed=0).run(6).runs.run_status) == {
            "ok"
        }


def test_a_wall_time_is_read_as_its_scheduler_reads_it():
    stated = [
        ("90", "slurm"),
        ("1:30", "slurm"),
        ("1-2", "slurm"),
        ("1-0:0:5", "slurm"),
        ("1:30", "lsf"),
        ("90", "sge"),
        ("2:00:00", "pbs"),
    ]
    assert [seconds(*pair) for pair in stated] == [5400, 90, 93600, 86405, 5400, 90, 7200]


@pytest.mark.parametrize(
    ("scheduler", "options", "message"),
    [
        ("slrum", {}, 'Did you mean "slurm"'),
        ("slurm", {"waltime": "1"}, 'Did you mean "walltime"'),
        ("slurm", {"walltime": "1h"}, "12:00:00"),
        ("slurm", {"jobs": 0}, "jobs is 0"),
    ],
)
def test_a_mistake_in_a_cluster_is_named(scheduler, options, message):
    with pytest.raises(sd.InputError, match=message):
        sd.Cluster(scheduler, **options)
