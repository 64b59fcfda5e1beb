"""Models of coaxial standards, as in Keysight's application note 1287-11."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.polynomial import polyval

from labctl.analysis.networks import matrix, renormalize
from labctl.common.arrays import Array


def offset_line(frequency: Array, delay: float, loss: float, impedance: float, z0: float) -> Array:
    """A line with skin loss, in ohms per second at 1 GHz, as a two-port referred to `z0`."""
    omega = 2 * np.pi * np.maximum(frequency, 1e-6)  # the impedance is singular at DC; the network is not
    skin = loss / 2 * np.sqrt(omega / (2e9 * np.pi))
    through = np.exp(-1j * omega * delay - (1 + 1j) * skin * delay / impedance)
    return renormalize(matrix([[0, through], [through, 0]]), (impedance + (1 - 1j) * skin / omega)[:, None], z0)


def open_end(frequency: Array, capacitance: Sequence[float], z0: float) -> Array:
    admittance = 2j * np.pi * frequency * polyval(frequency, capacitance) * z0
    return np.asarray((1 - admittance) / (1 + admittance))


def resistive_end(frequency: Array, resistance: float, inductance: Sequence[float], z0: float) -> Array:
    impedance = resistance + 2j * np.pi * frequency * polyval(frequency, inductance)
    return np.asarray((impedance - z0) / (impedance + z0))
