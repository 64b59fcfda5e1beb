"""A reflection from the voltage at several sites along a line."""

from __future__ import annotations

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from labctl.analysis.heuristics import Check
from labctl.analysis.sampling import standing_waves
from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.common.lazy import xr
from labctl.common.schema import Frequency, Length, Switch
from labctl.common.units import SPEED_OF_LIGHT
from labctl.datasets import full_name, unit_of, with_unit
from labctl.operations.base import OPERATIONS, Context, Input
from labctl.operations.sampling.scans import matched, phasor
from labctl.operations.sampling.spectra import OnLine, as_network, flag_and_warn, on_frequency
from labctl.operations.shapes import numbers

WORST_CONDITION = 20.0  # takes a lock-in's 0.5 % of scatter to an error of 0.1 in the reflection
WORST_RESIDUAL = 0.1  # well above the few percent by which a probe's coupling varies between sites
_MOST_REFLECTION = 1.1  # a full reflection, with such an error
_LEAST_WAVENUMBER = 0.9  # of that in free space, which leaves an air line room for such an error too
_SOUGHT_WITHIN = 0.2  # of the given phase constant: 40 % in permittivity


@OPERATIONS.register("standing_wave")
class StandingWave(OnLine):
    """Fit V(z) = Vi·exp(-γz) + Vr·exp(γz), giving the one-port `s` = Vr/Vi with `gamma` and the relative `residual`.
    With no line given, γ is fitted too, from four or more sites less than half a wavelength apart."""

    monte_carlo = "mapped"

    input: Input
    """`x` and `y`, or a complex variable, against position."""
    along: str = "position"
    """The axis of positions, such as `along.position`."""
    plane: Length = 0.0
    """The position to which the reflection refers."""
    towards: Literal["rising", "falling"] = "rising"
    """Whether the incident wave travels towards rising or falling positions."""
    frequency: Annotated[Frequency, Field(gt=0)] | None = None
    """The drive frequency, where the data do not hold it."""
    fit_gamma: Switch = False
    """Fit γ though the line is given; its phase constant is then sought within 20 % of that."""

    def compute(self, context: Context) -> xr.Dataset:
        data = context.get(self.input)
        if self.frequency:
            if "frequency" in data.dims:
                raise InputError("the data hold their frequencies; leave out the key frequency")
            data = data.assign_coords(frequency=self.frequency)
        data = on_frequency(data)
        axis = full_name(self.along, [name for name in data.coords if data[name].ndim == 1], "axis")
        position = numbers(data, axis, real=True)
        if unit_of(position) != "m":
            raise InputError(f"{position.name} must be a length, but is in '{unit_of(position)}'")
        if not np.isfinite(position).all():
            raise InputError(f"{position.name} has a gap; every site needs a position")
        z = (position.values - self.plane) * (1 if self.towards == "rising" else -1)
        given = self.propagation(data["frequency"], context)
        fitting = given is None or self.fit_gamma
        if np.unique(z).size < (4 if fitting else 2):
            raise InputError("a standing wave needs two sites, and four where the line's permittivity is not given")
        free_space = 2 * np.pi * data["frequency"] / SPEED_OF_LIGHT
        reading = phasor(data)
        if "offset" in data.coords and "ratio" not in data:  # a drive below its harmonic is read as its conjugate
            reading = reading.where(data["offset"] > 0, reading.conj())
        voltage, start = xr.broadcast(*matched(reading, 1j * free_space if given is None else given))
        voltage = voltage.transpose(..., "frequency", *position.dims)
        like = start.transpose(*voltage.dims).isel({position.dims[0]: 0}, drop=True)

        with np.errstate(all="ignore"):  # singular spacings are flagged below
            gamma = like.values
            if given is None:
                highest = np.pi / np.median(np.diff(np.unique(z)))
                gamma = standing_waves.find_gamma(z, voltage.values, np.zeros(()), highest)
            elif fitting:
                low, high = (1 - _SOUGHT_WITHIN) * gamma.imag, (1 + _SOUGHT_WITHIN) * gamma.imag
                gamma = standing_waves.find_gamma(z, voltage.values, low, high)
            waves = standing_waves.fit(z, voltage.values, gamma, gamma_was_fitted=fitting)
            reflection = like.copy(data=waves.reflected / waves.incident)
        result = as_network([[reflection]], self.impedance).assign(
            gamma=with_unit(like.copy(data=gamma), "1/m"), residual=with_unit(like.copy(data=waves.residual), "")
        )
        singular = like.copy(data=~(waves.condition < WORST_CONDITION))
        misfit, gain = result["residual"] > WORST_RESIDUAL, abs(reflection) > _MOST_REFLECTION
        too_fast = result["gamma"].imag < _LEAST_WAVENUMBER * free_space
        why = "the sites are too close together, or multiples of half a wavelength apart,"
        result = flag_and_warn(result, singular, Flag.UNTRUSTED, why, context, Check.MAGNIFICATION)
        for check, why, failed in (
            (Check.RESIDUALS, "the readings do not fit two waves on this line", misfit),
            (Check.PASSIVITY, "more returns than arrives (check towards, the spacing and the sign of y)", gain),
            (Check.ALIASING, "the fitted wave outruns light, so the sites are too far apart,", too_fast),
        ):
            result = flag_and_warn(result, ~singular & failed, Flag.UNTRUSTED, why, context, check)
        return result
