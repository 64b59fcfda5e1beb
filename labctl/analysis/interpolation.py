"""Interpolation of traces whose phase turns quickly with frequency."""

import numpy as np

from labctl.analysis.networks import Array


def phase_slope(known: Array, values: Array, *, pooled: bool = False) -> Array:
    """Radians per hertz of each trace, or of all, from the finer steps, where the phase is least likely to wrap."""
    over = None if pooled else -1
    steps = np.diff(known)
    fine = steps <= 1.5 * np.median(steps)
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
    steady = np.abs(curved).sum(-1) < 2  # where the step changes abruptly, a cubic would amplify noise
    between = np.where(steady, (slow[..., around] * curved).sum(-1), (slow[..., ends] * straight).sum(-1))
    return np.asarray(between * np.exp(1j * slope * wanted))
