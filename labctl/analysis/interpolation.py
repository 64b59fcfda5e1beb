"""Interpolation of traces whose phase turns quickly with frequency."""

import numpy as np

from labctl.common.arrays import Array

ROUNDING = 1e-9  # files and instruments round the same frequency differently
_FINE_STEP = 1.5  # times the median step: the steps of one segment, whatever their rounding
_CUBIC_GAIN = 2.0  # the most by which a cubic may amplify noise; on even steps it does by 1.25 to 1.6
_HOLE = 100  # a stretch that passes amid failures does so by luck if it is under this part of the sweep
_FEWEST_TO_THIN = 5  # points, of which every other one still gives a curve
_HARMFUL = 0.01  # an error of 0.1 dB or 0.6°, about that of a good calibration
_PER_DOUBLED_STEP = 4  # the growth of a straight line's error; a cubic's grows more, so this errs towards doubt


def phase_slope(known: Array, values: Array, *, pooled: bool = False) -> Array:
    """Radians per hertz of each trace, or of all, from the finer steps, where the phase is least likely to wrap."""
    over = None if pooled else -1
    steps = np.diff(known)
    fine = steps <= _FINE_STEP * np.median(steps)
    turns = np.nan_to_num(values[..., 1:] * values[..., :-1].conj())[..., fine]
    span = (np.abs(turns) * steps[fine]).sum(over, keepdims=True)
    return np.asarray((np.abs(turns) * np.angle(turns)).sum(over, keepdims=True) / np.where(span > 0, span, 1))


def _lagrange(nodes: Array, wanted: Array) -> Array:
    weights = np.ones(nodes.shape)
    for i, j in np.argwhere(~np.eye(nodes.shape[1], dtype=bool)):
        weights[:, i] *= (wanted - nodes[:, j]) / (nodes[:, i] - nodes[:, j])
    return weights


def interpolate(known: Array, values: Array, wanted: Array) -> Array:
    """Along the last axis, between rising points. Complex traces have their delay taken out and follow a local cubic.

    Real traces follow straight lines, and integers are flags, which spread from both neighbours.
    """
    below = np.clip(np.searchsorted(known, wanted) - 1, 0, known.size - 2)
    if values.dtype.kind in "biu":
        return np.asarray(values[..., below] | values[..., below + 1])
    ends = below[:, None] + np.arange(2)
    straight = _lagrange(known[ends], wanted)
    if values.dtype.kind != "c":
        return np.asarray((values[..., ends] * straight).sum(-1))
    slope = phase_slope(known, values)
    slow = values * np.exp(-1j * slope * known)
    order = min(4, known.size)
    around = np.clip(below - 1, 0, known.size - order)[:, None] + np.arange(order)
    curved = _lagrange(known[around], wanted)
    steady = np.abs(curved).sum(-1) < _CUBIC_GAIN  # where the step changes abruptly, a cubic would amplify noise
    found = np.where(steady, (slow[..., around] * curved).sum(-1), (slow[..., ends] * straight).sum(-1))
    return np.asarray(found * np.exp(1j * slope * wanted))


def without_holes(failed: Array) -> Array:
    """Noise lets single points pass in the midst of a band that fails."""
    at, filled = np.flatnonzero(failed), failed.copy()
    for gap in np.flatnonzero((np.diff(at) > 1) & (np.diff(at) <= 1 + failed.size // _HOLE)):
        filled[at[gap] : at[gap + 1]] = True
    return filled


def nearest(known: Array, wanted: Array) -> Array:
    return np.asarray(np.rint(np.interp(wanted, known, np.arange(known.size))).astype(int))


def between(known: Array, wanted: Array) -> Array:
    """Which of the wanted points are not among the known."""
    return np.asarray(np.abs(known[nearest(known, wanted)] - wanted) > ROUNDING * wanted)


def too_coarse(known: Array, traces: Array, scale: Array | float, wanted: Array) -> Array:
    """Where interpolating `traces`, (trace, frequency), errs by 1 % of `scale`, judged by leaving points out."""
    new = between(known, wanted)
    if not new.any() or known.size < _FEWEST_TO_THIN:  # too few to leave any out, so they must hardly change
        return np.asarray(new & (np.abs(traces - traces[:, :1]) / scale > _PER_DOUBLED_STEP * _HARMFUL).any())
    inner = slice(1, known.size - 1, 2)
    miss = np.abs(interpolate(known[::2], traces[:, ::2], known[inner]) - traces[:, inner])
    error = (miss / np.broadcast_to(scale, traces.shape)[:, inner]).max(0) / _PER_DOUBLED_STEP
    return np.asarray(new & without_holes(np.interp(wanted, known[inner], error) > _HARMFUL))
