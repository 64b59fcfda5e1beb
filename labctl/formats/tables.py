"""From the columns of a table to a dataset: names, units, complex pairs, axes and flags."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from labctl.common import units
from labctl.common.arrays import Array
from labctl.common.errors import InputError, suggest
from labctl.common.flags import Flag, parse_flags
from labctl.common.lazy import xr
from labctl.datasets import FLAGS, PORT_AXES
from labctl.formats.delimited import Table, is_number, is_unit

SIMULATED = "simulated"
PORT_MAP = "port_map"
INDEX = ".index"  # the column that tells apart the repeated values of an axis
FORMULA_START = ("=", "+", "-", "@", "'")  # exports put an apostrophe before these, for spreadsheets

_AXES = ("delay", "position", "frequency")
_KNOWN = (*_AXES, *PORT_AXES, "z0", "x", "y", "current", "voltage", "power", FLAGS, SIMULATED)  # read in any case
_MOST_CELLS = 50_000_000


class Pick(NamedTuple):
    """A column by its number from 1 or its name, and its unit if the header has none."""

    column: int | str
    unit: str | None = None


class _Column(NamedTuple):
    values: Array
    unit: str = ""


def conversion(unit: str) -> tuple[float, str]:
    """The factor and the base unit. An unknown unit, such as arb.u., stays as a label.

    MW is mega here: `columns` is how a person says so, and netCDF is written by programs.
    """
    try:
        with units.capitals_as_mega():
            return units.parse_unit("" if unit == "-" else unit)
    except units.UnknownUnit:
        return 1.0, unit


def _milli_or_mega(unit: str) -> units.ShoutedUnit | None:
    """The doubt about a unit such as MW, if there is any."""
    try:
        units.parse_unit(unit)
    except InputError as error:
        return error if isinstance(error, units.ShoutedUnit) else None
    return None


def in_base_unit(values: Array, unit: str) -> tuple[Array, str]:
    factor, base = conversion(unit)
    if factor == 1:
        return values, base
    return (values / round(1 / factor) if factor < 1e-1 and "/" not in base else values * factor), base  # 7 mA is 0.007


def join_complex(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """`v.re` and `v.im` become `v`."""
    joined = {}
    for name, array in arrays.items():
        stem, _, part = name.rpartition(".")
        if part not in ("re", "im") or stem in arrays or not {f"{stem}.re", f"{stem}.im"} <= arrays.keys():
            joined[name] = array
        elif part == "re":
            joined[stem] = array.astype(complex)
            joined[stem].imag = arrays[f"{stem}.im"]  # a sum would turn an infinite part into NaN
    return joined


def on_axes(variable: xr.Variable, sizes: Mapping[Any, int]) -> Array:
    """A view of the values, repeated along the axes that they lack."""
    return np.asarray(variable.set_dims(sizes).values)  # type: ignore[no-untyped-call]


def port_map_of(data: xr.Dataset | xr.DataArray) -> list[str]:
    """The mixed-mode order, if it still describes these ports: a selection of modes is a plain network."""
    entries = [str(entry) for entry in data.attrs.get(PORT_MAP, [])]
    labels = data["port_out"].values if "port_out" in data.dims else ()
    same_modes = [entry[:1].lower() for entry in entries] == [str(label)[:1] for label in labels]
    ports = sorted(int(port) for entry in entries if entry[:1] != "C" for port in re.findall(r"\d+", entry))
    return entries if same_modes and ports == list(range(1, len(entries) + 1)) else []


def _as_typed(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(FORMULA_START) else cell


def _name_and_unit(heading: str, column: int) -> tuple[str, str]:
    name = _as_typed(heading)
    bracketed = re.fullmatch(r"(.+)\[([^\[\]]*)\]", name) or re.fullmatch(r"(.+?)\((.*)\)", name)
    worded = re.fullmatch(r"(.+?)\s*(?:/| in )\s*(\S+)", name)
    if bracketed and not re.fullmatch(r"[\d, ]+", bracketed[2]):  # S(2,1) is a name
        name, unit = bracketed.groups()
    else:
        name, unit = worded.groups() if worded and is_unit(worded[2]) else (name, "")
    name = re.sub(r"(?i)\.(re|im)$", lambda part: part[0].lower(), name.strip()) or f"column{column + 1}"
    return name.lower() if name.lower() in _KNOWN else name, unit.strip()


def _find(table: Table, names: list[str], wanted: int | str) -> int:
    if isinstance(wanted, int):
        if wanted > len(names):
            raise table.error(f"there is no column {wanted}; the file has {len(names)}")
        return wanted - 1
    for spell in (str, lambda text: units.tidy(text).lower()):
        found = [i for i, name in enumerate(names) if spell(wanted) in (spell(name), spell(table.header[i]))]
        if len(found) > 1:
            raise table.error(f"several columns are named '{wanted}'; choose by number in `columns`")
        if found:
            return found[0]
    raise table.error(f"there is no column '{wanted}'{suggest(wanted, names)}")


def _convert(table: Table, column: int, name: str, unit: str) -> _Column:
    cells = table.columns[column]
    if name == FLAGS and not all(map(str.isdigit, cells)):
        bits = {}
        for words in dict.fromkeys(cells):
            try:
                bits[words] = int(parse_flags(words))
            except InputError as error:
                raise table.error(error.cause, cells.index(words)) from None
        return _Column(np.array([bits[words] for words in cells], np.uint16))
    some = cells[:: len(cells) // 100 + 1]
    if name in (*PORT_AXES, "pair", PORT_MAP) or (not unit and 2 * sum(map(is_number, some)) < len(some)):
        return _Column(np.array([_as_typed(cell) for cell in cells]))
    return _Column(*in_base_unit(table.numbers(column), unit))


def _columns(table: Table, picks: Mapping[str, Pick] | None) -> dict[str, _Column]:
    names, stated = map(list, zip(*map(_name_and_unit, table.header, range(len(table.header))), strict=True))
    if picks is None:
        picks = {name: Pick(name) for name, cells in zip(names, table.columns, strict=True) if any(cells)}
    else:
        picks = dict(sorted(picks.items(), key=lambda item: item[0] not in _AXES))
        picks |= {name: Pick(name) for name in (FLAGS, SIMULATED) if name in names and name not in picks}
    columns = {}
    for name, pick in picks.items():
        column = _find(table, names, pick.column)
        unit = stated[column]
        if pick.unit is not None and unit and is_unit(unit) and not _same(unit, pick.unit):
            raise table.error(f"the header gives column {column + 1} in {unit}, but `columns` says {pick.unit}")
        if pick.unit is None and (doubt := _milli_or_mega(unit)):
            raise table.error(f"in the header, {doubt.cause}, there or as the `unit` in `columns`")
        try:
            columns[name] = _convert(table, column, name, unit if pick.unit is None else pick.unit)
        except InputError as error:
            raise error if error.where else table.error(f"in the header, {error.cause}") from None
    joined = join_complex({name: column.values for name, column in columns.items()})
    for name in joined.keys() - columns.keys():
        parts = columns[f"{name}.re"], columns[f"{name}.im"]
        if parts[0].unit != parts[1].unit:
            raise table.error(f"{name}.re and {name}.im have different units")
        columns[name] = parts[0]
    return {name: _Column(values, columns[name].unit) for name, values in joined.items()}


def _same(in_header: str, given: str) -> bool:
    """Whether two units agree. What the user gives settles an ambiguous one, such as mhz."""
    if doubt := _milli_or_mega(in_header):
        meanings = [*doubt.milli, doubt.mega]
    elif (doubt := _milli_or_mega(given)) and in_header in doubt.milli:  # mA leaves nothing for MA to settle
        return False
    else:
        meanings = [in_header]
    if in_header.lower() == given.lower():
        return True
    try:
        return conversion(given) in map(conversion, meanings)
    except InputError:
        return False


def _places(values: Array) -> tuple[Array, Array]:
    """The row in which each distinct value first appears, in that order, and each row's place among them."""
    _, first, inverse = np.unique(values, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[inverse]


def _grid(columns: dict[str, _Column], rows: int) -> dict[str, tuple[Array, Array]]:
    """The axes of a long table: the fewest leading columns that tell the rows apart. Else the first column."""
    indices = {name: columns.pop(name + INDEX) for name in list(columns) if name + INDEX in columns}
    names = [name for name in columns if name != FLAGS]
    axes, cell, size = {}, np.zeros(rows, np.int64), 1
    for name, following in itertools.pairwise(names):
        if columns[name].values.dtype.kind == "c":
            break
        first, places = axes[name] = _places(indices.get(name, columns[name]).values)
        if (size := size * len(first)) > _MOST_CELLS:
            break
        cell = cell * len(first) + places
        if following not in PORT_AXES and len(np.unique(cell)) == rows:
            # A scan that revisits its axis is no grid: its readings never recur, so most cells would be empty.
            cut_short = cell.max() == rows - 1 and len(first) < rows - 1
            if size == rows or cut_short or (FLAGS in columns and len(first) < rows):
                return axes
            break
    every = np.arange(rows)
    return {names[0] if axes else "row": (every, every)}


def _on_grid(values: Array, places: list[Array], shape: list[int], empty: object) -> Array:
    grid = np.full(shape, empty, values.dtype)
    grid[tuple(places)] = values
    return grid


def _without_repeats(dataset: xr.Dataset) -> xr.Dataset:
    """A long table repeats a reading for each point of the trace beside it; undo that."""
    if "z0" in dataset and "port_out" in dataset.dims:
        others = [axis for axis in dataset.dims if axis != "port_out"]
        if ((z0 := dataset["z0"].max(others, keep_attrs=True)) == dataset["z0"].min(others)).all():
            dataset = dataset.assign_coords(z0=z0)

    if PORT_MAP in dataset and "port_out" in dataset.dims:
        cells = dataset[PORT_MAP].transpose("port_out", ...).values
        entries = [str(entry) for port in cells for entry in np.unique(port) if entry]
        if port_map_of(mapped := dataset.assign_attrs({PORT_MAP: entries})):
            dataset = mapped.drop_vars(PORT_MAP)

    def constant(array: xr.DataArray, axis: Any) -> bool:
        first = array.variable.isel({axis: 0})
        return bool(((array.variable == first) | (array.variable.isnull() & first.isnull())).all())

    if "position" in dataset and "delay" in dataset.dims and dataset["position"].ndim == 1:
        dataset = dataset.set_coords("position")
    for name in map(str, dataset.data_vars):
        for axis in reversed(list(dataset[name].dims)[1:]):
            is_network = name.rpartition(".")[2] in ("s", "raw")
            varying = any(axis in other.dims and not constant(other, axis) for other in dataset.data_vars.values())
            if is_network or not constant(dataset[name], axis) or not (varying or axis in PORT_AXES):
                break
            dataset[name] = dataset[name].isel({axis: 0}, drop=True).variable
    return dataset


def rising(dataset: xr.Dataset, axis: str) -> xr.Dataset:
    """Turn an axis round if it only falls."""
    values = dataset[axis].values
    falls = values.dtype.kind == "f" and values[0] > values[-1] and (np.diff(values) <= 0).all()
    return dataset.isel({axis: slice(None, None, -1)}) if falls else dataset


def to_dataset(table: Table, picks: Mapping[str, Pick] | None = None) -> xr.Dataset:
    """The leading columns become axes and the others variables. A NaN without a flag is flagged as a gap."""
    columns, rows = _columns(table, picks), len(table.lines)
    marks = columns.pop(SIMULATED).values.astype(str) if SIMULATED in columns else np.array([], str)
    simulated = not np.isin(np.char.lower(np.unique(marks)), ["0.0", "false", "no", ""]).all()
    axes = _grid(columns, rows)
    flags = columns.pop(FLAGS).values.astype(np.uint16) if FLAGS in columns else None
    places, shape = [places for _, places in axes.values()], [len(first) for first, _ in axes.values()]
    coords, variables, gaps = {}, {}, np.zeros(rows, bool)
    for name, (values, unit) in columns.items():
        text = values.dtype.kind == "U"
        if name in axes:
            if not text and not np.isfinite(values).all():
                raise table.error(f"the axis {name} needs a finite number", int(np.isfinite(values).argmin()))
            coords[name] = (name, values[axes[name][0]], {} if text else {"units": unit})
        else:
            gaps |= not text and np.isnan(values)
            variables[name] = (list(axes), _on_grid(values, places, shape, "" if text else np.nan), {"units": unit})
    if flags is None and (gaps.any() or math.prod(shape) > rows):
        flags = (gaps * Flag.GAP).astype(np.uint16)
    if flags is not None:
        variables[FLAGS] = (list(axes), _on_grid(flags, places, shape, Flag.NOT_MEASURED), {})
    dataset = _without_repeats(xr.Dataset(variables, coords, {SIMULATED: 1} if simulated else {}))
    return rising(dataset, next(iter(axes))) if len(axes) == 1 else dataset
