"""Campaigns on a real Slurm. `make test-slurm` starts one of its own, and these tests use no other."""

import json
import os
import signal
import stat
import subprocess
import sys
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import seqdesign as sd

pytestmark = [pytest.mark.slurm, pytest.mark.filterwarnings("ignore")]

T = np.array([1.0, 2, 4, 8])
PROBLEM = sd.Problem(
    {"k": (0.05, 1)}, field={"t": T, "y": np.exp(-0.3 * T)}, inputs="t", curve="t", outputs="y", noise=0.01
)


@pytest.fixture
def options(tmp_path):
    if not os.environ.get("SEQDESIGN_SLURM"):
        (pytest.fail if os.environ.get("SEQDESIGN_NO_SKIPS") else pytest.skip)("there is no Slurm; use make test-slurm")
    return {"interface": "lo", "job_name": uuid.uuid4().hex[:8], "shared_temp_directory": str(tmp_path / "shared")}


def solver(folder, seconds):
    """The command of a solver that notes each start and each end.

    Slurm may kill `sleep` a moment before its shell. The shell must not then note an end.
    """
    (folder / "solver.sh").write_text(
        f"echo $1 >> {folder}/started; sleep {seconds} || exit; echo $1 >> {folder}/ended\n"
        "awk -v k=$1 'BEGIN { print exp(-k), exp(-2 * k), exp(-4 * k), exp(-8 * k) }'\n"
    )
    return ["sh", str(folder / "solver.sh"), "{k}"]


def lines(path):
    return path.read_text().split() if path.exists() else []


def jobs(options, states="PENDING,RUNNING"):
    command = ["squeue", "--noheader", f"--name={options['job_name']}", f"--states={states}", "--format=%i"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()


def until(holds, seconds=180):
    deadline = time.monotonic() + seconds
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.2)


def test_jobs_of_a_minute_see_twenty_runs_of_twelve_seconds_through(tmp_path, options):
    with sd.Cluster("slurm", jobs=2, walltime="00:01:00", **options) as cluster:
        campaign = sd.Campaign(PROBLEM, sd.Command(solver(tmp_path, 12)), executor=cluster, directory=tmp_path, seed=0)
        result = campaign.run(20, stop_early=False)
    assert result.runs.run_status.tolist() == ["ok"] * 20
    assert len(lines(tmp_path / "started")) == 20  # none was begun where it could not end
    assert len(jobs(options, "all")) > 4
    assert result.estimate["k"] == pytest.approx(0.3, abs=0.002)


def test_a_run_that_can_never_fit_is_an_error_and_stays_pending(tmp_path, options):
    with sd.Cluster("slurm", walltime="00:01:00", **options) as cluster:
        campaign = sd.Campaign(PROBLEM, sd.Command(solver(tmp_path, 900)), executor=cluster, directory=tmp_path, seed=0)
        with pytest.raises(sd.SimulatorError, match=r"wall time\. Raise walltime"):
            campaign.run(6)
    assert (set(campaign.runs.run_status), len(lines(tmp_path / "started"))) == ({"pending"}, 1)


def test_a_cancelled_job_and_a_killed_driver_cost_no_finished_run(tmp_path, options):
    stated = "".join(f"{key} = {json.dumps(value)}\n" for key, value in options.items())
    (tmp_path / "campaign.toml").write_text(
        f"[parameters]\nk = [0.05, 1]\n[problem]\nfield = {{ t = {T.tolist()}, y = {np.exp(-0.3 * T).tolist()} }}\n"
        'inputs = "t"\ncurve = "t"\noutputs = "y"\nnoise = 0.01\n'
        f"[simulator]\ncommand = {json.dumps(solver(tmp_path, 12))}\n[campaign]\nbudget = 10\nstop_early = "
        f"false\nseed = 0\n"
        f'[cluster]\nscheduler = "slurm"\njobs = 2\nwalltime = 00:01:00\n{stated}'
    )
    command, started, ended = [sys.executable, "-m", "seqdesign"], tmp_path / "started", tmp_path / "ended"
    with subprocess.Popen([*command, "run", tmp_path]) as driver:
        try:
            until(lambda: len(lines(started)) >= 2)
            status = subprocess.run([*command, "status", tmp_path], capture_output=True, text=True).stdout
            subprocess.run(["scancel", jobs(options, "RUNNING")[0]], check=True)
            until(lambda: len(lines(started)) >= 7)
        finally:
            driver.send_signal(signal.SIGKILL)
    under_way = set(lines(started)) - set(lines(ended))
    done = subprocess.run([*command, "run", tmp_path, "--json"], capture_output=True, text=True)
    assert "2 jobs running, 0 queued" in status
    assert [json.loads(done.stdout)[key] for key in ("ok", "failed", "warnings")] == [10, 0, []]
    assert len(lines(ended)) == len(set(lines(ended))) == 10
    assert under_way
    assert len(lines(started)) == 11  # only the cancelled job's run was begun twice


def test_only_its_owner_can_connect_and_closing_cancels_only_its_own_jobs(tmp_path, options):
    from distributed import Client, Security

    stranger = {"job_name": uuid.uuid4().hex[:8]}
    subprocess.run(
        ["sbatch", f"--job-name={stranger['job_name']}", "--output=/dev/null", "--wrap=sleep 200"], check=True
    )
    with sd.Cluster("slurm", **options) as cluster:
        assert cluster.submit(pow, 2, 5).result(120) == 32
        scheduler = cluster._supervisor.batch._cluster.scheduler
        assert scheduler.address.startswith("tls://127.0.0.1:")
        for address, security in (
            (scheduler.address, Security.temporary()),
            (scheduler.address.replace("tls", "tcp"), None),
        ):
            with pytest.raises(OSError, match=r"Timed out|handshake|TLS|reset|closed"):
                Client(address, security=security, timeout=2)
        assert all(one.fileno() == -1 for one in scheduler.http_server._sockets.values())
        (folder,) = Path(options["shared_temp_directory"]).iterdir()
        assert [stat.S_IMODE(one.stat().st_mode) & 0o077 for one in (folder, *folder.glob(".dask*"))] == [0] * 4
        assert len(jobs(options)) == 1
    assert (jobs(options), len(jobs(stranger)), folder.exists()) == ([], 1, False)


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"queue": "absent"}, "invalid partition"),
        ({"walltime": "99:00:00"}, "PartitionTimeLimit"),
        ({"job_script_prologue": ["echo no such module: solver >&2; exit 1"]}, "no such module: solver"),
    ],
    ids=["refused", "never starts", "dies"],
)
def test_a_job_that_cannot_work_is_reported_in_the_schedulers_words(options, wrong, words):
    with sd.Cluster("slurm", **options, **wrong) as cluster, pytest.raises(sd.SimulatorError, match=words):
        sd.Campaign(PROBLEM, lambda t, k: np.exp(-k * t), executor=cluster, seed=0).run(6)
    assert jobs(options) == []


def test_a_run_that_keeps_killing_its_job_fails_alone(options):
    first = sd.Campaign(PROBLEM, seed=0).ask(4)[0].arguments["k"]

    def model(t, k):
        if k == first:
            subprocess.run(["scancel", os.environ["SLURM_JOB_ID"]])
            time.sleep(60)
        return np.exp(-k * t)

    with sd.Cluster("slurm", **options) as cluster, ThreadPoolExecutor(1) as thread:
        runs = thread.submit(sd.Campaign(PROBLEM, model, executor=cluster, seed=0).run, 6).result(240).runs
    assert runs.run_status.tolist() == ["failed", *["ok"] * 5]
    assert "3 jobs died" in runs.run_reason[0]
