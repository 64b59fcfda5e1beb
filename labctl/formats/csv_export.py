"""CSV export: a long table in base units, one row for each point."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from labctl.common.arrays import Array
from labctl.common.flags import Flag, describe_flags
from labctl.common.lazy import xr
from labctl.common.text import one_line
from labctl.datasets import FLAGS, flags_of, unit_of
from labctl.formats.delimited import is_number
from labctl.formats.tables import FORMULA_START, INDEX, PORT_MAP, SIMULATED, on_axes, port_map_of

_ROWS_AT_ONCE = 50_000


def _text_cell(value: object) -> str:
    text = one_line(value)
    if text.lstrip().startswith(FORMULA_START) and not is_number(text):
        text = "'" + text.lstrip()
    needs_quotes = any(mark in text for mark in ',;|"') or text.startswith(("#", "%", "!", "//"))
    return '"' + text.replace('"', '""') + '"' if needs_quotes else text


def _cells(values: Array, *, flags: bool) -> list[str]:
    if flags or values.dtype.kind not in "fiub":
        spell = describe_flags if flags else _text_cell
        words = {value: spell(value) for value in set(values.tolist())}
        return [words[value] for value in values.tolist()]
    return list(map(repr, (values.astype(int) if values.dtype.kind == "b" else values).tolist()))


def _columns(dataset: xr.Dataset, axes: list[Any]) -> Iterator[tuple[str, xr.Variable]]:
    """Axes come first, since that is how the reader knows them."""
    others = [name for name in (*dataset.coords, *dataset.data_vars) if name not in (*axes, FLAGS)]
    for name in (*axes, *others):
        array = dataset[name]
        unit = f" [{unit_of(array)}]" if unit_of(array) else ""
        if array.dtype.kind == "c":
            yield f"{name}.re{unit}", array.variable.real
            yield f"{name}.im{unit}", array.variable.imag
        else:
            yield f"{name}{unit}", array.variable
        if name in axes and len(set(array.values.tolist())) < array.size:
            yield f"{name}{INDEX}", xr.Variable(name, np.arange(1, array.size + 1))
    if PORT_MAP not in dataset.variables and (entries := port_map_of(dataset)):
        yield PORT_MAP, xr.Variable("port_out", entries)
    if FLAGS in dataset:
        yield FLAGS, dataset[FLAGS].variable
    if dataset.attrs.get(SIMULATED):
        yield SIMULATED, xr.Variable((), 1)


def write_csv(dataset: xr.Dataset, path: Path) -> None:
    widest = sorted((array for name, array in dataset.items() if name != FLAGS), key=lambda array: -array.ndim)
    axes = list(dict.fromkeys(axis for array in (*widest, dataset) for axis in array.dims))
    sizes = {axis: dataset.sizes[axis] for axis in axes}
    unmeasured = (flags_of(dataset).variable & int(Flag.NOT_MEASURED)) != 0
    for array in widest:
        if array.ndim == widest[0].ndim and array.dtype.kind in "fc":
            unmeasured = unmeasured & array.variable.isnull()
    kept = np.flatnonzero(~on_axes(unmeasured, sizes))
    columns = dict(_columns(dataset, axes))
    grids = []
    for heading, column in columns.items():
        repeats = column.size < math.prod(sizes.values())
        if repeats:  # spell each value once, not once a row
            cells = np.array(_cells(column.values.ravel(), flags=heading == FLAGS), object)
            column = xr.Variable(column.dims, cells.reshape(column.shape))
        grids.append((on_axes(column, sizes), repeats, heading == FLAGS))
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(map(_text_cell, columns)) + "\n")
        for start in range(0, len(kept), _ROWS_AT_ONCE):
            rows = kept[start : start + _ROWS_AT_ONCE]
            block = [
                grid.flat[rows].tolist() if spelt else _cells(grid.flat[rows], flags=flags)
                for grid, spelt, flags in grids
            ]
            file.write("\n".join(map(",".join, zip(*block, strict=True))) + "\n")
