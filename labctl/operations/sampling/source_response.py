"""Mismatch correction, after Williams, Hale, Clement and Morgan, "Mismatch corrections for electro-optic sampling
systems" (NIST). A source Γs drives a probe head S, whose line ends in ΓL, where Ve is sampled:

    V50 = Ve [(1 - S11 Γs)(1 - S22 ΓL) - S21 S12 Γs ΓL] / [S21 (1 + ΓL)]
"""

from __future__ import annotations

import numpy as np

from labctl.analysis.networks import Array, renormalize
from labctl.analysis.sampling import deconvolution, fourier, pulses
from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.common.lazy import xr
from labctl.common.units import show
from labctl.datasets import (
    add_flags,
    flags_of,
    merge_flags,
    s_parameters,
    unit_of,
    with_unit,
)
from labctl.operations.average import Average
from labctl.operations.base import OPERATIONS, Context, Input, Operation
from labctl.operations.grids import common_band, onto
from labctl.operations.sampling._scans import (
    Scan,
    along,
    matched,
    short,
)
from labctl.operations.sampling._spectra import (
    element,
    flag,
    name_bands,
)

Z0 = 50.0
_NOTABLE = 0.005  # of the response: 0.04 dB


@OPERATIONS.register("source_response")
class SourceResponse(Operation):
    """What a source would deliver to 50 Ω, `v50` (also as `magnitude` and `phase`), and its `thevenin` and `norton`
    equivalents, from a scan behind a probe head on a mismatched line."""

    carries_flags = False
    monte_carlo = "mapped"

    input: Input
    """The scan. An axis `repeat` is averaged, and its scatter becomes the uncertainty."""
    source: Input
    """The source's reflection, a one-port."""
    probe: Input
    """The probe head, a two-port with the source on port 1 and the sampling point on port 2."""
    termination: Input
    """The reflection of the line's end, seen from the sampling point."""

    def compute(self, context: Context) -> xr.Dataset:
        scan = Scan.of(self._mean_scan(context))
        given = {what: context.get(getattr(self, what)) for what in ("source", "probe", "termination")}
        networks = {what: _at_50_ohm(data, what) for what, data in given.items()}
        grids = {f"the {what}": s["frequency"].values for what, s in networks.items()}
        grids["the scan, up to half its sampling rate,"] = np.array([0, scan.highest_frequency])
        frequency = common_band(np.unique(grids["the probe"]), grids, context)
        source, probe, end = (onto(s, frequency, context, f"the {what}") for what, s in networks.items())
        _check_scan(scan, context)

        sampled = scan.spectra(context, frequency, [scan.main])
        sampled = add_flags(sampled, merge_flags(flags_of(scan.data), [scan.axis]))
        ve, gs, gl, s11, s12, s21, s22 = matched(
            sampled[scan.main],
            element(source, 1, 1),
            element(end, 1, 1),
            *(element(probe, out, into) for out in (1, 2) for into in (1, 2)),
        )
        near = (1 - s11 * gs) * (1 - s22 * gl)
        v50 = ve * (near - s21 * s12 * gs * gl) / (s21 * (1 + gl))
        missed = _missed_echoes(scan, [s11 * gs, s22 * gl, s21 * s12 * gs * gl / near], context)
        if context.drawing:  # the draws scatter about what a whole scan would give, so the uncertainty holds the gap
            v50 = v50 * (1 + missed)
        unit = unit_of(ve)
        variables = {
            "v50": with_unit(v50, unit),
            "thevenin": with_unit(2 * v50 / (1 - gs), unit),
            "norton": with_unit(2 * v50 / (Z0 * (1 + gs)), "A/Hz" if unit == "V/Hz" else f"{unit}/ohm"),
            "magnitude": with_unit(abs(v50), unit),
            "phase": with_unit(along(_unwrapped_degrees, v50, axis="frequency", new="frequency"), "deg"),
        }
        result = add_flags(xr.Dataset(variables, attrs=scan.data.attrs), flags_of(sampled))
        for what, data in given.items():
            result = add_flags(result, onto(flags_of(data), frequency, context, f"the {what}"))
        blind = abs(s21 * (1 + gl)) < 0.02
        result = flag(result, blind, Flag.UNTRUSTED, "next to no voltage reaches the sampling point", context)
        _check_sign(s21, context)
        return result.assign_attrs(time_start=float(scan.time[0] - np.ptp(scan.time) / 4))

    def _mean_scan(self, context: Context) -> xr.Dataset:
        scans = context.get(self.input)
        if "repeat" not in scans.dims:
            return scans
        inner = Context({"scans": scans})
        # The mean stands in for the input, so that its draws, which keep the drift's correlation, are carried.
        mean = Average(input=Input(dataset="scans")).apply(inner)
        context.replace(self.input, mean)
        for message in inner.warnings:
            context.warn(message)
        return mean


