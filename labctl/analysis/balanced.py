"""Mixed-mode parameters (Bockelman and Eisenstadt, 1995) and the figures of balanced devices."""

from collections.abc import Sequence

import numpy as np

from labctl.analysis.networks import block, inverse, product, wave_scale
from labctl.common.arrays import Array


def to_mixed_mode(s: Array, pairs: Sequence[tuple[int, int]], singles: Sequence[int]) -> Array:
    """M S Mᵀ, with the differential modes first, then the common modes, then the single-ended ports."""
    unit = np.eye(s.shape[-1])
    modes = [(unit[plus] + sign * unit[minus]) / np.sqrt(2) for sign in (-1, 1) for plus, minus in pairs]
    m = np.array([*modes, *unit[list(singles)]])
    elements = np.moveaxis(s, (-2, -1), (0, 1)).reshape(unit.size, -1)
    weights, parts = np.kron(m, m), np.ascontiguousarray(elements).view(float)
    mixed = weights @ parts  # one real product for the whole stack
    if np.isnan(mixed[0]).any():  # an element that is not known spoils only the modes that it is part of
        unknown = np.isnan(parts)
        mixed = np.where((weights != 0) @ unknown, np.nan, weights @ np.where(unknown, 0, parts))
    stack: Array = mixed.view(complex).reshape(*m.shape, *s.shape[:-2])
    return np.moveaxis(stack, (0, 1), (-2, -1))


def voltage_gains(s: Array, z0: Array, modes: Sequence[int], output: int) -> Array:
    """Output voltage over v+ - v- and over (v+ + v-)/2, with ideal sources at the input; shape (..., 2)."""
    by_waves = product(block(s, [output], modes), inverse(np.eye(2) + block(s, modes, modes)))[..., 0, :]
    return np.asarray(by_waves * wave_scale(z0[list(modes)]) / wave_scale(z0[output]))


@np.errstate(all="ignore")
def input_impedances(s: Array, z0: Array, modes: Sequence[int]) -> tuple[Array, Array]:
    """Zd for a floating drive (no common current) and Zc with both pins tied (no differential voltage)."""
    (dd, dc), (cd, cc) = np.moveaxis(block(s, modes, modes), (-2, -1), (0, 1))
    # A mode that reflects fully and is not coupled, as in a floating device, would make these 0/0.
    floating = dd + np.where(np.abs(dc * cd) < 1e-24, 0, dc * cd / (1 - cc))
    tied = cc - np.where(np.abs(dc * cd) < 1e-24, 0, dc * cd / (1 + dd))
    return z0[modes[0]] * (1 + floating) / (1 - floating), z0[modes[1]] * (1 + tied) / (1 - tied)
