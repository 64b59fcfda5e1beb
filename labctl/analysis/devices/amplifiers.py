"""Stability and gains of a two-port, from stacks of S-matrices at real reference impedances. Gains are of power.

Each formula is arranged so that it still holds for a unilateral two-port, whose S12 is zero.
"""

from typing import NamedTuple

import numpy as np

from labctl.common.arrays import Array

_TOP_OF_SWEEP = 0.8  # a gain is continued from the frequencies above this share of the highest
_BELOW_IN_A_ROW = 3  # points; one alone may be noise


class Gains(NamedTuple):
    k: Array
    """Rollett's factor."""
    mu: Array
    """Edwards and Sinsky's: above 1 exactly where the two-port is unconditionally stable."""
    maximum: Array
    """The maximum available gain where it is unconditionally stable, else the maximum stable gain."""
    unilateral: Array
    """Mason's U. It is negative where a port has a negative resistance, or noise makes it seem so."""
    h21: Array
    """|h21|², with the output shorted."""


@np.errstate(all="ignore")
def gains_of(s: Array, z0: Array) -> Gains:
    s11, s12, s21, s22 = s[..., 0, 0], s[..., 0, 1], s[..., 1, 0], s[..., 1, 1]
    delta, loop = s11 * s22 - s12 * s21, abs(s12 * s21)
    margin = 1 - abs(s11) ** 2 - abs(s22) ** 2 + abs(delta) ** 2
    mu = (1 - abs(s11) ** 2) / (abs(s22 - delta * s11.conj()) + loop)
    available = 2 * abs(s21) ** 2 / (margin + np.sqrt(np.maximum(margin**2 - 4 * loop**2, 0)))
    return Gains(
        k=margin / (2 * loop),
        mu=mu,
        maximum=np.where(mu > 1, available, abs(s21) / abs(s12)),
        unilateral=abs(s21 - s12) ** 2 / (margin - 2 * (s21 * s12.conj()).real),
        h21=abs(2 * s21 / ((1 - s11) * (1 + s22) + s12 * s21)) ** 2 * z0[0] / z0[1],
    )


def group_delay(frequency: Array, transmission: Array, used: Array) -> Array:
    """At the `used` points of one curve, from those alone; NaN elsewhere. The frequencies may be in any order."""
    delay = np.full(frequency.size, np.nan)
    distinct, first, back = np.unique(frequency[used], return_index=True, return_inverse=True)
    if distinct.size < 2:
        return delay
    omega, phase = 2 * np.pi * distinct, np.unwrap(np.angle(transmission[used][first]))
    if not used.all():  # across a gap the phase may turn by more than half a turn; the typical delay says how far
        trend = omega * np.median(np.diff(phase) / np.diff(omega))
        phase = np.unwrap(phase - trend) + trend
    delay[used] = -np.gradient(phase, omega)[back]
    return delay


class CutOff(NamedTuple):
    frequency: float = np.nan
    extrapolated: bool = False


def cut_off(frequency: Array, gain: Array) -> CutOff:
    """Where one curve of power gain falls to 1: within the sweep, or else continued at -20 dB a decade from its top."""
    usable = np.flatnonzero((frequency > 0) & np.isfinite(gain) & (gain != 0))
    usable = usable[np.argsort(frequency[usable])]
    frequency, gain = frequency[usable], abs(gain[usable])
    if not (gain > 1).any():
        return CutOff()
    below = np.append(gain <= 1, [True] * (_BELOW_IN_A_ROW - 1))
    stays_below = np.convolve(below, np.ones(_BELOW_IN_A_ROW), "valid") == _BELOW_IN_A_ROW
    crossings = np.flatnonzero(~below[: gain.size - 1] & stays_below[1:])
    if not crossings.size:
        top = frequency >= _TOP_OF_SWEEP * frequency[-1]
        return CutOff(float(np.median(frequency[top] * np.sqrt(gain[top]))), extrapolated=True)
    around = [crossings[0] + 1, crossings[0]]
    return CutOff(float(np.exp(np.interp(0, np.log(gain[around]), np.log(frequency[around])))))