def _at_50_ohm(data: xr.Dataset, what: str) -> xr.DataArray:
    try:
        s = s_parameters(data, 2 if what == "probe" else 1)
    except InputError as error:
        raise InputError(f"{what}: {error.cause}") from None
    return s if (s["z0"] == Z0).all() else s.copy(data=renormalize(s.values, s["z0"].values, Z0))


def _unwrapped_degrees(values: Array) -> Array:
    return np.where(np.isfinite(values), np.degrees(np.unwrap(np.angle(np.nan_to_num(values)))), np.nan)


def _check_scan(scan: Scan, context: Context) -> None:
    if context.drawing:
        return
    data = scan.data
    size = abs(data[scan.main])
    noise = along(pulses.noise, data[scan.main], axis=scan.axis)
    edge = max(1, scan.time.size // 50)
    for part, where in ((slice(edge), "start"), (slice(-edge, None), "end")):
        if (size.isel({scan.axis: part}).mean(scan.axis) > 0.01 * size.max(scan.axis) + 3 * noise).any():
            context.warn(f"the scan is not at zero at its {where}: remove its baseline, or scan until the echoes die")
    for name in (name for name in scan.signals if short(name) == "y"):
        if (abs(data[name]).max(scan.axis) > 0.1 * size.max(scan.axis) + 5 * noise).any():
            context.warn("part of the signal is in y, and only x is used: apply auto_phase first")


def _missed_echoes(scan: Scan, loops: list[xr.DataArray], context: Context) -> xr.DataArray:
    """The share of the response that comes after the scan. A scan with n whole echoes of a loop R lacks R^(n + 1)."""
    size = abs(scan.data[scan.main]).fillna(0)
    steps = xr.DataArray(np.gradient(scan.time), dims=scan.axis)
    peak_time = size.idxmax(scan.axis)
    width = (steps * (size > size.max(scan.axis) / 2)).sum(scan.axis)
    left = scan.time[-1] - peak_time - 2 * width
    frequency = loops[0]["frequency"].values
    missed, needed = xr.zeros_like(loops[0]), 0.0
    for loop in loops if frequency.size > 1 else ():
        with np.errstate(invalid="ignore"):
            delay = deconvolution.bulk_delay(frequency, loop.transpose(..., "frequency").values)
        if delay * (step := np.median(np.diff(frequency))) < -0.05:  # over half a turn between points
            delay += 1 / step
        if delay > 0:
            missed = missed + loop ** (np.floor(left / delay).clip(0, 50) + 1)
            if _NOTABLE < (most := float(abs(loop).max())) < 1:
                needed = max(needed, delay * np.floor(np.log(_NOTABLE) / np.log(most)))
    if not context.drawing and (abs(missed) > _NOTABLE).any():
        end = show(float((peak_time + 2 * width).max() + needed), "s", 3)
        context.warn(
            f"the scan ends before the echoes do, which costs up to {float(abs(missed).max()):.1%} of the response "
            f"and counts in any uncertainty; scan to {end} or beyond"
        )
    return missed


def _check_sign(s21: xr.DataArray, context: Context) -> None:
    """A calibration gives only S21·S12, and some programs choose the root anew at each frequency."""
    frequency = s21["frequency"].values
    if frequency.size > 2 and fourier.is_even(frequency):
        bend = s21.shift(frequency=1) * s21.shift(frequency=-1) * s21.conj() ** 2
        jumps = bend.real < -0.7 * abs(bend)
        if jumps.any():
            context.warn(f"the probe's S21 changes sign between points at {name_bands(jumps)}, and so will the result")
