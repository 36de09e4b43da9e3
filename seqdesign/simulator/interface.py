"""What the simulator is given and must return: in general, and in each experiment."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from seqdesign.errors import InputError, InputWarning
from seqdesign.numerics.arrays import Array, Index, Mask, distinct_rows
from seqdesign.simulator.design_space import DesignSpace
from seqdesign.simulator.grid import Grid
from seqdesign.simulator.image import Image
from seqdesign.tables.dates import has_zone, zone_doubt
from seqdesign.tables.images import is_image
from seqdesign.tables.table import Table, TableLike, derivative_name

RUN_COLUMNS = ("run_id", "run_status", "run_seconds", "run_reason")


@dataclass(frozen=True, eq=False)
class Interface:
    """How the simulator is called. A run's values are held as an array (returned, G), which is NaN where it has none.

    Attributes:
        space: Where it can be run.
        keywords: The names of all that it is given.
        grid: The G positions of the curve, over all the experiments.
        axes: Each output → the curve's inputs that it runs along.
        derivatives: The arguments in which a run also returns derivatives.
        after_end: Each output that may end early → how to pad it.
        measured_at: Each measured output → the index of the condition and of the position of each measurement.
        given: Boolean mask (experiments, G) of the rows of the grid that each experiment is given.
        headers: Each name that a table may hold → its header there, or None if that is the name itself.
        images: The layouts of the field's images, with indices into the grid's rows.
    """

    space: DesignSpace
    keywords: tuple[str, ...]
    grid: Grid
    axes: Mapping[str, tuple[str, ...]]
    derivatives: tuple[str, ...]
    after_end: Mapping[str, str | float]
    measured_at: Mapping[str, tuple[Index, Index]]
    given: Mask
    headers: Mapping[str, str | None]
    images: tuple[Image, ...] = ()
    _experiments: dict[bytes, Experiment] = field(default_factory=dict, init=False)

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        return tuple(self.axes)

    @cached_property
    def returned(self) -> dict[str, str]:
        """The name of each row of a run's values → its output. The outputs come first, and then their derivatives."""
        derivatives = {derivative_name(y, x): y for y in self.outputs for x in self.derivatives}
        return {name: name for name in self.outputs} | derivatives

    def axis(self, name: str) -> tuple[str, ...]:
        """The curve's inputs along which an output, or one of its derivatives, is returned."""
        return self.axes[self.returned[name]]

    @cached_property
    def all_experiments(self) -> Experiment:
        """The run that would give every measurement at once. Its curves are flat, even those of an image."""
        everywhere = np.ones(len(self.space.conditions), bool)
        return Experiment(self, "", np.ones(len(self.grid), bool), self.outputs, everywhere, {})

    def experiment_at(self, point: Array | None) -> Experiment:
        """The kind of call that a run at this point is. Only the point's inputs are read.

        A run that has no point in today's space is taken to be of `all_experiments`.
        """
        if point is None:
            return self.all_experiments
        key = point[self.space.condition_columns].tobytes()
        if key not in self._experiments:
            self._experiments[key] = self._experiment(point)
        return self._experiments[key]

    def arguments_at(self, point: Array) -> dict[str, Any]:
        """The keyword arguments of the run at a point."""
        return self.experiment_at(point).arguments(self.space.values_at(point))

    def check_locations(self, output: str, locations: Array, table: Table) -> None:
        """Refuse the rows of a table, at these locations (n, d + curve), if a run cannot give the output there."""
        self.space.check_experiments(locations, table)
        self.check_zones(table)
        for condition in (
            distinct_rows(locations[:, : len(self.space.inputs)])[0] if self.space.experiment_inputs else ()
        ):
            if output not in (experiment := self.experiment_at(condition)).outputs:
                raise InputError(
                    f'The experiment {experiment.label} has no output "{output}", so it cannot be predicted.'
                )
        self.weights_to(locations)

    def check_zones(self, table: Table) -> None:
        """Warn if a table's times have a zone and the field's have none, or the other way about."""
        for name in sorted(self.grid.dated & set(table.frame.columns)):
            if (zoned := has_zone(table.cells(name))) != (name in self.grid.zoned):
                warnings.warn(zone_doubt({zoned: table.title, not zoned: "the field"}), InputWarning, stacklevel=5)

    def weights_to(self, locations: Array) -> Any:
        """Sparse weights (n, G) that interpolate a run's curve to locations (n, d + curve), each in its experiment."""
        experiment, positions = self.space.experiment_of(locations), locations[:, len(self.space.inputs) :]
        rows = [np.flatnonzero(experiment == one) for one in np.unique(experiment)]
        calls = (self.experiment_at(locations[own[0]]) for own in rows)
        blocks = [
            self.grid.weights_to(positions[own], "every prediction", call.given, call.label)
            for own, call in zip(rows, calls, strict=True)
        ]
        return sparse.vstack(blocks, format="csr")[np.concatenate(rows).argsort()]

    @property
    def text_columns(self) -> list[str]:
        """The headers of the curve's inputs that are words. A file's cells there are kept as they are written."""
        return [self.headers[name] or name for name in self.grid.names if name in self.grid.words]

    def table(self, source: TableLike, argument: str, broadcast: bool = False) -> Table:
        """A user's table, with its headers, categories and dates read as this problem's.

        With `broadcast` it holds only inputs. A single value then holds for every row, and an image gives a row for
        each pixel.
        """
        if broadcast and is_image(source):
            table = Table.of_image(source, argument, [header or name for name, header in self.headers.items()])[0]
        else:
            table = Table.of(source, argument, broadcast, self.text_columns).with_index()
        table = table.matching([*self.headers, *self.returned], self.headers)
        return replace(table, categories=self.space.categories, dated=self.grid.dated)

    def _experiment(self, point: Array) -> Experiment:
        space, index = self.space, self.space.experiment_of(point[None])[0]
        peers = space.experiment_of(space.conditions) == index
        own = np.arange(len(peers)) == space.condition_of(point[None])[0]
        unmeasured = [name for name, (condition, _) in self.measured_at.items() if not peers[condition].any()]
        outputs = tuple(name for name in self.outputs if name not in unmeasured)
        label = space.label(point, space.experiment_inputs)
        given = self.given[index]
        images = {}
        for axis in self.grid.axes:
            rows = np.flatnonzero(self.grid.along(axis) & given)
            if image := next(filter(None, (one.among(rows) for one in self.images)), None):
                images[axis] = image
        return Experiment(self, label, given, outputs, own if own.any() else peers, images)


