"""Signs that no single frequency can settle, but the course of a sweep can."""

from typing import NamedTuple

import numpy as np

from labctl.common.arrays import Array


def _wrapped(angle: Array | float) -> Array:
    return np.asarray(np.angle(np.exp(1j * angle)))


def _low_end(frequency: Array) -> Array:
    """Enough points to extrapolate to DC, and no more, since dispersion and band switches bend the phase."""
    return np.asarray(frequency <= max(3 * frequency[0], frequency[-1] / 100, frequency[:8].max()))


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
        doubtful = slope * np.median(np.diff(known[low])) / known[-1] > np.radians(20)
    phase -= start - _wrapped(start)
    guide, root = expected * np.exp(0.5j * np.interp(frequency, known, phase)), np.sqrt(square)
    return Root(np.where((root / guide).real < 0, -root, root), bool(doubtful or abs(_wrapped(start)) > np.pi / 2))


def degrees_at_dc(trace: Array, frequency: Array, shortest: float, longest: float) -> Array:
    """The phases, 0 to 180, to which a trace with a delay in this range may extrapolate; none if it cannot be told."""
    frequency, trace = frequency[np.isfinite(trace)], trace[np.isfinite(trace)]
    if frequency.size < 5 or frequency[-1] < 2 * frequency[0]:
        return np.zeros(0)
    low = _low_end(frequency)
    frequency, phase = frequency[low], np.unwrap(np.angle(trace[low]))
    line = np.polynomial.Polynomial.fit(frequency, phase, 1)
    if np.std(phase - line(frequency)) > np.radians(20):
        return np.zeros(0)
    # Delays that differ by whole turns for each step look alike, but may extrapolate differently.
    step, delay = np.median(np.diff(frequency)), -line.deriv()(0.0) / (2 * np.pi)
    turns = np.arange(-200, 201)
    delays = delay + turns / step
    turns = turns[(turns == 0) | ((delays > shortest) & (delays < longest))]
    return np.asarray(np.degrees(np.abs(_wrapped(line(0.0) + 2 * np.pi * turns * frequency[0] / step))))


def inverts_at_dc(trace: Array, frequency: Array, shortest: float, longest: float) -> bool:
    at_dc = degrees_at_dc(trace, frequency, shortest, longest)
    return bool((at_dc > 150).any() and (at_dc > 30).all())
