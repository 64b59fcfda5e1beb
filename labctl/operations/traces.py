"""Small pieces that the operations on networks share: traces, ports by label, and flags with their warnings."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.networks import Array
from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.common.lazy import xr
from labctl.datasets import add_flags, describe_bands, flags_of, merge_flags
from labctl.operations.base import Context

Port = str | int


def trace(s: xr.DataArray, values: ArrayLike, unit: str = "") -> xr.DataArray:
    """Values that lie over all axes of a network but its ports."""
    axes = s.dims[:-2]
    coords = {name: c.variable for name, c in s.coords.items() if set(c.dims) <= set(axes)}
    return xr.DataArray(values, coords, axes, attrs={"units": unit})


@np.errstate(divide="ignore")
def decibels(amplitude: Array) -> Array:
    return np.asarray(20 * np.log10(np.abs(amplitude)))


def port_labels(s: xr.DataArray) -> list[str]:
    return [str(label) for label in s["port_out"].values]


def port_index(s: xr.DataArray, port: Port) -> int:
    labels = port_labels(s)
    if str(port) not in labels:
        raise InputError(f"there is no port {port}; the ports are {', '.join(labels)}")
    return labels.index(str(port))


def mode_indices(s: xr.DataArray, port: Port) -> list[int]:
    """Where the differential and common modes of a balanced port lie: `1` or `d1` gives those of d1 and c1."""
    if "d1" not in port_labels(s):
        raise InputError("the input has no balanced port; pass it through mixed_mode first")
    return [port_index(s, mode + str(port).removeprefix("d")) for mode in "dc"]


def flag(result: xr.Dataset, where: xr.DataArray, reason: Flag, unless: xr.Dataset | None = None) -> xr.Dataset:
    """Flag points, but for those that the dataset `unless` has flagged already."""
    if not where.values.any():
        return result
    if unless is not None:
        flags = flags_of(unless)
        where = where & (merge_flags(flags, set(flags.dims) - set(where.dims)).variable == 0)
    return add_flags(result, where * np.uint16(reason))


def distrust(result: xr.Dataset, where: xr.DataArray, cause: str, context: Context) -> xr.Dataset:
    """Flag points as untrusted, with a warning that names their band."""
    if where.values.any():
        failed = where.any([axis for axis in where.dims if axis != "frequency"])
        context.warn(f"not to be trusted at {describe_bands(where['frequency'], failed)}: {cause}")
    return flag(result, where, Flag.UNTRUSTED)
