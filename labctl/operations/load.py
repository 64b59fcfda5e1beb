"""Files as raw data."""

from __future__ import annotations

import glob
import hashlib
import re
from collections import Counter, defaultdict
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, field_validator

from labctl.common import units
from labctl.common.errors import InputError, Where
from labctl.common.lazy import xr
from labctl.common.paths import existing_file, resolve_path
from labctl.common.schema import Count, Length, Model, Whole
from labctl.common.units import SPEED_OF_LIGHT
from labctl.datasets import FLAGS, SAME_AS, present_parameters, unit_of
from labctl.formats import Layout, Pick, read_file
from labctl.formats.blocks import joined
from labctl.formats.columns import conversion
from labctl.formats.tables import rising
from labctl.operations.base import OPERATIONS, Context, Operation

_MARKS = {"comma": ",", "semicolon": ";", "tab": "\t", "blank": " ", "point": ".", None: None}
_ROUNDING = 1e-6  # axes agree if they do to seven digits, and to a hundredth of a step


def _natural(name: str) -> list[Any]:
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"(\d+)", name.lower()))]


def _matching_files(given: object) -> tuple[Path, ...]:
    """The file of that name, or else those that `*` and `?` match, Scan2 before Scan10. Brackets are just text."""
    path = resolve_path(given)
    if not re.search(r"[*?]", str(given)) or path.is_file():
        return (existing_file(given),)
    any_case = "".join(f"[{c.lower()}{c.upper()}]" if c.isalpha() else c for c in path.suffix.replace("[", "[[]"))
    pattern = str(path).removesuffix(path.suffix).replace("[", "[[]") + any_case
    found = [Path(name) for name in sorted(glob.glob(pattern), key=_natural) if Path(name).is_file()]  # noqa: PTH207
    if not found:
        raise InputError(f"no file matches {path}")
    return tuple(found)


def _position(given: object) -> tuple[float | str, str]:
    """A quantity, or a label if it does not begin like a number."""
    if not isinstance(given, str | int | float):
        raise InputError("expected a quantity such as 4 mA, or a label")
    if isinstance(given, bool) or not re.match(r"[-+]?[.,]?\d", units.tidy(str(given))):
        return units.show(given), ""
    return units.parse_quantity(given)


class Source(Model):
    """A file, and where it belongs in the dataset."""

    file: Annotated[tuple[Path, ...], BeforeValidator(_matching_files, json_schema_input_type=str)]
    """A name, or a pattern with `*` and `?`."""
    ports: tuple[Count, Count] | None = None
    """The device ports that were on analyser ports 1 and 2."""
    at: Annotated[tuple[float | str, str], BeforeValidator(_position, json_schema_input_type=str | float)] | None = None
    """The file's value on the axis `along`, such as `4 mA`, or a label."""

    @field_validator("ports")
    @classmethod
    def _two_ports(cls, ports: tuple[int, int] | None) -> tuple[int, int] | None:
        if ports and ports[0] == ports[1]:
            raise InputError(f"port {ports[0]} cannot be on both analyser ports")
        return ports


class Column(Model):
    """A column of delimited text."""

    column: Annotated[int, Field(ge=1, strict=True)] | str
    """Its number, from 1, or its name in the header."""
    unit: str | None = None
    """Its unit, where the header gives none."""

    @field_validator("unit")
    @classmethod
    def _not_ambiguous(cls, unit: str | None) -> str | None:
        conversion(unit or "")
        return unit


class Stage(Model):
    """The delay line: delay = sign * passes * (position - zero) / c."""

    passes: Count
    """How often the light travels the stage's displacement: 2 for one retroreflector."""
    zero: Length = 0.0
    """The position of zero delay."""
    sign: Literal[1, -1] = 1
    """-1 if the delay falls as the position rises."""


def _short_for(key: str, model: type[Model], short: Any) -> BeforeValidator:
    """Lets a bare value stand for a mapping with that one key."""
    return BeforeValidator(
        lambda v: v if isinstance(v, dict | model) else {key: v}, json_schema_input_type=short | model
    )


_Source = Annotated[Source, _short_for("file", Source, str)]
_Column = Annotated[Column, _short_for("column", Column, int | str)]


class _Slot(NamedTuple):
    path: Path
    at: float | str
    pair: str


