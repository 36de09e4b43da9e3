"""From a campaign.toml to the objects that Python would be given. Paths are relative to the file."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from seqdesign.campaign.storage import journal
from seqdesign.cli import loading
from seqdesign.cli.settings import read_settings
from seqdesign.errors import InputError, count, listed

if TYPE_CHECKING:
    from seqdesign.campaign.campaign import Campaign
    from seqdesign.problem.problem import Problem


def is_campaign(path: Path) -> bool:
    """So that a table and a campaign may be named in either order."""
    return path.is_dir() or path.suffix.lower() == ".toml"


class Project:
    def __init__(self, path: Path) -> None:
        self.path, self.settings = read_settings(path)
        self.folder = self.path.parent.absolute()
        self.directory = (
            self.folder / Path(self.settings.campaign.directory or f"{self.path.stem}-results").expanduser()
        )

    @property
    def begun(self) -> bool:
        return (self.directory / journal.NAME).exists()

    @property
    def tables(self) -> list[Path]:
        """The files that it reads."""
        field, draws = (
            self.settings.problem.field,
            [one.get("draws") for one in self.settings.parameters.values() if isinstance(one, dict)],
        )
        stated = [
            *(field if isinstance(field, list) else [field]),
            *draws,
            self.settings.campaign.runs,
            self.settings.campaign.reference,
        ]
        return [self.folder / str(one.get("file") if isinstance(one, dict) else one) for one in stated if one]

    @cached_property
    def problem(self) -> Problem:
        from seqdesign.cli import values
        from seqdesign.problem.problem import Problem

        stated = dict(self.settings.problem)
        outputs = [stated["outputs"]] if isinstance(stated["outputs"], str) else stated["outputs"]
        with self._blamed():
            if not self.settings.parameters:
                raise InputError("[parameters] is empty; give each a range, as in: rate = [0.1, 5]")
            stated |= {
                "field": values.tables("field", stated["field"], self.folder),
                "noise": values.noise(stated["noise"], outputs, self.folder),
                "discrepancy": values.discrepancy(stated["discrepancy"], outputs),
                "fidelity": values.fidelity(stated["fidelity"]),
                "curve": values.grid(stated["curve"]),
                "inputs": values.ranges(stated["inputs"]),
            }
            return Problem(values.parameters(self.settings.parameters, self.folder), **stated)

    def simulator(self) -> Any:
        """None if the file states none."""
        from seqdesign.execution.command import Command

        section = self.settings.simulator
        stated = {name: getattr(section, name) for name in section.model_fields_set}
        with self._blamed():
            if section.command is not None and section.function is None:
                read = section.read and loading.function("read", section.read, self.folder)
                return Command(**stated | {"read": read}, base=self.folder)
            if others := sorted(stated.keys() - {"function"}):
                raise InputError(f"[simulator] has {listed(others)}; give either a function alone, or a command.")
            return section.function and loading.function("function", section.function, self.folder)

    def campaign(self, *, simulate: bool = False, keep: bool = True, executor: Any = None) -> Campaign:
        """Only to `simulate` must the simulator be at hand. Unless the runs are to be kept, no journal is begun."""
        from seqdesign.campaign.campaign import Campaign
        from seqdesign.cli import values

        problem, section, simulator = self.problem, self.settings.campaign, self.simulator() if simulate else None
        stated = {name: value for name, value in section if name not in ("budget", "stop_early")}
        with self._blamed():
            own = section.criterion and ":" in section.criterion
            stated |= {
                "criterion": loading.function("criterion", stated["criterion"], self.folder)
                if own
                else section.criterion,
                "kernel": self._kernel(section.kernel),
                "trackers": [loading.function("trackers", one, self.folder) for one in section.trackers],
                "reference": values.table("reference", section.reference, self.folder),
                "runs": values.table("runs", section.runs, self.folder),
                "directory": self.directory if keep or self.begun else None,
                "executor": executor,
            }
            return Campaign(problem, simulator, **stated)

    def _kernel(self, stated: str) -> Any:
        """A name, or what the user's function returns."""
        return loading.called(stated, loading.function("kernel", stated, self.folder)) if ":" in stated else stated

    def budget(self, given: int | None) -> int:
        if (budget := self.settings.campaign.budget if given is None else given) is None:
            raise InputError(f"{self.path}: [campaign] needs a budget, the most runs to make; or give --budget.")
        return budget

    def cluster(self) -> dict[str, Any] | None:
        """The arguments of `Cluster`, checked without starting one."""
        from seqdesign.execution.cluster.batch import checked

        if (section := self.settings.cluster) is None:
            return None
        # TOML has a type of its own for 12:00:00.
        options = {key: str(one) if key == "walltime" else one for key, one in (section.model_extra or {}).items()}
        options |= {
            key: str(self.folder / Path(options[key]).expanduser())
            for key in ("log_directory", "shared_temp_directory")
            if key in options
        }
        with self._blamed():
            if self.settings.campaign.executor is not None:
                raise InputError("There is both a [cluster] and an executor; give one of them.")
            checked(section.scheduler, options)
        return {"scheduler": section.scheduler, "jobs": count("jobs", section.jobs), **options}

    @contextmanager
    def executor(self) -> Iterator[Any]:
        """The file's cluster; or what the user's function makes, which is shut down with any cluster that it has."""
        if (options := self.cluster()) is not None:
            from seqdesign.execution.cluster.cluster import Cluster

            with self._blamed():
                cluster = Cluster(**options)
            with cluster:
                yield cluster
            return
        if (stated := self.settings.campaign.executor) is None:
            yield None
            return
        with self._blamed():
            made = loading.called(stated, loading.function("executor", stated, self.folder))
        try:
            yield made
        finally:
            if hasattr(made, "get_executor"):  # Dask's shutdown would stop a scheduler that others use
                cluster = made.cluster
                made.close()
                if cluster is not None:
                    cluster.close()
            elif hasattr(made, "shutdown"):
                made.shutdown(cancel_futures=True)

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
