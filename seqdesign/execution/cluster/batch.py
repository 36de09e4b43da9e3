"""The batch scheduler: submitting a job that holds one Dask worker, and learning what has become of it.

dask-jobqueue's own cluster never asks after a job, so it cannot tell one that is queued from one that has died.
"""

from __future__ import annotations

import contextlib
import inspect
import math
import re
import shlex
import shutil
import subprocess
import tempfile
import time
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from seqdesign.errors import InputError, SimulatorError, listed, suggestion

SCHEDULERS = {
    **{"slurm": "SLURMCluster", "pbs": "PBSCluster", "sge": "SGECluster", "lsf": "LSFCluster"},
    **{"oar": "OARCluster", "moab": "MoabCluster", "htcondor": "HTCondorCluster"},
}
# Slurm's reasons for a wait that will not end by itself.
HOPELESS = re.compile(
    r"Partition(Time|Node)Limit|PartitionConfig|BadConstraints|Invalid\w+|\w+PerJob(Limit)?|\w+NeverSatisfied"
)


@dataclass
class BatchJob:
    name: str  # its worker's too
    handle: Any  # dask-jobqueue's
    state: Literal["queued", "running", "ended"] = "queued"
    reason: str = ""  # the scheduler's, for its waiting
    deadline: float = math.inf  # on this machine's monotonic clock
    worker: str | None = None  # its address, once it has connected
    born: float = 0.0  # when it could first be given a task

    @property
    def id(self) -> str:
        return str(self.handle.job_id)


class Batch:
    """A Dask scheduler on this machine, and the means to give it workers."""

    def __init__(self, scheduler: str, options: dict[str, Any]) -> None:
        self.scheduler, kind = checked(scheduler, options)
        import dask
        from distributed import Client

        def setting(key: str, default: Any = None) -> Any:
            stated = options.get(key)
            return (
                dask.config.get(f"jobqueue.{options.get('config_name') or self.scheduler}.{key}", None) or default
                if stated is None
                else stated
            )

        home = Path(setting("shared_temp_directory", "~/.cache/seqdesign")).expanduser().absolute()
        home.mkdir(parents=True, exist_ok=True)
        self._folder = Path(tempfile.mkdtemp(prefix="cluster-", dir=home))  # which only its owner can enter
        self._logs = Path(setting("log_directory", self._folder)).expanduser().absolute()
        self.slots, self.walltime = int(setting("cores", 1)), seconds(setting("walltime"), self.scheduler)
        watched = "dashboard_address" in setting("scheduler_options", {})
        own = options | {
            "cores": self.slots,
            "memory": setting("memory", "4GB"),
            "security": options.get("security", True) or None,
            "shared_temp_directory": str(self._folder),
            "log_directory": str(self._logs),
            "job_name": options.get("job_name", "seqdesign"),
            # Each run has a process of its own already, and a nanny would kill it when the campaign's process dies.
            "processes": 1,
            "nanny": False,
            "worker_extra_args": [
                "--no-dashboard",
                "--dashboard-address",
                "127.0.0.1:0",
                *setting("worker_extra_args", []),
            ],
            "scheduler_options": {"dashboard_address": "127.0.0.1:0", "dashboard": watched}
            | setting("scheduler_options", {}),
        }
        if self.scheduler == "slurm" and setting("memory") is None and setting("job_mem") is None:
            own["job_directives_skip"] = [*setting("job_directives_skip", []), "--mem="]  # the partition's default
        if self.scheduler == "htcondor":
            own["disk"] = setting("disk", "1GB")
        self._prologue = list(setting("job_script_prologue", []))
        try:
            self._cluster = kind(**own)
        except (ValueError, TypeError, RuntimeError, OSError) as error:
            shutil.rmtree(self._folder, ignore_errors=True)
            raise InputError(f"The cluster cannot be set up: {str(error).partition('. Very likely')[0]}") from None
        if not watched:  # Dask serves pages about its tasks to anyone on this machine, dashboard or none
            self._cluster.loop.add_callback(self._cluster.scheduler.http_server.stop)
        self.client = Client(self._cluster, set_as_default=False)

    def submit(self) -> BatchJob:
        """Raises SimulatorError, with the scheduler's words, if it refuses."""
        name, spec = f"seqdesign-{uuid.uuid4().hex[:12]}", self._cluster.new_spec
        started, ended = (shlex.quote(str(self._folder / f"{name}.{what}")) for what in ("started", "ended"))
        marks = [f"touch {started}", f"trap {shlex.quote(f'touch {ended}')} EXIT"] * (self.scheduler != "slurm")

        async def started_job() -> Any:
            # The shell outlasts the scheduler's first signal, or its worker would be orphaned before the second.
            options = spec["options"] | {"job_script_prologue": ["trap : TERM", *marks, *self._prologue]}
            await (job := spec["cls"](self._cluster.scheduler_address, name=name, **options)).start()
            return job

        try:
            return BatchJob(name, self._cluster.sync(started_job))
        except (RuntimeError, ValueError, OSError) as error:
            words = " ".join(str(error).rpartition("stderr:")[2].split()) or " ".join(str(error).split())
            raise SimulatorError(f"{self.scheduler} refused a job: {words}") from None

    def cancel(self, job: BatchJob) -> None:
        job.state = "ended"
        with contextlib.suppress(Exception):
            subprocess.run([*shlex.split(job.handle.cancel_command), job.id], capture_output=True, timeout=60)

    def workers(self) -> dict[str, str]:
        """Name → address, of those that are connected."""
        return {str(one.name): address for address, one in list(self._cluster.scheduler.workers.items())}

    def look(self, jobs: list[BatchJob]) -> None:
        """Bring their states up to date. Only Slurm is asked; elsewhere a job's script leaves marks."""
        now = time.monotonic()
        if self.scheduler != "slurm":
            for job in jobs:
                if job.state == "queued" and (self._folder / f"{job.name}.started").exists():
                    job.state, job.deadline = "running", now + self.walltime
                if (self._folder / f"{job.name}.ended").exists() or now > job.deadline + 120:
                    job.state = "ended"
        elif jobs and (rows := _squeue([job.id for job in jobs])) is not None:
            for job in jobs:
                state, left, job.reason = rows.get(job.id, ("", "", ""))
                waiting = state in ("PENDING", "CONFIGURING", "SUSPENDED") or state.startswith("REQUEUE")
                job.state = "running" if state == "RUNNING" else "queued" if waiting else "ended"
                if job.state == "running":
                    job.deadline = now + seconds(left, "slurm") if left != "INVALID" else now

    def last_words(self, job: BatchJob) -> str:
        """The end of its log, which is also where the scheduler says why it stopped a job."""
        lines: list[str] = []
        # The hidden files beside the logs are certificates and keys, whose random names may hold the job's id.
        paths = (path for path in self._logs.glob(f"*{job.id}*") if not path.name.startswith("."))
        for path in sorted(paths, reverse=True):
            with contextlib.suppress(OSError):
                if re.search(rf"(?<!\d){re.escape(job.id)}(?!\d)", path.name) and job.name not in path.stem.split("."):
                    lines += path.read_text(errors="replace").splitlines()
        lines = [line.strip() for line in lines if line.strip() and " - INFO - " not in line]
        return " / ".join(lines[-4:]) or f"it left no log in {self._logs}, which the nodes must be able to write to"

    def close(self) -> None:
        try:
            self.client.close()
            self._cluster.close()
        finally:
            for key in "ca_file", "cert", "key":  # dask-jobqueue leaves its files of credentials open
                with contextlib.suppress(AttributeError, OSError):
                    getattr(self._cluster, f"_job_{key}").close()
            shutil.rmtree(self._folder, ignore_errors=True)


