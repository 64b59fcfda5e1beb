"""An external probe's behaviour at one geometry, from a field solver's table."""

from __future__ import annotations

import numpy as np
import scipy

from labctl.analysis.heuristics import Check
from labctl.analysis.sampling import deconvolution, fourier
from labctl.common.arrays import Array
from labctl.common.errors import InputError
from labctl.common.lazy import xr
from labctl.common.schema import Length
from labctl.common.units import show
from labctl.datasets import unit_of
from labctl.operations.base import OPERATIONS, Context, Input, Operation
from labctl.operations.sampling.scans import Scan, along, show_range
from labctl.operations.sampling.spectra import warn_if_invasive
from labctl.operations.shapes import numbers

GEOMETRY = ("strip", "gap", "height")
TERMS = ("s11", "s21", "h")
_SIGNAL_SHARE = 0.99  # of the power, as in the usual definition of occupied bandwidth


@OPERATIONS.register("probe_model")
class ProbeModel(Operation):
    """A probe's `s11`, `s21` and response `h`, interpolated in a table and never extrapolated.
    Warns when the probe is invasive, or too slow for a signal."""

    table: Input
    """A row for each combination of whichever of strip, gap, height and frequency it has; complex s11, s21 or h."""
    strip: Length | None = None
    """The width of the line's centre strip."""
    gap: Length | None = None
    """The gap between strip and ground."""
    height: Length | None = None
    """The probe's height above the line."""
    signal: Input | None = None
    """A waveform, whose band the warnings then concern; by default they concern the whole table."""

    def compute(self, context: Context) -> xr.Dataset:
        model = _gridded(context.get(self.table))
        for axis in GEOMETRY:
            model = _at(model, axis, getattr(self, axis))
        bandwidth = _bandwidth(model)
        concerned = model
        if self.signal and "frequency" in model.dims:
            top = _top_of(Scan.of(context.get(self.signal)))
            limit, what = (bandwidth, "bandwidth") if bandwidth else (float(model["frequency"][-1]), "table")
            if top > limit:
                reach = f"the signal reaches {show(top, 'Hz', 3)}"
                beyond = f"beyond the probe's {what}, which ends at {show(limit, 'Hz', 3)}"
                context.suspect(Check.SIGNAL_BAND, f"{reach}, {beyond}")
            concerned = model.isel(frequency=slice(int(np.searchsorted(model["frequency"], top)) + 1))
        if "s11" in model:
            warn_if_invasive(concerned["s11"], context)
        geometry = {axis: getattr(self, axis) for axis in GEOMETRY if getattr(self, axis) is not None}
        return model.assign_attrs(geometry | ({"bandwidth": bandwidth} if bandwidth else {}))


def _gridded(table: xr.Dataset) -> xr.Dataset:
    """The table on its own axes, whether it came as rows or as a grid."""
    found = {str(name).lower(): table[name] for name in table.variables}
    axes, terms = [a for a in (*GEOMETRY, "frequency") if a in found], [t for t in TERMS if t in found]
    if not axes or not terms:
        raise InputError(
            "a probe table needs some of the columns strip, gap, height and frequency, and some of s11, s21 and h "
            f"(as 's11.re' and 's11.im'); it has {', '.join(found)}"
        )
    for name in (*axes, *terms):
        numbers(table, str(found[name].name), real=name in axes)
    for axis in axes:
        if unit_of(found[axis]) != ("Hz" if axis == "frequency" else "m"):
            raise InputError(f"the table's {axis} needs a unit: '{axis} [{'GHz' if axis == 'frequency' else 'um'}]'")
    for term in terms:
        if unit_of(found[term]) in ("dB", "deg"):
            raise InputError(f"the table's {term} is in {unit_of(found[term])}; give '{term}.re' and '{term}.im'")
    flat = xr.broadcast(*(found[name] for name in (*axes, *terms)))
    columns = {name: array.values.ravel() for name, array in zip((*axes, *terms), flat, strict=True)}
    whole = np.isfinite(list(columns.values())).all(axis=0)
    ticks, places = zip(*(np.unique(columns[axis][whole], return_inverse=True) for axis in axes), strict=True)
    counts = np.zeros([tick.size for tick in ticks], dtype=int)
    np.add.at(counts, places, 1)
    if not counts.size:
        raise InputError("the table has no complete row")
    for at in np.argwhere(counts != 1)[:1]:
        row = (
            f"{axis} {show(float(tick[i]), unit_of(found[axis]))}"
            for axis, tick, i in zip(axes, ticks, at, strict=True)
        )
        raise InputError(
            f"the table needs one row for each combination, but has {counts[tuple(at)]} for {', '.join(row)}"
        )
    model = xr.Dataset(coords={a: (a, tick, {"units": unit_of(found[a])}) for a, tick in zip(axes, ticks, strict=True)})
    for term in terms:
        grid = np.zeros(counts.shape, dtype=complex)
        grid[places] = columns[term][whole]
        model[term] = (axes, grid, {"units": unit_of(found[term])})
    return model


def _at(model: xr.Dataset, axis: str, wanted: float | None) -> xr.Dataset:
    if axis not in model.dims:
        if wanted is not None:
            raise InputError(f"the table does not say how the probe depends on {axis}; leave that key out")
        return model
    known = model[axis].values
    if wanted is None and known.size > 1:
        raise InputError(f"give {axis}; the table covers {show_range(known, 'm')}")
    if wanted is not None and not known[0] - 1e-12 <= wanted <= known[-1] + 1e-12:
        raise InputError(
            f"{axis} {show(wanted, 'm')} is outside the table, {show_range(known, 'm')}; nothing is extrapolated"
        )
    if wanted is None or known.size == 1:
        return model.isel({axis: 0}, drop=True)
    return xr.Dataset(
        {name: along(lambda v: _between(known, v, wanted), term, axis=axis) for name, term in model.items()}
    )


def _between(known: Array, values: Array, wanted: float) -> Array:
    """In dB and phase, as coupling fades exponentially with distance; through a null, in real and imaginary parts."""

    def monotone(parts: Array) -> Array:
        return np.asarray(scipy.interpolate.PchipInterpolator(known, parts, axis=-1)(wanted))

    size, phase = np.abs(values), np.unwrap(np.angle(values))
    smooth = (size > 0).all(axis=-1) & (np.abs(np.diff(phase)) < np.pi / 2).all(axis=-1)
    polar = np.exp(monotone(np.log(np.where(size > 0, size, 1))) + 1j * monotone(phase))
    return np.where(smooth, polar, monotone(values.real) + 1j * monotone(values.imag))


def _bandwidth(model: xr.Dataset) -> float | None:
    """Where H first departs by 3 dB, up or down, from its value at the lowest frequency."""
    if "h" not in model or "frequency" not in model.dims:
        return None
    departure = np.abs(20 * np.log10(np.abs(model["h"].values / model["h"].values[0])))
    for first in np.flatnonzero(departure > 3)[:1]:
        return float(np.interp(3, departure[first - 1 : first + 1], model["frequency"].values[first - 1 : first + 1]))
    return None


def _top_of(scan: Scan) -> float:
    """The frequency below which 99 % of the signal's power lies."""
    signal = numbers(scan.data, scan.main, real=True)
    time, values = fourier.resample(scan.time, signal.transpose(..., scan.axis).fillna(0).values)
    total = np.cumsum(deconvolution.signal_power(np.fft.rfft(values)))
    return float(np.fft.rfftfreq(time.size, time[1] - time[0])[np.searchsorted(total, _SIGNAL_SHARE * total[-1])])
