"""S-parameters from pulses on a line: S11 = F[reflected]/F[incident] and S21 = F[transmitted]/F[incident]."""

from __future__ import annotations

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from labctl.analysis.heuristics import Check
from labctl.analysis.sampling import pulses
from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.common.lazy import xr
from labctl.common.schema import Length, Model
from labctl.common.units import show
from labctl.datasets import add_flags, flags_of
from labctl.operations.base import OPERATIONS, Context, Input
from labctl.operations.sampling.scans import Scan, Span, along, matched
from labctl.operations.sampling.spectra import Dividing, OnLine, as_network, flag_and_warn

# The signal at a gate's edge, over the incident peak:
CLEAN = 0.01  # cutting off this much errs by about 0.1 dB
PARTED = 0.1  # with more, the two pulses are one
_NOISE_PEAK = 4.0  # standard deviations, which noise seldom reaches among the few points at an edge


class Gates(Model):
    """When each pulse passes, [from, to]."""

    incident: Span
    """The incident pulse, at the driven port's site."""
    reflected: Span
    """The reflected pulse, at the same site."""
    transmitted: Span | None = None
    """The pulse at the other site; by default the same span as `reflected`."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.reflected[0] < self.incident[1]:
            raise InputError("the reflected gate must begin after the incident gate ends")
        return self


class FourScans(Dividing, OnLine):
    """An operation on four scans with one time origin and one scale: each port driven in turn, and sampled at a site
    on each side."""

    s11: Input
    """The scan at site 1 with port 1 driven."""
    s21: Input
    """The scan at site 2 with port 1 driven."""
    s12: Input
    """The scan at site 1 with port 2 driven."""
    s22: Input
    """The scan at site 2 with port 2 driven."""
    distances: tuple[Annotated[Length, Field(ge=0)], Annotated[Length, Field(ge=0)]] | None = None
    """From each site to the device. They move the reference planes there, and need `permittivity` or `gamma`."""

    @model_validator(mode="after")
    def _line_and_distances(self) -> Self:
        if bool(self.distances) != bool(self.permittivity or self.gamma):
            raise InputError("give distances together with the line's permittivity or gamma")
        return self

    def scans(self, context: Context) -> dict[str, Scan]:
        scans = {}
        for name in ("s11", "s21", "s12", "s22"):
            data = context.get(getattr(self, name))
            try:
                scans[name] = Scan.of(data)
            except InputError as error:
                raise InputError(f"{name}: {error.cause}") from None
        return scans

    def to_device(self, name: str, gamma: xr.DataArray | None) -> xr.DataArray:
        """The factor that moves an S-parameter, such as s21, from the sites to the device."""
        if gamma is None or not self.distances:
            return xr.DataArray(1.0)
        way = sum(self.distances[int(port) - 1] for port in name[1:])
        return gamma.copy(data=np.exp(gamma.values * way))

    def round_trip(self, port: int, gamma: xr.DataArray | None) -> float | None:
        """The time from a site to the device and back, where that is known."""
        if gamma is None or not self.distances:
            return None
        return 2 * self.distances[port - 1] * float((gamma.imag / (2 * np.pi * gamma["frequency"])).median())

    def two_port(
        self, s: dict[str, xr.DataArray], incident: list[xr.DataArray], flags: list[xr.DataArray], context: Context
    ) -> xr.Dataset:
        """With these flags, and flagged where the incident pulse at either port is weak."""
        result = as_network([[s["s11"], s["s12"]], [s["s21"], s["s22"]]], self.impedance)
        for bits in flags:
            result = add_flags(result, bits)
        for port, wave in enumerate(incident, start=1):
            why = f"the incident pulse at port {port} is over {self.dynamic_range:g} dB down"
            result = flag_and_warn(result, self.weak(wave), Flag.OUT_OF_BAND, why, context)
        return result


@OPERATIONS.register("pulse_s_parameters")
class PulseSParameters(FourScans):
    """A two-port from four scans on one time origin and one scale: each port driven in turn, and sampled at a site
    on each side. Refuses gates that do not part the incident pulse from the reflected one."""

    gates: Gates
    """The gates for both drives."""
    reverse_gates: Gates | None = None
    """The gates with port 2 driven, where they differ."""

    def compute(self, context: Context) -> xr.Dataset:
        scans = self.scans(context)
        frequency = self.frequencies(*scans.values())
        gamma = self.propagation(xr.DataArray(frequency, {"frequency": frequency}), context)
        s, incident, flags = {}, [], []

        def pulse(name: str, span: tuple[float, float]) -> xr.DataArray:
            scan = scans[name]
            gated = scan.data.assign({scan.main: scan.data[scan.main].where(scan.within(span, f"a gate of {name}"), 0)})
            spectra = Scan(gated, scan.axis).spectra(context, frequency, [scan.main])
            flags.append(flags_of(spectra))
            return spectra[scan.main]

        for port, gates in enumerate((self.gates, self.reverse_gates or self.gates), start=1):
            near, far = f"s{port}{port}", f"s{3 - port}{port}"
            waves = matched(
                pulse(near, gates.incident),
                pulse(near, gates.reflected),
                pulse(far, gates.transmitted or gates.reflected),
            )
            incident.append(waves[0])
            s[near] = waves[1] / waves[0] * self.to_device(near, gamma)
            s[far] = waves[2] / waves[0] * self.to_device(far, gamma)
            if not context.drawing and context.checks(Check.GATES):
                self._check_distance(port, scans[near], gates, gamma)
                flags.append(_check_gates(port, scans[near], scans[far], gates, context) * np.uint16(Flag.UNTRUSTED))
        return self.two_port(s, incident, flags, context)

    def _check_distance(self, port: int, scan: Scan, gates: Gates, gamma: xr.DataArray | None) -> None:
        if (round_trip := self.round_trip(port, gamma)) is None:
            return
        size = abs(scan.data[scan.main]).where(scan.within(gates.incident, "the incident gate"))
        returns = float(size.idxmax(scan.axis).min()) + round_trip
        if returns < gates.incident[1]:
            cause = (
                f"the reflection returns to site {port} at {show(returns, 's', 4)}, inside the incident gate; "
                "end that gate sooner, or sample further from the device"
            )
            raise InputError(Check.GATES.sign(cause))


def _check_gates(port: int, near: Scan, far: Scan, gates: Gates, context: Context) -> xr.DataArray:
    """Which scans have a pulse that a gate cuts or misses."""
    incident = abs(near.data[near.main]).where(near.within(gates.incident, "the incident gate"))
    peak = incident.max(near.axis)
    # A gate may cut a pulse just where it crosses zero, so look a quarter of its width to each side.
    reach = float((incident > peak / 2).sum(near.axis).max()) / near.highest_frequency / 8

    def level(scan: Scan, start: float, end: float) -> xr.DataArray:
        first, last = np.clip(np.searchsorted(scan.time, [start - reach, end + reach]), 1, scan.time.size - 1)
        values = scan.data[scan.main]
        most = abs(values).isel({scan.axis: slice(first - 1, last + 1)}).max(scan.axis)
        return (most - _NOISE_PEAK * along(pulses.noise, values, axis=scan.axis)) / peak

    between = level(near, gates.incident[1], gates.reflected[0])
    if (between > PARTED).any():
        cause = (
            f"the gates do not part the pulses at site {port}: between them the signal is {float(between.max()):.0%} "
            "of the incident peak; move the gates, sample further from the device, or use overlapping_pulses"
        )
        raise InputError(Check.GATES.sign(cause))
    start, end = gates.transmitted or gates.reflected
    levels = {
        "between the incident and reflected gates": between,
        "at the start of the incident gate": level(near, gates.incident[0], gates.incident[0]),
        "at the end of the reflected gate": level(near, gates.reflected[1], gates.reflected[1]),
        "before the transmitted gate": level(far, min(start, gates.incident[0]), start),
        "at the end of the transmitted gate": level(far, end, end),
    }
    cut = xr.DataArray(False)
    for where, share in levels.items():
        if (share > CLEAN).any():
            size = f"{float(share.max()):.1%} of the incident peak"
            context.suspect(
                Check.GATES, f"with port {port} driven, the signal {where} is {size}; the result is flagged"
            )
        cut = cut | (share > CLEAN)
    return cut