def checked(scheduler: Any, options: dict[str, Any]) -> tuple[str, Any]:
    """The scheduler's name, and dask-jobqueue's class for it."""
    if not isinstance(scheduler, str) or (name := scheduler.lower()) not in SCHEDULERS:
        raise InputError(
            f"The scheduler is {scheduler!r}; there are {listed(SCHEDULERS)}.{suggestion(scheduler, SCHEDULERS)}"
        )
    try:
        import cryptography  # noqa: F401
        import dask_jobqueue
    except ImportError:
        raise InputError(
            "A cluster needs dask-jobqueue, which comes with seqdesign's extra: pip install '.[dask]'."
        ) from None
    kind = getattr(dask_jobqueue, SCHEDULERS[name])
    makers = [
        one.__init__
        for cls in (kind, kind.job_cls)
        for one in cls.__mro__
        if one.__module__.startswith("dask_jobqueue")
    ]
    known = {key for one in makers for key in inspect.signature(one).parameters} - {"self", "n_workers", "asynchronous"}
    for key in (key for key in options if key not in known):
        raise InputError(f'A {name} cluster has no option "{key}".{suggestion(key, known | {"jobs"})}')
    seconds(options.get("walltime"), name)
    return name, kind


def seconds(walltime: Any, scheduler: str) -> float:
    """A wall time as that scheduler reads it; endless if there is none."""
    if walltime is None or str(walltime).upper() in ("UNLIMITED", "INFINITE", "NOT_SET"):
        return math.inf
    if not (found := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(walltime))):
        raise InputError(f'walltime is {walltime!r}; write it as the scheduler does, such as "12:00:00".')
    parts = [int(part) for part in found[2].split(":")]
    units = {"slurm": [(60,), (60, 1)], "lsf": [(60,), (3600, 60)], "oar": [(3600,), (3600, 60)]}.get(
        scheduler, [(1,), (60, 1)]
    )
    sizes = (3600, 60, 1) if found[1] or len(parts) == 3 else units[len(parts) - 1]
    return 86400 * int(found[1] or 0) + sum(part * size for part, size in zip(parts, sizes, strict=False)) or math.inf


def _squeue(ids: list[str]) -> dict[str, tuple[str, str, str]] | None:
    """Each job's state, time left and reason; None if Slurm does not answer."""
    command = ["squeue", "--noheader", "--states=all", f"--jobs={','.join(ids)}", "--format=%i|%T|%L|%r"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=30)
    except (OSError, subprocess.TimeoutExpired):
        return None
    if done.returncode and "Invalid job id" not in done.stderr:
        return None
    rows = (line.strip().split("|", 3) for line in done.stdout.splitlines() if line.count("|") >= 3)
    return {id: (state, left, reason) for id, state, left, reason in rows}
