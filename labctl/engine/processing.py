"""Applies a recipe to a run, storing each derived dataset with its lineage."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from labctl.common.errors import InputError, LabctlError
from labctl.common.lazy import xr
from labctl.common.schema import PathText, resolve_path
from labctl.db import Database, DatasetRecord
from labctl.engine.expectations import judge
from labctl.engine.log import Log
from labctl.language.files import full_path
from labctl.language.recipe import Derivation, Recipe
from labctl.operations import OPERATIONS, Context, Input
from labctl.operations.base import RunContext


def _pin_name(source: Input) -> str:
    return f"stored {source.stored}" if source.stored else str(source)


def pin_inputs(recipe: Recipe, database: Database) -> dict[str, int]:
    """Find now what the recipe takes from other runs: a missing one then costs no night, and a resume uses the same."""
    pinned: dict[str, int] = {}
    stored_here: set[str] = set()
    for entry in recipe.derivations:
        try:
            for source in entry.inputs:
                if source.stored and source.stored not in stored_here:
                    pinned[_pin_name(source)] = database.find_stored(source.stored).id
                elif source.run and source.dataset:
                    pinned[_pin_name(source)] = database.find_dataset(source.run, source.dataset).id
        except InputError as error:
            raise error.at(entry.where) from None
        stored_here.update(filter(None, [entry.store_as]))
    return pinned


def stored_files(records: Iterable[DatasetRecord]) -> dict[str, DatasetRecord]:
    """Those of a run's datasets that are files which an operation named, by path."""
    return {record.options["file"]: record for record in records if not record.operation and "file" in record.options}


def _as_stored(keys: Any) -> Any:
    """The keys as they were written, with paths that hold from any folder."""
    if isinstance(keys, dict):
        return {key: _as_stored(value) for key, value in keys.items()}
    if isinstance(keys, list):
        return [_as_stored(value) for value in keys]
    if isinstance(keys, PathText) and any(mark in keys for mark in "./\\"):
        try:
            return full_path(path) if (path := resolve_path(keys)).is_file() else str(keys)
        except OSError:
            return str(keys)
    return keys


class _StoreContext(Context):
    """Inputs come from the store; `ids` notes which."""

    def __init__(self, database: Database, simulated: bool) -> None:
        super().__init__(simulated=simulated)
        self.database = database
        self.ids: dict[Input, int] = {}

    def find(self, source: Input) -> int:
        raise NotImplementedError

    def _fetch(self, source: Input) -> xr.Dataset:
        if source not in self.ids:
            self.ids[source] = self.find(source)
        return self.database.load(self.ids[source])

    def recompute(self, source: Input) -> xr.Dataset | None:
        record = self.database.dataset(self.ids[source])
        try:
            operation = OPERATIONS[record.operation].model_validate(record.options)
            return operation.apply(_Lineage(self.database, self.simulated, record.inputs))
        except (KeyError, ValidationError, LabctlError):
            return None


class _Lineage(_StoreContext):
    """Gives an operation the inputs that it had, in the order in which it asked for them."""

    def __init__(self, database: Database, simulated: bool, inputs: tuple[int, ...]) -> None:
        super().__init__(database, simulated)
        self._inputs = dict(enumerate(inputs))

    def find(self, source: Input) -> int:
        return self._inputs[len(self.ids)]


class Processor(_StoreContext, RunContext):
    def __init__(
        self, recipe: Recipe, database: Database, log: Log, pinned: Mapping[str, int], simulated: bool
    ) -> None:
        super().__init__(database, simulated)
        self._recipe = recipe
        self._log = log
        self._writer = log.writer
        self._pinned = pinned

    def find(self, source: Input) -> int:
        if source.file:
            return self._store_file(Path(full_path(source.file)))
        if (pinned := self._pinned.get(_pin_name(source))) is not None:
            return pinned
        if source.stored:
            return self.database.find_stored(source.stored).id
        return self.database.find_dataset(source.run or self._writer.id, str(source.dataset)).id

    def _store_file(self, path: Path) -> int:
        from labctl.formats import read_file

        records = self.database.datasets(self._writer.id)
        stored = stored_files(records).get(str(path))
        if stored and not path.is_file():
            return stored.id
        data = read_file(path)
        if stored and data.equals(self.database.load(stored.id)):
            return stored.id
        taken = {record.name for record in records}
        names = ("/".join(path.parts[-depth:]) for depth in range(1, len(path.parts) + 1))
        name = stored.name if stored else next(name for name in names if name not in taken)
        return self._writer.add_dataset(name, data, kind="raw", options={"file": str(path)}).id

    def make_now(self, name: str) -> bool:
        if any(record.name == name for record in self.database.datasets(self._writer.id)):
            return False
        self.derive(next(entry for entry in self._recipe.derivations if entry.name == name))
        return not self.warnings

    def derive(self, entry: Derivation) -> None:
        self.ids, self.warnings = {}, []
        try:
            result = entry.operation.apply(self)
        except InputError as error:
            raise (error if error.where else InputError(f"{entry.name}: {error.cause}", entry.where)) from None
        finally:
            for warning in self.warnings:
                self._log.warn(f"{entry.name}: {warning}")
        self._writer.add_dataset(
            entry.name,
            result,
            kind="raw" if entry.operation.makes_raw_data else "derived",
            operation=entry.op,
            options=_as_stored(entry.keys),
            inputs=list(self.ids.values()),
            stored_as=entry.store_as,
        )

    def follow(self) -> list[dict[str, Any]]:
        """Derive every dataset that no step has, and return the verdicts."""
        for entry in self._recipe.derivations:
            if not entry.by_step:
                self.derive(entry)
        return self.verdicts()

    def verdicts(self) -> list[dict[str, Any]]:
        verdicts = []
        for expectation, where in self._recipe.expectations:
            try:
                dataset = self.database.load(self.database.find_dataset(self._writer.id, expectation.dataset).id)
                verdicts.append(judge(expectation, dataset) | {"line": str(where)})
            except InputError as error:
                raise error.at(where) from None
        return verdicts
