"""Lays points out as a dense dataset: an axis for each loop, then the instruments' own axes.

Irregular points never overwrite each other or get a wrong label; the dataset grows to hold them.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from labctl.common.arrays import Array
from labctl.common.flags import Flag
from labctl.common.lazy import xr
from labctl.db.errors import StoreError
from labctl.db.points import TEXT, Field
from labctl.db.selection import ABSENT, Block

OCCURRENCE = "occurrence"
UNEVEN_AXES = "uneven_axes"
"""The attribute that names the loops whose passes differ by design, and so are joined by value."""
TIMESTAMP = "timestamp"
_LARGEST_PADDING = 2 << 30  # bytes of NaN in one variable


class Part(NamedTuple):
    """The values of one field at some of the points."""

    points: Array
    field: Field
    values: Array


def _blank(shape: Sequence[int], parts: Sequence[Part], complete: bool) -> Array:
    """An array that can hold all the parts; unless they will fill it, it starts as NaN or empty text."""
    if any(part.values.dtype.kind == "U" for part in parts):
        return np.zeros(shape, np.result_type(*{part.values.astype(str).dtype for part in parts}))
    dtype = np.result_type(*{part.values.dtype for part in parts})
    if complete:
        return np.empty(shape, dtype)
    if (math.prod(shape) - sum(part.values.size for part in parts)) * dtype.itemsize > _LARGEST_PADDING:
        raise StoreError(f"the points of '{parts[0].field.name}' share too few axis values to fit on one grid")
    return np.full(
        shape, complex(np.nan, np.nan) if dtype.kind == "c" else np.nan, dtype if dtype.kind in "fc" else float
    )


def _ranks(values: Array) -> Array:
    """How many equal values come before each one."""
    order = np.argsort(values, kind="stable")
    ranks = np.empty(len(values), np.int64)
    ranks[order] = np.arange(len(values)) - np.searchsorted(values[order], values[order])
    return ranks


def _distinct(*columns: Array) -> tuple[Array, Array]:
    """Sorts out the distinct rows: where each first occurs, and which of them each row is."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        values, code = np.unique(column, return_inverse=True)
        _, first, codes = np.unique(codes * len(values) + code, return_index=True, return_inverse=True)
    return first, codes


def _join(axes: Sequence[Array]) -> tuple[Array, list[Array]]:
    """The union of the versions of an inner axis, and the positions of each version in it."""
    values = np.concatenate(axes)
    first, positions = _distinct(values, np.concatenate([_ranks(axis) for axis in axes]))
    return values[first], np.split(positions, np.cumsum([len(axis) for axis in axes[:-1]]))


def _unused(name: str, taken: Iterable[str]) -> str:
    names = set(taken)
    return next(n for n in (name, *(f"{name}_{i}" for i in range(2, len(names) + 3))) if n not in names)


