"""Reading and writing files. The extension chooses the format.

Start with `read_file` and `write_file` below. Delimited text passes through `delimited.py`, then `tables.py`.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

from labctl.common.errors import InputError, Where
from labctl.common.lazy import xr
from labctl.common.writing import Content, write_files
from labctl.formats.arrays import read_netcdf, write_matlab, write_netcdf
from labctl.formats.csv_export import write_csv
from labctl.formats.delimited import Layout, read_table
from labctl.formats.netlist import spice_text
from labctl.formats.tables import Pick, to_dataset
from labctl.formats.touchstone import EXTENSION, is_touchstone, read_touchstone
from labctl.formats.touchstone_export import Warn, mdif_text, touchstone_files

__all__ = ["Layout", "Pick", "read_file", "write_file"]

_WRITERS = {".csv": write_csv, ".nc": write_netcdf, ".mat": write_matlab}
_MDIF = (".mdf", ".mdif")


def read_file(path: Path, columns: Mapping[str, Pick] | None = None, layout: Layout | None = None) -> xr.Dataset:
    """Touchstone, netCDF, or else delimited text, to which alone `columns` and `layout` apply."""
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix in (*_MDIF, ".mat", ".xls", ".xlsx", ".ods"):
        raise InputError(f"labctl reads Touchstone, delimited text and netCDF, but not {suffix}", Where(str(path)))
    if suffix != ".nc" and not is_touchstone(path):
        return to_dataset(read_table(path, layout or Layout()), columns)
    if columns or layout not in (None, Layout()):
        raise InputError("columns, delimiter, decimal and skip apply to delimited text only", Where(str(path)))
    return read_netcdf(path) if suffix == ".nc" else read_touchstone(path)


def _files(dataset: xr.Dataset, path: Path, warn: Warn) -> Iterator[tuple[Path, Content]]:
    suffix = path.suffix.lower()
    if not dataset.data_vars or 0 in dataset.sizes.values():
        raise InputError("the dataset has no points to export")
    if suffix in _WRITERS:
        yield path, partial(_WRITERS[suffix], dataset)
    elif suffix in _MDIF:
        yield path, mdif_text(dataset, warn)
    elif suffix in (".cir", ".sp", ".lib"):
        yield path, spice_text(dataset)
    elif EXTENSION.fullmatch(suffix):
        yield from touchstone_files(dataset, path, warn)
    else:
        raise InputError(f"'{path.name}' names no format; end it in .csv, .nc, .mat, .mdf, .cir, .ts or .sNp (.s2p)")


def write_file(dataset: xr.Dataset, path: Path, *, overwrite: bool = False, warn: Warn = warnings.warn) -> list[Path]:
    """The files written: one, or in Touchstone one for each sweep point. None appears until all are whole.

    `warn` is told of gaps and flags that the format can hold only as comments.
    """
    return write_files(_files(dataset, Path(path), warn), overwrite=overwrite)
