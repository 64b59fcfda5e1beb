"""Field types for everything that is written in YAML: steps, operations, bench entries and scenes."""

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
from labctl.common.paths import existing_file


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
