"""Stored runs, as Python sees them."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from labctl.common.errors import InputError
from labctl.common.flags import describe_flags
from labctl.common.lazy import skrf, xr
from labctl.common.si import mark_si
from labctl.datasets import NETWORK_AXES, flags_of, s_parameters, select
from labctl.db import Database
from labctl.db.times import load_with_times
from labctl.engine.safety.liveness import as_it_stands


class Run:
    """A run as it stood when it was looked up. Its datasets are read when they are asked for."""

    def __init__(self, location: str, database: Database, run: int | str) -> None:
        record = as_it_stands(database.run(run), database)
        self._location = location
        self.id, self.name, self.status, self.message = record.id, record.name, record.status, record.message
        self.started, self.simulated, self.points = record.started, record.simulated, record.points
        self.parameters, self.instruments, self.tags = record.parameters, record.instruments, record.tags
        self.expectations = record.expectations
        self.warnings = [event.message for event in database.events(record.id) if event.kind == "warning"]
        self.datasets = list(dict.fromkeys(dataset.name for dataset in database.datasets(record.id)))

    def __repr__(self) -> str:
        return f"<run {self.id} {self.name!r}: {self.status}{', simulated' if self.simulated else ''}>"

    def dataset(self, name: str, at: Mapping[str, object] | None = None, *, times: bool = False) -> xr.Dataset:
        """In SI units. `at` narrows axes to a value or a range: `{"bias.current": "4 mA"}`.

        `times` adds the variable `timestamp`: when each point was taken, in Unix seconds.
        """
        with Database(self._location, read_only=True) as database:
            found = database.find_dataset(self.id, name)
            return select(load_with_times(database, found) if times else database.load(found.id), mark_si(at or {}))

    def network(self, name: str, at: Mapping[str, object] | None = None) -> Any:
        """As a scikit-rf Network, which cannot hold flags: they become a warning."""
        data = self.dataset(name, at)
        s = s_parameters(data)
        if further := [str(axis) for axis in s.dims if axis not in NETWORK_AXES]:
            raise InputError(f"'{name}' holds several networks; choose one with at={{'{further[0]}': ...}}")
        if flags := int(np.bitwise_or.reduce(flags_of(data).values, axis=None)):
            warnings.warn(f"'{name}' has points flagged {describe_flags(flags)}", stacklevel=2)
        labels = [str(label) for label in s["port_out"].values]
        network = skrf.Network(
            frequency=skrf.Frequency.from_f(s["frequency"].values, unit="Hz"),
            s=s.values,
            z0=np.broadcast_to(s["z0"].values, s.shape[:2]),
            s_def="pseudo",  # its default, power waves, means another network where z0 is complex
            name=name,
            comments="SIMULATED data" if data.attrs.get("simulated") else "",
        )
        network.port_names = labels
        network.port_modes = np.array([{"d": "D", "c": "C"}.get(label[0], "S") for label in labels])
        return network


class Store:
    """A database, opened for reading."""

    def __init__(self, location: str) -> None:
        self._location = location
        self._database = Database(location, read_only=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._database.close()

    def run(self, run: int | str = "last") -> Run:
        return Run(self._location, self._database, run)

    def runs(self, **filters: Any) -> list[Run]:
        """Newest first. Filters: limit, status, tag, sample, text, since, until and parameters."""
        return [self.run(summary.id) for summary in self._database.runs(**filters)]