@dataclass(frozen=True, eq=False)
class Experiment:
    """One kind of simulator call: the positions that it is given, and the values that it must return.

    Attributes:
        label: Such as ``storm = may``. It is empty unless the problem states its experiments.
        given: Boolean mask (G,) of the rows of the grid that the simulator is given.
        outputs: The outputs that it has.
        conditions: Boolean mask (m,) of the conditions whose measurements it must cover.
        images: Each axis of the curve whose positions are the pixels of an image → the layout of that image.
    """

    interface: Interface
    label: str
    given: Mask
    outputs: tuple[str, ...]
    conditions: Mask
    images: Mapping[tuple[str, ...], Image]

    @cached_property
    def grid(self) -> Grid:
        """The rows that it is given."""
        return replace(self.interface.grid, rows=self.interface.grid.rows[self.given], weights=None)

    @cached_property
    def along(self) -> Mask:
        """Boolean mask (returned, G) of the given rows that lie on each output's axis."""
        interface = self.interface
        return np.array([interface.grid.along(interface.axis(name)) for name in interface.returned]) & self.given

    @cached_property
    def needed(self) -> Mask:
        """Boolean mask (returned, G) of the values without which a run has failed. No derivative is needed."""
        interface, needed = self.interface, np.zeros_like(self.along)
        for i, name in enumerate(interface.outputs):
            if name in interface.measured_at and interface.axes[name]:
                condition, position = interface.measured_at[name]
                needed[i] = interface.grid.rows_behind(position[self.conditions[condition]])
            elif name in self.outputs:
                needed[i] = self.along[i]
        return needed

    @cached_property
    def plain_shape(self) -> tuple[int, ...] | None:
        """The shape of a result that can be taken as it is. None for several outputs, an image or an early end."""
        if len(self.interface.returned) > 1 or self.interface.after_end or self.images:
            return None
        return (int(self.along.sum()),) if self.interface.grid.names else ()

    def arguments(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """A run's own values, with the curve's positions. The arrays are copies, so a simulator may write to them."""
        curve = self.positions
        return {name: curve[name].copy() if name in curve else values[name] for name in self.interface.keywords}

    @cached_property
    def positions(self) -> dict[str, Any]:
        """Each of the curve's inputs as the simulator gets it."""
        given = self.grid.given
        return given | {name: image.shaped(given[name]) for axis, image in self.images.items() for name in axis}

    def by_name(self, values: Array) -> dict[str, Any]:
        """A run's values (returned, G) as the simulator would return them: a number or a curve for each name."""
        found: dict[str, Any] = {}
        for name, row, own in zip(self.interface.returned, values, self.along, strict=True):
            if image := self.images.get(axis := self.interface.axis(name)):
                found[name] = image.shaped(row[own])
            else:
                found[name] = row[own] if axis else np.append(row[own], np.nan)[0]
        return found
