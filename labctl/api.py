"""Running sequences and reading results from Python."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from labctl.common.errors import InputError, LabctlError
from labctl.common.flags import describe_flags
from labctl.common.lazy import skrf, xr
from labctl.common.si import mark_si
from labctl.datasets import NETWORK_AXES, flags_of, s_parameters, select
from labctl.db import Database
from labctl.db.times import load_with_times
from labctl.engine import runs
from labctl.engine.checking import check_plan
from labctl.engine.outcome import Outcome
from labctl.engine.safety.liveness import as_it_stands
from labctl.engine.session import Conditions
from labctl.language.bench import Bench
from labctl.language.plan import Plan
from labctl.language.python_values import as_overrides
from labctl.language.rehearsal import Forecast

Location = str | Path | None
Ask = Callable[[str], object] | None


def _location(db: Location) -> str:
    location = str(db or os.environ.get("LABCTL_DB") or "labctl.db")
    return location if "://" in location else str(Path(location).absolute())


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


class RunFailed(LabctlError):
    """The run is in `run`; what it measured is stored, and `resume` continues it."""

    def __init__(self, run: Run) -> None:
        super().__init__(f"run {run.id} {run.status}: {run.message}")
        self.run = run


def open_database(db: Location = None) -> Store:
    """A SQLite file or a PostgreSQL address; by default `$LABCTL_DB`, then `./labctl.db`."""
    return Store(_location(db))


def _plan(sequence: str | Path, bench: Location, parameters: Mapping[str, object] | None) -> Plan:
    return Plan(sequence, Bench(bench) if bench else None, as_overrides(parameters))


@dataclass
class Checked(Forecast):
    """What to expect of a run."""

    warnings: list[str] = field(default_factory=list)


def check(
    sequence: str | Path,
    bench: Location = None,
    *,
    sim: bool = False,
    parameters: Mapping[str, object] | None = None,
    db: Location = None,
) -> Checked:
    """As `labctl check`: raises `InputError`, or gives `points`, `reconnections`, `prompts`, `seconds`, `warnings`."""
    plan = _plan(sequence, bench, parameters)
    return Checked(warnings=check_plan(plan, sim, _location(db)), **vars(plan.forecast))


def _conditions(ask: Ask) -> Conditions:
    from labctl.engine.console import Console

    return Conditions([Console()], operator=(lambda request: ask(request.text)) if ask else None)


def _ended(outcome: Outcome, location: str, database: Database) -> Run:
    result = Run(outcome.database or location, database, outcome.run)
    if outcome.status in ("failed", "stopped"):
        result.status, result.message = outcome.status, outcome.message  # a full disk may have kept them out
        raise RunFailed(result)
    return result


def run(
    sequence: str | Path,
    bench: Location = None,
    *,
    sim: bool = False,
    parameters: Mapping[str, object] | None = None,
    db: Location = None,
    ask: Ask = None,
) -> Run:
    """As `labctl run`. `ask` is given each prompt and returns when it is done: in a notebook, pass `input`."""
    plan, location = _plan(sequence, bench, parameters), _location(db)
    with Database(location, create=True) as database:
        return _ended(runs.start(plan, database, simulate=sim, conditions=_conditions(ask)), location, database)


def resume(run: int | str = "last", *, bench: Location = None, db: Location = None, ask: Ask = None) -> Run:
    """As `labctl resume`."""
    with Database(location := _location(db)) as database:
        return _ended(runs.resume(database, run, bench=bench, conditions=_conditions(ask)), location, database)
