"""Mixed-mode parameters (Bockelman and Eisenstadt, 1995) and the figures of balanced devices."""

from collections.abc import Sequence

import numpy as np
import scipy

from labctl.analysis.networks import block, inverse, product, wave_scale
from labctl.common.arrays import Array

_WINDOW = 33


def to_mixed_mode(s: Array, pairs: Sequence[tuple[int, int]], singles: Sequence[int]) -> Array:
    """M S Mᵀ, with the differential modes first, then the common modes, then the single-ended ports."""
    unit = np.eye(s.shape[-1])
    modes = [(unit[plus] + sign * unit[minus]) / np.sqrt(2) for sign in (-1, 1) for plus, minus in pairs]
    m = np.array([*modes, *unit[list(singles)]])
    elements = np.moveaxis(s, (-2, -1), (0, 1)).reshape(unit.size, -1)
    mixed = np.kron(m, m) @ np.ascontiguousarray(elements).view(float)  # one real product for the whole stack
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


@np.errstate(all="ignore")
def _coherence(values: Array) -> tuple[Array, Array]:
    """How well each point of a trace predicts the next, from 0 for noise to 1, and the trace's local power."""
    values = np.where(np.isfinite(values), values, 0)
    turns = scipy.ndimage.uniform_filter1d(values[..., 1:] * values[..., :-1].conj(), _WINDOW)
    power = scipy.ndimage.uniform_filter1d(np.abs(values) ** 2, _WINDOW)
    return np.abs(np.concatenate([turns, turns[..., -1:]], -1)) / power, power


def noise_only(weak: Array, strong: Array) -> Array:
    """The rms of a trace where a single sweep shows it to be mostly noise, else zero.

    `strong` has taken the same path: where it is not smooth either, the sweep is just too coarse to tell.
    """
    noise = np.zeros(weak.shape)
    if weak.shape[-1] >= _WINDOW:
        coherence, power = _coherence(weak)
        if (rough := (coherence < 0.6) & (power > 0)).any():
            rough &= _coherence(strong)[0] > 0.9
            noise[rough] = np.sqrt(power[rough])
    return noise


def lost_in_noise(trace: Array) -> Array:
    """Where a single sweep is nothing at all, or both rough and 40 dB down, as that of a laser below threshold."""
    lost = np.asarray(trace == 0)
    if trace.shape[-1] >= _WINDOW and (np.abs(trace) < 0.01).any():
        coherence, power = _coherence(trace)
        lost |= (coherence < 0.6) & (power < 1e-4)
    return lost