def _slots(sources: list[Source]) -> list[_Slot]:
    """Each file's place. Files without `at` are numbered from 1, for each pair."""
    slots, seen = [], Counter[str]()
    for source in sources:
        pair = "-".join(map(str, source.ports or ()))
        for path in source.file:
            seen[pair] += 1
            slots.append(_Slot(path, source.at[0] if source.at else seen[pair], pair))
    return slots


def _check_places(sources: list[Source], along: str | None) -> None:
    for key in ("ports", "at"):
        if len({getattr(source, key) is None for source in sources}) > 1:
            raise InputError(f"give `{key}` for every file or for none")
    kinds = {(isinstance(source.at[0], str), source.at[1]) for source in sources if source.at}
    if len(kinds) > 1:
        raise InputError("the values of `at` must all have the same kind of unit, or all be labels")
    if kinds and not along:
        raise InputError("`at` needs `along`, the name of the axis")
    slots, taken = _slots(sources), dict[tuple[object, str], Path]()
    for path, at, pair in slots:
        if (other := taken.get((at if along else None, pair))) is not None:
            remedy = "they have the same `at`" if kinds else "name an axis for them, as in `along: repeat`"
            raise InputError(
                f"{other.name} and {path.name} fall on the same place{pair and f', pair {pair}'}; {remedy}"
            )
        taken[at if along else None, pair] = path
    for at in dict.fromkeys(slot.at for slot in slots) if along else ():
        if missing := [slot.pair for slot in slots if (at, slot.pair) not in taken]:
            unit = next((unit for _, unit in kinds), "")
            raise InputError(f"there is no file for pair {missing[0]} at {along} {units.show(at, unit)}")


def _with_delay(dataset: xr.Dataset, stage: Stage) -> xr.Dataset:
    lengths = [str(name) for name in dataset.variables if unit_of(dataset[name]) == "m" and dataset[name].ndim == 1]
    lengths = [name for name in lengths if name.rpartition(".")[2] == "position"] or lengths
    if len(lengths) != 1:
        raise InputError("`stage` needs one column of lengths, as in `columns: {position: {column: 1, unit: mm}, ...}`")
    if "delay" in dataset.variables:
        raise InputError("the file has a delay already; leave out `stage`, or that column")
    dataset = dataset.rename({lengths[0]: "position"}).set_coords("position")
    (axis,) = dataset["position"].dims
    delay = stage.sign * stage.passes * (dataset["position"].values - stage.zero) / SPEED_OF_LIGHT
    return rising(dataset.assign_coords(delay=(axis, delay, {"units": "s"})).swap_dims({axis: "delay"}), "delay")


def _contents(dataset: xr.Dataset) -> str:
    names = sorted(str(name) for name in dataset.variables if name != FLAGS and SAME_AS not in dataset[name].attrs)
    return ", ".join(f"{name} [{unit_of(dataset[name])}]".removesuffix(" []") for name in names)


def _check_same_grid(dataset: xr.Dataset, first: xr.Dataset, first_name: str) -> None:
    if _contents(dataset) != _contents(first):
        raise InputError(f"this file holds {_contents(dataset)}, but {first_name} holds {_contents(first)}")
    if (held := present_parameters(dataset)) != (wanted := present_parameters(first)):
        here, there = (", ".join(names) or "all S-parameters" for names in (held, wanted))
        raise InputError(f"this file holds {here}, but {first_name} holds {there}")
    for name in dict.fromkeys([*first.dims, *(name for name in first.coords if SAME_AS not in first[name].attrs)]):
        ours, theirs, unit = dataset[name].values.ravel(), first[name].values.ravel(), unit_of(first[name])
        if ours.size != theirs.size:
            raise InputError(f"{name} has {ours.size} points here, but {theirs.size} in {first_name}")
        differs = ours != theirs
        if ours.dtype.kind == theirs.dtype.kind == "f":
            step = np.abs(np.gradient(theirs)) if name in first.dims and theirs.size > 1 else np.inf
            allowed = np.minimum(_ROUNDING * np.abs(theirs), step / 100) + 1e-12 * np.abs(theirs).max()
            differs = np.abs(ours - theirs) > allowed
        if differs.any():
            here, there = (units.show(values[differs.argmax()].item(), unit, 10) for values in (ours, theirs))
            raise InputError(f"the files are on different grids: {name} is {here} here, but {there} in {first_name}")


