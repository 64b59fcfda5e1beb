"""Datasets of the wrong shape: some that are odd in themselves, and sound ones spoiled in every way."""

import numpy as np
import xarray as xr

from labctl.datasets import network


def _along(axis, unit, points, **variables):
    data = {name: (axis, values, {"units": own}) for name, (values, own) in variables.items()}
    return xr.Dataset(data, {axis: (axis, points, {"units": unit})})


def strangers():
    ramp = np.linspace(1, 2, 12)
    yield "nothing", xr.Dataset()
    yield "scalars", xr.Dataset(dict.fromkeys(("x", "y", "s", "h", "gamma", "current", "power"), 1.0))
    yield "text", _along("row", "", np.arange(3), x=(["a", "b", "c"], ""))
    yield "flags alone", _along("frequency", "Hz", 1e9 * ramp, flags=(np.ones(12, np.uint16), ""))
    yield "a level", _along("frequency", "Hz", 1e9 * ramp, gain=(-ramp, "dB"))
    yield "a spectrum", _along("frequency", "Hz", 1e9 * ramp, x=(np.exp(1j * ramp), "V/Hz"))
    yield "a scan", _along("delay", "s", 1e-11 * ramp, x=(np.sin(9 * ramp), "V"), y=(ramp, "V"))
    yield "a laser curve", _along("bias.current", "A", 1e-3 * ramp, power=(1e-3 * ramp, "W"))
    for ports in (1, 2, 3):
        yield f"a {ports}-port", network(np.exp(-1j * ramp)[:, None, None] * np.full((ports, ports), 0.3), 1e9 * ramp)


def _each_variable(data, change):
    changed = {name: array.copy(data=change(array.values)) for name, array in data.items() if name != "flags"}
    return data.assign(changed)


def _along_axis(data, axis):
    size = data.sizes[axis]
    yield "no points", data.isel({axis: slice(0)})
    yield "one point", data.isel({axis: [0]})
    yield "two points", data.isel({axis: slice(2)})
    yield "a single value", data.isel({axis: 0})
    yield "absent", data.isel({axis: 0}, drop=True)
    yield "backwards", data.isel({axis: slice(None, None, -1)})
    yield "repeated", data.isel({axis: [0, *range(size)]})
    yield "no coordinate", data.drop_vars(axis, errors="ignore")
    yield "renamed", data.rename({axis: "other"})
    yield "words", data.assign_coords({axis: (axis, [f"n{n}" for n in range(size)], data[axis].attrs)})
    if data[axis].dtype.kind == "f":
        yield "a gap", data.assign_coords({axis: data[axis].copy(data=[np.nan, *data[axis].values[1:]])})
        yield "from zero", data.assign_coords({axis: data[axis].copy(data=data[axis].values - data[axis].values[0])})


def spoiled(data):
    yield "all NaN", _each_variable(data, lambda values: values * np.nan)
    yield "all zero", _each_variable(data, np.zeros_like)
    yield "all infinite", _each_variable(data, lambda values: values + np.inf)
    yield "words", _each_variable(data, lambda values: np.full(values.shape, "a"))
    yield "switches", _each_variable(data, lambda values: values != 0)
    yield "real", _each_variable(data, np.real)
    yield "complex", _each_variable(data, lambda values: values + 0j)
    yield "turned", data.transpose(*list(data.dims)[::-1])
    yield "without attributes", data.drop_attrs()
    yield "with a note", data.assign(note="a")
    for axis in ("repeat", "bias", "frequency"):
        if axis not in data.variables and axis not in data.dims:
            yield f"an extra axis {axis}", data.expand_dims({axis: [1.0, 2.0]})
    for name in data.data_vars if len(data) > 1 else ():
        yield f"without {name}", data.drop_vars(name)
        yield f"{name} in words", data.assign({name: data[name].copy(data=np.full(data[name].shape, "a"))})
        for axis in data[name].dims[-1:]:
            yield f"{name} constant", data.assign({name: data[name].isel({axis: 0}, drop=True)})
    for axis in data.dims:
        yield from ((f"{axis}: {how}", changed) for how, changed in _along_axis(data, axis))
