"""What an operation is, and how it names and receives its inputs."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

from pydantic import GetJsonSchemaHandler, ValidationInfo, model_validator
from pydantic_core import CoreSchema

from labctl.common.errors import InputError, suggest
from labctl.common.lazy import xr
from labctl.common.registry import Registry
from labctl.common.schema import Count, File, Model
from labctl.datasets import FLAGS, UNCERTAINTY, add_flags, full_name


class Input(Model):
    """A dataset by name, a file (anything with a dot or slash), or a mapping with these keys."""

    dataset: str | None = None
    """A dataset of this run, or of `run`."""
    run: Count | Literal["last"] | None = None
    """An earlier run in the same database."""
    file: File | None = None
    """A file, which is stored as raw data."""
    stored: str | None = None
    """The newest dataset that any run stored under this name, such as a calibration."""
    variable: str | None = None
    """Take this variable alone."""

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: Any) -> Any:
        if not isinstance(given, str):
            return given
        return {"file" if any(mark in given for mark in "./\\") else "dataset": given}

    @model_validator(mode="after")
    def _names_one_source(self, info: ValidationInfo) -> Self:
        if sum(source is not None for source in (self.dataset, self.file, self.stored)) != 1:
            raise InputError("give exactly one of dataset, file and stored")
        if self.run is not None and self.dataset is None:
            raise InputError("run needs a dataset")
        known = (info.context or {}).get("datasets")
        if known is not None and self.dataset and self.run is None and self.dataset not in known:
            raise InputError(f"no dataset '{self.dataset}' is made before this{suggest(self.dataset, known)}")
        return self

    @classmethod
    def __get_pydantic_json_schema__(cls, schema: CoreSchema, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        return {"anyOf": [{"type": "string"}, handler(schema)]}

    def __str__(self) -> str:
        name = self.dataset or self.stored or str(self.file)
        return f"{name} of run {self.run}" if self.run else name


class Context:
    """An operation's view of the world. This one holds datasets in memory; a run's own also reads the store."""

    def __init__(self, datasets: Mapping[str, xr.Dataset] | None = None, *, simulated: bool = False) -> None:
        self.datasets = dict(datasets or {})
        self.simulated = simulated
        self.warnings: list[str] = []
        self.inputs: list[xr.Dataset] = []

    def warn(self, message: str) -> None:
        """Tell the user; the run records it."""
        self.warnings.append(message)

    def get(self, source: Input) -> xr.Dataset:
        dataset = self._fetch(source)
        if source.variable:
            name = full_name(source.variable, dataset.data_vars)
            dataset = dataset[[kept for kept in (name, name + UNCERTAINTY, FLAGS) if kept in dataset]]
        self.inputs.append(dataset)
        return dataset

    def _fetch(self, source: Input) -> xr.Dataset:
        if source.file:
            from labctl.formats import read_file

            return read_file(source.file)
        if source.run or source.dataset not in self.datasets:
            raise InputError(f"there is no dataset {source}")
        return self.datasets[source.dataset]


class Operation(Model):
    """The fields are the YAML keys. Bad data raise `InputError`; the caller adds the operation's file and line."""

    carries_flags: ClassVar[bool] = True
    """Whether `apply` passes the inputs' flags on. Off in an operation that places them itself."""
    makes_raw_data: ClassVar[bool] = False

    @abstractmethod
    def compute(self, context: Context) -> xr.Dataset:
        """Map over every axis that the operation does not use, and leave the inputs unchanged."""

    def apply(self, context: Context) -> xr.Dataset:
        """Compute, and pass on the inputs' flags and the mark of simulated data."""
        context.inputs = []
        result = self.compute(context)
        for source in context.inputs:
            if self.carries_flags and FLAGS in source:
                result = add_flags(result, source[FLAGS])
            if source.attrs.get("simulated"):
                result = result.assign_attrs(simulated=1)
        return result


OPERATIONS: Registry[type[Operation]] = Registry("operation", "labctl.operations", "labctl.operations")
