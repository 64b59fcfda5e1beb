"""Two-terminal components from two-port measurements (Štimac, PhD thesis, Zagreb 2020)."""

import numpy as np

from labctl.analysis.devices.scatter import local_noise
from labctl.common.arrays import Array

_CLEAR = 6.0  # standard deviations, which noise does not reach in any sweep
_REACTIVE = 0.9  # the sine of a phase that has a sign however rough the trace is
_HOLD = 3  # points in a row, for which a random phase seldom keeps a clear sign
_POINTS_PER_HOLD = 40  # a short sweep may have only one point on a side, so it is asked for fewer


def pi_model(y: Array) -> tuple[Array, Array, Array]:
    """The admittances to ground at ports 1 and 2, and between the ports, from Y-parameters."""
    transfer = (y[..., 0, 1] + y[..., 1, 0]) / 2
    return y[..., 0, 0] + transfer, y[..., 1, 1] + transfer, -transfer


def self_resonance(frequency: Array, z: Array) -> float:
    """The lowest frequency at which the reactance changes sign by more than its noise; NaN if there is none."""
    good = np.flatnonzero(np.isfinite(z) & (z != 0) & (frequency > 0))
    good = good[np.argsort(frequency[good])]
    frequency, z = frequency[good], z[good]
    phase = z / np.abs(z)
    clear = np.flatnonzero(np.abs(phase.imag) > np.minimum(_CLEAR * local_noise(frequency, phase), _REACTIVE) + 1e-9)
    # Where the signal is lost in noise the phase is anything, so each side must hold for a few points.
    hold = min(_HOLD, 1 + frequency.size // _POINTS_PER_HOLD)
    sign = np.sign(phase.imag[clear])
    steady = np.abs(np.convolve(np.append(sign, 0), np.ones(hold))[hold - 1 : -1]) == hold
    steady &= np.append(clear, [-1] * hold)[hold - 1 : -1] - clear == hold - 1
    if not steady.any() or not (opposite := steady & (sign != sign[steady][0])).any():
        return np.nan
    after = clear[opposite][0]
    before = clear[(clear < after) & (sign == sign[steady][0])][-1]
    near = slice(before, after + 1)
    # Against f², fX is straight through a series resonance, and fB through a parallel one.
    crossing = frequency[near] * (z[near] if phase[before].imag < 0 else 1 / z[near]).imag
    square = np.polynomial.Polynomial.fit(frequency[near] ** 2, crossing, 1).roots()[0]
    return float(np.sqrt(np.clip(square, frequency[before] ** 2, frequency[after] ** 2)))
