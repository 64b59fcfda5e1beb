"""Field types for everything that is written in YAML: steps, operations, bench entries and scenes."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetCoreSchemaHandler,
    GetJsonSchemaHandler,
    model_validator,
)
from pydantic_core import CoreSchema, core_schema

from labctl.common import units
from labctl.common.errors import InputError, suggest
from labctl.common.text import read_text


class UnknownKey(InputError):
    def __init__(self, key: object, known: list[str]) -> None:
        super().__init__(f"unknown key '{key}'{suggest(key, known)}")
        self.key = key


class Model(BaseModel):
    """A YAML mapping. The docstrings of the class and its fields become the reference and the JSON Schema."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        defer_build=True,
        use_attribute_docstrings=True,
        arbitrary_types_allowed=True,
        allow_inf_nan=False,
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, dict) and cls.model_config.get("extra") == "forbid":
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in given:
                if key not in known and not (cls.model_config.get("populate_by_name") and key in cls.model_fields):
                    raise UnknownKey(key, known)
        return given


class Unit:
    """Marks a float as a quantity: `Annotated[float, Unit("A/s")]` takes `5 mA/s` and holds 0.005."""

    def __init__(self, unit: str) -> None:
        self.unit = unit

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.no_info_before_validator_function(lambda v: units.parse(v, self.unit), handler(source))

    def __get_pydantic_json_schema__(self, schema: CoreSchema, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        return {"type": "string" if self.unit else ["number", "string"], "unit": self.unit}


class PathText(str):
    """Text that remembers the folder against which it resolves, should it be a path."""

    folder: Path

    def __new__(cls, text: str, folder: Path = Path()) -> "PathText":
        self = super().__new__(cls, text)
        self.folder = folder
        return self


def resolve_path(given: object) -> Path:
    """Relative to the file that names it, or else to the working directory."""
    if not isinstance(given, str | Path) or not str(given):
        raise InputError(f"expected a file name, not '{given}'")
    folder = given.folder if isinstance(given, PathText) else Path()
    return folder / os.path.expanduser(str(given).replace("\\", "/"))  # noqa: PTH111  Path's fails on ~draft.csv


_at_hand: ContextVar[frozenset[str]] = ContextVar("files at hand", default=frozenset())


@contextmanager
def files_at_hand(paths: Iterable[str]) -> Iterator[None]:
    """Meanwhile these absolute paths count as existing files, since a run holds their data."""
    token = _at_hand.set(_at_hand.get().union(paths))
    try:
        yield
    finally:
        _at_hand.reset(token)


_texts: ContextVar[dict[str, str]] = ContextVar("kept texts")


@contextmanager
def keeping_texts(texts: dict[str, str]) -> Iterator[None]:
    """Meanwhile `kept_text` answers from these texts, by absolute path, and adds to them what it reads."""
    token = _texts.set(texts)
    try:
        with files_at_hand(texts):
            yield
    finally:
        _texts.reset(token)


def kept_text(path: Path, limit: int) -> str:
    """A file that belongs to a recipe, such as a netlist, and so is stored with the run."""
    texts, name = _texts.get({}), os.path.abspath(path)  # noqa: PTH100  links are not followed
    if name not in texts:
        texts[name] = read_text(path, limit)
    return texts[name]


def existing_file(given: object) -> Path:
    path = resolve_path(given)
    if not path.is_file() and os.path.abspath(path) not in _at_hand.get():  # noqa: PTH100  links are not followed
        raise InputError(f"'{path}' is a folder, not a file" if path.is_dir() else f"file not found: {path}")
    return path


def parse_switch(given: object) -> bool:
    word = str(given).lower()
    if word not in ("on", "off", "true", "false"):
        raise InputError(f"expected on or off, not '{given}'")
    return word in ("on", "true")


def parse_whole(given: object) -> int:
    value = units.parse(given, "")
    if not value.is_integer():
        raise InputError(f"expected a whole number, not '{given}'")
    return int(value)


Switch = Annotated[bool, BeforeValidator(parse_switch, json_schema_input_type=bool | str)]
Whole = Annotated[int, BeforeValidator(parse_whole)]
Count = Annotated[int, Field(ge=1), BeforeValidator(parse_whole)]
File = Annotated[Path, BeforeValidator(existing_file)]
Number = Annotated[float, Unit("")]
Frequency = Annotated[float, Unit("Hz")]
Time = Annotated[float, Unit("s")]
Duration = Annotated[float, Field(ge=0), Unit("s")]
Length = Annotated[float, Unit("m")]
Voltage = Annotated[float, Unit("V")]
Current = Annotated[float, Unit("A")]
Power = Annotated[float, Unit("W")]
Impedance = Annotated[float, Unit("ohm")]
Capacitance = Annotated[float, Unit("F")]
Inductance = Annotated[float, Unit("H")]
Decibels = Annotated[float, Unit("dB")]
Angle = Annotated[float, Unit("deg")]
