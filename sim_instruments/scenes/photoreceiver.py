"""Electro-optic sampling of a photoreceiver, after Williams, Hale, Clement and Morgan (NIST)."""

from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field

from labctl.common.schema import Angle, Time, Voltage
from labctl.sim_instruments.scenes.base import SCENES, Z0, Phasors, Reals, Scene, SimulationSpec

_STEP = 0.02e-12
_SAMPLES = 2**18  # 5.2 ns, by when the echoes have died away
_LINE_END_OHMS = 34.8


def _delayed(frequency: Reals, seconds: float) -> Phasors:
    return np.asarray(np.exp(-2j * np.pi * frequency * seconds), complex)


@SCENES.register("photoreceiver")
class Photoreceiver(Scene):
    """A pulse on a coplanar line, against the delay of the bench's first stage. Echoes follow at 10 and 500 ps."""

    class Options(SimulationSpec):
        """A photoreceiver's impulse response, sampled through a probe head on a mismatched line."""

        amplitude: Voltage = 5e-3
        """The pulse's peak into 50 Ω, as the lock-in would read it."""
        arrival: Time = 50e-12
        """The delay at which the pulse peaks on the line."""
        width: Annotated[Time, Field(ge=1e-12, le=100e-12)] = 8e-12
        """Its full width at half maximum, from 1 to 100 ps."""
        phase: Angle = 0.0
        """The signal's phase against the lock-in's reference."""

    options: Options
    noise_density = 2e-6

    def v50(self, frequency: Reals) -> Phasors:
        """What the receiver gives into 50 Ω, in V/Hz, with its peak at time zero."""
        sigma = self.options.width / np.sqrt(8 * np.log(2))
        area = self.options.amplitude * sigma * np.sqrt(2 * np.pi)
        return np.asarray(area * np.exp(-2 * (np.pi * sigma * frequency) ** 2), complex)

    def mismatch(self, frequency: Reals) -> Phasors:
        """The sampled voltage over V50, less the probe head's delay of 240 ps."""
        rise = 1j * frequency / 40e9 / (1 + 1j * frequency / 40e9)
        source = (0.3 - 0.5 * rise) * _delayed(frequency, 10e-12)
        end = (_LINE_END_OHMS - Z0) / (_LINE_END_OHMS + Z0) * _delayed(frequency, 10e-12)
        s11, s22 = 0.08 * rise * _delayed(frequency, 30e-12), -0.1 * rise * _delayed(frequency, 4e-12)
        s21 = 0.97 * (1 - 0.1 * rise)
        round_trip = s21**2 * _delayed(frequency, 480e-12) * source * end
        return np.asarray(s21 * (1 + end) / ((1 - s11 * source) * (1 - s22 * end) - round_trip), complex)

    def waveform(self, delay: Reals) -> Reals:
        """The voltage on the line."""
        times, volts = self._table
        return np.asarray(np.interp(delay - self.options.arrival, times, volts, left=0.0, right=0.0), float)

    def signal(self, lockin: str, times: Reals) -> Phasors:
        stage = next(iter(self.axes.values()), None)
        delay = stage.delays(times) if stage else np.full(len(times), self.options.arrival)
        return np.asarray(self.waveform(delay) * np.exp(1j * np.radians(self.options.phase)), complex)

    @cached_property
    def _table(self) -> tuple[Reals, Reals]:
        lead = 500e-12
        frequency = np.arange(0.0, 3 / self.options.width, 1 / (_SAMPLES * _STEP))  # nothing is left above this
        spectrum = self.v50(frequency) * self.mismatch(frequency) * _delayed(frequency, lead)
        return np.arange(_SAMPLES, dtype=float) * _STEP - lead, np.fft.irfft(spectrum, _SAMPLES) / _STEP
