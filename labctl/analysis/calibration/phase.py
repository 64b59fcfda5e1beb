"""Signs that no single frequency can settle, but the course of a sweep can."""

from typing import NamedTuple

import numpy as np

from labctl.common.arrays import Array

RISING_PHASE = np.radians(20)  # for each step; less may be noise, or a reference path that is longer than the cables
_LEVER = 3.0  # a fit up to this many times the first frequency is twice as long as its way to DC
_LOW_SHARE = 0.01  # of the band, since the very first points of an analyser are its noisiest
_LOW_POINTS = 8  # enough to average noise, and to show whether the phase is straight
_FEWEST_POINTS = 5  # two more than a parabola takes
_STRAIGHT = np.radians(20)  # rms about a line; more is a phase that was unwrapped wrongly
_TURNS = np.arange(-200, 201)  # for each step, which covers 200 ns at steps of 1 GHz
_NEAR_A_SIGN = 30.0  # degrees from 0 or 180, within which dispersion leaves the extrapolation of a real cable
_UNUSUAL_CABLES = 6.0  # times the usual ones: 24 m, to an antenna range or into a cryostat
_RECEIVER_PHASE = 5.0  # degrees that remain at DC in a good analyser
_ERROR_PER_BEND = 4.0  # for the skin effect's √f, a line misses DC by this many times its distance from a parabola


def _wrapped(angle: Array | float) -> Array:
    return np.asarray(np.angle(np.exp(1j * angle)))


def _low_end(frequency: Array) -> Array:
    """Enough points to extrapolate to DC, and no more, since dispersion and band switches bend the phase."""
    return np.asarray(
        frequency <= max(_LEVER * frequency[0], _LOW_SHARE * frequency[-1], frequency[:_LOW_POINTS].max())
    )


class Root(NamedTuple):
    value: Array
    doubtful: bool
    """The other sign fits almost as well."""


def continuous_root(square: Array, frequency: Array, delay: float | None = None, good: Array | None = None) -> Root:
    """The root of (..., frequency) whose phase is continuous and extrapolates to zero at DC, or fits `delay`.

    Only the points that are `good` guide the choice, which is made once for all leading axes.
    """
    expected = np.exp(-2j * np.pi * frequency * (delay or 0.0))
    rest = square.reshape(-1, frequency.size).mean(0) / expected**2
    usable = np.isfinite(rest) & (True if good is None else good)
    if not usable.any():
        return Root(np.sqrt(square), doubtful=False)
    known, phase = frequency[usable], np.unwrap(np.angle(rest[usable]))
    start, doubtful = float(np.median(phase[:3])), False
    if delay is None and known.size > 1:
        low = _low_end(known)
        slope, start = np.polyfit(known[low] / known[-1], phase[low], 1)
        # A phase that rises would be a negative delay: the steps are too coarse to follow it.
        doubtful = slope * np.median(np.diff(known[low])) / known[-1] > RISING_PHASE
    phase -= start - _wrapped(start)
    guide, root = expected * np.exp(0.5j * np.interp(frequency, known, phase)), np.sqrt(square)
    return Root(np.where((root / guide).real < 0, -root, root), bool(doubtful or abs(_wrapped(start)) > np.pi / 2))


class _Extrapolations(NamedTuple):
    """Delays that differ by whole turns for each step look alike, but may extrapolate differently."""

    delays: Array
    degrees: Array
    """At DC, from 0 to 180."""
    error: float
    """Of those, in degrees."""

    def within(self, shortest: float, longest: float) -> Array:
        """The phases for these delays, and for the one that the sweep shows at face value."""
        return np.asarray(self.degrees[(_TURNS == 0) | ((self.delays > shortest) & (self.delays < longest))])


def _extrapolations(trace: Array, frequency: Array) -> _Extrapolations | None:
    """None for a sweep that does not show its way to DC."""
    frequency, trace = frequency[np.isfinite(trace)], trace[np.isfinite(trace)]
    if frequency.size < _FEWEST_POINTS or frequency[-1] < 2 * frequency[0]:
        return None
    low = _low_end(frequency)
    frequency, phase = frequency[low], np.unwrap(np.angle(trace[low]))
    line, parabola = (np.polynomial.Polynomial.fit(frequency, phase, degree) for degree in (1, 2))
    if np.std(phase - line(frequency)) > _STRAIGHT:
        return None
    step, delay = np.median(np.diff(frequency)), -line.deriv()(0.0) / (2 * np.pi)
    at_dc = np.degrees(np.abs(_wrapped(line(0.0) + 2 * np.pi * _TURNS * frequency[0] / step)))
    error = _RECEIVER_PHASE + _ERROR_PER_BEND * np.degrees(abs(line(0.0) - parabola(0.0)))
    return _Extrapolations(delay + _TURNS / step, at_dc, float(error))


def degrees_at_dc(trace: Array, frequency: Array, shortest: float, longest: float) -> Array:
    """The phases, 0 to 180, to which a trace with a delay in this range may extrapolate; none if it cannot be told."""
    found = _extrapolations(trace, frequency)
    return found.within(shortest, longest) if found else np.zeros(0)


def inverts_at_dc(trace: Array, frequency: Array, shortest: float, longest: float) -> bool:
    """Whether a usual delay leads to 180° at DC, none to 0°, and no longer cable leads there exactly."""
    found = _extrapolations(trace, frequency)
    if not found:
        return False
    usual = found.within(shortest, longest)
    unusual = found.within(shortest * _UNUSUAL_CABLES, longest * _UNUSUAL_CABLES)
    upright = (usual <= _NEAR_A_SIGN).any() or (unusual <= min(found.error, _NEAR_A_SIGN)).any()
    return bool((usual > 180 - _NEAR_A_SIGN).any() and not upright)
