"""A 200 µm electro-optic tip over a coplanar line with a 15 µm strip and 10 µm gaps.

The closed forms are fitted to published field-solver results, and hold from DC to 1 THz.
"""

from dataclasses import dataclass

import numpy as np

from labctl.sim_instruments.scenes.base import Z0, Phasors, Reals
from labctl.sim_instruments.scenes.networks import line

_LINE_PERMITTIVITY = 7.1
SLOWNESS = _LINE_PERMITTIVITY**0.5 / 299_792_458.0  # s/m
_LENGTH = 200e-6
_PERMITTIVITIES = {"LiTaO3": 43.0, "GaAs": 13.2}
_MICRONS, _GAINS_DB, _DB_PER_MICRON = (2.0, 3.0, 5.0, 7.0), (-7.3, -9.5, -13.4, -16.2), -1.4
_RESONANCE, _QUALITY = 600e9, 3.2


@dataclass(frozen=True)
class Tip:
    crystal: str
    height: float

    def loading(self, frequency: Reals | Phasors) -> Phasors:
        """The slower line under the tip, as a two-port of no length at its centre."""
        crystal = _PERMITTIVITIES[self.crystal]
        added = (crystal - 1) / 2 * np.exp(-self.height / 15e-6) / (1 + crystal * self.height / 10e-6)
        slowing = np.sqrt(1 + added / _LINE_PERMITTIVITY)
        bare = np.asarray(2j * np.pi * frequency * SLOWNESS * _LENGTH, complex)
        return np.asarray(line(bare * slowing, Z0 / slowing) * np.exp(bare)[:, None, None])

    def response(self, frequency: Reals | Phasors) -> Phasors:
        """H: what it senses of a wave that arrives from either side."""
        microns = self.height / 1e-6
        beyond = microns - np.clip(microns, _MICRONS[0], _MICRONS[-1])
        gain = 10 ** ((np.interp(microns, _MICRONS, _GAINS_DB) + _DB_PER_MICRON * beyond) / 20)
        tuning = frequency / _RESONANCE * (self.crystal == "LiTaO3")
        return np.asarray(gain / (1 - tuning**2 + 1j * tuning / _QUALITY), complex)