def _stack(parts: list[xr.Dataset], axis: str, values: list[Any], attrs: dict[str, str]) -> xr.Dataset:
    if axis in parts[0].variables or axis in parts[0].dims:
        raise InputError(f"the files have a '{axis}' already; choose another name for the axis")
    return joined(parts, axis).assign_coords({axis: (axis, values, attrs)})


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _tell_warnings(files: dict[str, xr.Dataset], context: Context) -> None:
    """Each once, however many files it holds for."""
    names = defaultdict(list)
    for name, dataset in files.items():
        for warning in dataset.attrs.get("warnings", []):
            names[warning].append(name)
    for warning, (first, *others) in names.items():
        context.warn(f"{first} and {len(others)} more: {warning}" if others else f"{first}: {warning}")


@OPERATIONS.register("load")
class Load(Operation):
    """Read data files, such as Touchstone, CSV or a workbook. Several files become an axis: `pair`, `along` or both."""

    makes_raw_data: ClassVar[bool] = True

    along: Annotated[str, Field(min_length=1)] | None = None
    """The name of the axis over the files. It counts from 1, unless each file has `at`."""
    files: Annotated[
        list[_Source],
        Field(min_length=1),
        BeforeValidator(lambda v: v if isinstance(v, list) else [v], json_schema_input_type=_Source | list[_Source]),
    ]
    """A file, a pattern such as `Scan*.txt`, or a list of them, each perhaps with `ports` or `at`."""
    columns: Annotated[dict[str, _Column], Field(min_length=1)] | None = None
    """The columns to take, under new names. The axis is `delay`, `position` or `frequency`, or else the first."""
    stage: Stage | None = None
    """Turn the column `position` into the axis `delay`."""
    delimiter: Literal["comma", "semicolon", "tab", "blank"] | None = None
    """What parts the columns, where the file leaves doubt."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, where the file leaves doubt, as `1,000` does."""
    skip: Annotated[Whole, Field(ge=0)] = 0
    """Lines to pass over at the top, where they look like rows."""
    block: Annotated[int, Field(ge=1, strict=True)] | str | None = None
    """Of several traces, packages or sheets in a file, the one to take: its number from 1, or its name."""

    @field_validator("files")
    @classmethod
    def _one_file_a_place(cls, sources: list[Source], info: ValidationInfo) -> list[Source]:
        if "along" in info.data:
            _check_places(sources, info.data["along"])
        return sources

    def _read(self, slot: _Slot) -> xr.Dataset:
        picks = {name: Pick(column.column, column.unit) for name, column in (self.columns or {}).items()}
        layout = Layout(_MARKS[self.delimiter], _MARKS[self.decimal], self.skip, self.block)
        dataset = read_file(slot.path, picks or None, layout)
        if slot.pair and dataset.sizes.get("port_out") != 2:
            raise InputError("`ports` is for two-port files, and this is not one")
        return _with_delay(dataset, self.stage) if self.stage else dataset

    def compute(self, context: Context) -> xr.Dataset:
        slots, read = _slots(self.files), dict[tuple[object, str], xr.Dataset]()
        for slot in slots:
            try:
                read[slot.at, slot.pair] = self._read(slot)
                _check_same_grid(read[slot.at, slot.pair], read[slots[0].at, slots[0].pair], slots[0].path.name)
            except InputError as error:
                raise error.at(Where(str(slot.path))) from None
        _tell_warnings({slot.path.name: read[slot.at, slot.pair] for slot in slots}, context)
        values, pairs = list(dict.fromkeys(s.at for s in slots)), list(dict.fromkeys(s.pair for s in slots))
        parts = [
            _stack([read[at, pair] for pair in pairs], "pair", pairs, {}) if pairs[0] else read[at, ""] for at in values
        ]
        unit = self.files[0].at[1] if self.files[0].at else ""
        dataset = _stack(parts, self.along, values, {"units": unit}) if self.along else parts[0]
        digests = [_digest(slot.path) for slot in slots]
        return dataset.assign_attrs(files=[str(slot.path) for slot in slots], sha256=digests)