class Grid:
    def __init__(self, blocks: Sequence[Block], uneven: Sequence[str] = ()) -> None:
        self._uneven = uneven
        self._blocks = blocks
        self._count = sum(len(block.order) for block in blocks)
        self._sizes: dict[str, int] = {}
        self._cells = np.zeros(self._count, np.int64)  # each point's place in the flattened loops
        self._coordinates: dict[str, Any] = {}
        self._warnings: list[str] = []
        numbers: dict[str, Array] = defaultdict(lambda: np.full(self._count, ABSENT))
        self._parts: dict[str | None, dict[str, list[Part]]] = defaultdict(lambda: defaultdict(list))
        start = 0
        for block in blocks:
            points = np.arange(start, start := start + len(block.order))
            for loop, along in block.numbers.items():
                numbers[loop][points] = along
            for field, values in block.fields:
                self._parts[field.loop][field.name].append(Part(points, field, values))
        deepest_first = sorted(blocks, key=lambda block: -len(block.numbers))
        for loop in dict.fromkeys(loop for block in deepest_first for loop in block.numbers):
            self._add_loop(loop, numbers[loop])
        self._separate_repeats()

    def _add_axis(self, name: str, size: int, positions: Array) -> None:
        self._sizes[name] = size
        self._cells = self._cells * size + positions

    def _add_loop(self, loop: str, numbers: Array) -> None:
        columns, units = {}, {}
        for name, parts in self._parts[loop].items():
            columns[name] = _blank([self._count], parts, sum(len(part.points) for part in parts) == self._count)
            for part in parts:
                columns[name][part.points] = part.values
            found = dict.fromkeys(part.field.unit for part in parts if part.field.dtype != TEXT) or [
                parts[0].field.unit
            ]
            units[name] = " or ".join(found)
            if len(found) > 1:
                self._warnings.append(f"'{name}' changed its unit: {units[name]}")
        _, first, positions = np.unique(numbers, return_index=True, return_inverse=True)
        if not all(np.array_equal(c[first][positions], c, equal_nan=c.dtype.kind in "fc") for c in columns.values()):
            by_value = loop in self._uneven
            first, positions = _distinct(*([] if by_value else [numbers]), *columns.values())
            if not by_value:
                self._warnings.append(
                    f"a step of '{loop}' had different values on different passes; each has its own place"
                )
        self._add_axis(loop, len(first), positions)
        for name, column in columns.items():
            self._coordinates[_unused(name, self._coordinates)] = (loop, column[first], {"units": units[name]})

    def _separate_repeats(self) -> None:
        for name, parts in self._parts[None].items():
            cells = np.sort(self._cells[np.concatenate([part.points for part in parts])])
            if (cells[1:] == cells[:-1]).any():
                in_time = np.argsort(np.concatenate([block.order for block in self._blocks]))
                ranks = np.empty_like(self._cells)
                ranks[in_time] = _ranks(self._cells[in_time])
                axis, size = _unused(OCCURRENCE, self._sizes), int(ranks.max()) + 1
                self._add_axis(axis, size, ranks)
                self._coordinates[axis] = (axis, np.arange(1, size + 1), {"units": ""})
                self._warnings.append(f"'{name}' was measured more than once at one point; see the axis '{axis}'")
                return

    def _readings(self) -> dict[str, list[Part]]:
        """The parts of each variable. A reading whose unit or axes change becomes several variables."""
        readings: dict[str, list[Part]] = {}
        every_part = [part for parts in self._parts[None].values() for part in parts]
        axes = {"flags", *self._sizes, *self._coordinates, *(a.name for part in every_part for a in part.field.axes)}
        for name, parts in self._parts[None].items():
            versions = defaultdict(list)
            for part in parts:
                versions[part.field.unit, *((axis.name, axis.unit) for axis in part.field.axes)].append(part)
            for version in versions.values():
                readings[_unused(f"{name}_measured" if name in axes else name, [*axes, *readings])] = version
            if len(versions) > 1:
                self._warnings.append(f"'{name}' changed its unit or axes; each form is a variable of its own")
        return readings

    def _inner_axes(self, parts: Iterable[Part]) -> tuple[dict[str, Any], dict[str, dict[int, Array]]]:
        """Their coordinates; and for those that change, the positions of each version, by its identity."""
        versions = defaultdict(list)
        for part in parts:
            for axis in part.field.axes:
                versions[axis.name].append(axis)
        coordinates, joined = {}, {}
        for name, axes in versions.items():
            values = axes[0].values.copy()
            if name in self._sizes or any(axis.unit != axes[0].unit for axis in axes):
                raise StoreError(f"the dataset has two different axes named '{name}'")
            if not all(np.array_equal(axis.values, values) for axis in axes):
                values, positions = _join([axis.values for axis in axes])
                joined[name] = {id(axis): found for axis, found in zip(axes, positions, strict=True)}
            coordinates[name] = (name, values, {"units": axes[0].unit})
        return coordinates, joined

    def _place(
        self, parts: Sequence[Part], sizes: dict[str, int], joined: dict[str, dict[int, Array]]
    ) -> tuple[xr.Variable, xr.Variable]:
        """A variable, and where it has no value, along the loops and the inner axes that change."""
        inner = [axis.name for axis in parts[0].field.axes]
        changing = [name for name in inner if name in joined]
        cells = math.prod(self._sizes.values())
        shape = [cells, *(sizes[name] for name in inner)]
        complete = sum(part.values.size for part in parts) == math.prod(shape)
        if complete and not changing and np.array_equal(self._cells[parts[0].points], np.arange(cells)):
            values = np.require(parts[0].values, requirements="A")  # the usual case: already in order
            missing = np.zeros(cells, bool)
        else:
            values = _blank(shape, parts, complete)
            missing = np.ones([cells, *(sizes[name] for name in changing)], bool)
            for points, field, given in parts:
                at = {
                    a.name: joined[a.name][id(a)] if a.name in joined else np.arange(len(a.values)) for a in field.axes
                }
                values[np.ix_(self._cells[points], *at.values()) if changing else self._cells[points]] = given
                missing[np.ix_(self._cells[points], *(at[name] for name in changing))] = False
        return self._unflatten(values, inner, parts[0].field.unit), self._unflatten(missing, changing)

    def _unflatten(self, values: Array, inner: Sequence[str] = (), unit: str = "") -> xr.Variable:
        shape = (*self._sizes.values(), *values.shape[1:])
        return xr.Variable((*self._sizes, *inner), values.reshape(shape), {"units": unit})

    def _flags(self, missing: Iterable[xr.Variable]) -> xr.Variable:
        bits = np.full(math.prod(self._sizes.values()), Flag.NOT_MEASURED, np.uint16)
        bits[self._cells] = 0
        np.bitwise_or.at(bits, self._cells, np.concatenate([block.flags for block in self._blocks]).astype(np.uint16))
        flags = self._unflatten(bits)
        for absent in missing:
            flags = flags | (absent & ((flags & int(Flag.GAP)) == 0)) * np.uint16(Flag.NOT_MEASURED)
        flags.attrs = {"units": ""}
        return flags

    def dataset(self) -> xr.Dataset:
        if not self._blocks:
            return xr.Dataset()
        readings = self._readings()
        inner, joined = self._inner_axes(part for parts in readings.values() for part in parts)
        sizes = {name: len(values) for name, values, _ in inner.values()}
        placed = {name: self._place(parts, sizes, joined) for name, parts in readings.items()}
        variables = {name: values for name, (values, _) in placed.items()}
        flags = self._flags(missing for _, missing in placed.values())
        if flags.values.any():
            variables["flags"] = flags
        return xr.Dataset(variables, self._coordinates | inner, {"warnings": self._warnings} if self._warnings else {})

    def times(self) -> xr.DataArray:
        times = np.full(math.prod(self._sizes.values()), np.nan)
        np.fmax.at(times, self._cells, np.concatenate([np.empty(0), *(block.times for block in self._blocks)]))
        return xr.DataArray(self._unflatten(times, unit="s"), self._coordinates, name="time")
