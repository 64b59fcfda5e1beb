"""The two halves of a 2x-thru, by two methods that fail in different ways. Each half has its port 1 at the analyser.

In the impedance of the line at its middle, the thru's reflection is S11 = outer + inner·S21, where `outer` is that of
the near half from outside and `inner` that of the far half from inside. IEEE 370 finds `outer` by gating S11 in time.
That rings at the top of the band, folds late echoes back in, and needs a value at DC. `fit_halves` does none of this.
"""

import warnings

import numpy as np

from labctl.analysis.networks import matrix, renormalize
from labctl.analysis.sampling import fourier
from labctl.common.arrays import Array
from labctl.common.lazy import skrf

_ECHOES_PER_PERIOD = 2.6  # of the highest frequency; with just two, the fit would be cramped at the top of the band
_BLUR = 5  # echoes, or two such periods, over which the band's limit smears the first one
_RINGING = 1.5  # the far launch, seen from the middle, may ring for half the thru's delay after its first echo
_DAMPING = 1e-4  # settles the echoes that the band cannot tell apart, and takes 0.01 % from the others
_SETTLING = (3, 8)  # the fewest and most echoes before the middle over which its impedance is averaged


def delay_of(frequency: Array, transmission: Array) -> float:
    """The typical group delay."""
    return float(np.median(-np.angle(transmission[1:] / transmission[:-1]) / np.diff(frequency)) / (2 * np.pi))


def split_thru(frequency: Array, thru: Array, z0: float) -> Array:
    """The two halves of a 2x-thru, shape (2, frequency, 2, 2), by IEEE 370's method without impedance correction."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of its own even grid
        split = skrf.calibration.deembedding.IEEEP370_SE_NZC_2xThru(
            skrf.Network(f=frequency, f_unit="Hz", s=thru, z0=z0), z0=z0
        )
    return np.array([split.s_side1.s, split.s_side2.s])


def _impulse_response(frequency: Array, values: Array, time: Array) -> Array:
    """Scaled so that an echo of size one peaks at one."""
    return np.asarray(fourier.transform(frequency, values, -time) / np.ptp(frequency))


def _spectrum(time: Array, echoes: Array, frequency: Array) -> Array:
    return np.asarray(fourier.transform(time, echoes, frequency) / (time[1] - time[0]))


def _fit_echoes(frequency: Array, reflected: Array, passed: Array, early: Array, late: Array) -> tuple[Array, Array]:
    """The real echoes of `outer` at the times `early`, and of `inner` at the times `late`, by least squares."""
    spacing, reach = early[1] - early[0], early.size + late.size

    def overlaps(weight: Array, rows: Array, columns: Array) -> Array:
        """The normal equations depend only on the lag between two echoes."""
        by_lag = _impulse_response(frequency, weight, spacing * np.arange(-reach, reach + 1)).real
        return np.asarray(by_lag[reach + np.rint((rows[:, None] - columns) / spacing).astype(int)])

    mixed = overlaps(passed, early, late)
    normal = np.block(
        [[overlaps(np.ones(frequency.size), early, early), mixed], [mixed.T, overlaps(abs(passed) ** 2, late, late)]]
    )
    seen = [
        _impulse_response(frequency, reflected, early),
        _impulse_response(frequency, reflected * passed.conj(), late),
    ]
    echoes = np.linalg.solve(normal + _DAMPING * np.eye(reach), np.hstack(seen).real.T).T
    return echoes[:, : early.size], echoes[:, early.size :]


def _traces(thru: Array, z0: float, impedance: float) -> tuple[Array, Array]:
    """Both reflections, and the mean transmission, in another impedance."""
    s = renormalize(thru, z0, impedance)
    return np.array([s[:, 0, 0], s[:, 1, 1]]), (s[:, 1, 0] + s[:, 0, 1]) / 2


def _at_the_middle(echoes: Array, z0: float) -> float:
    """The impedance at which the step response of the outer echoes ends."""
    window = np.hanning(int(np.clip(echoes.shape[1] // 4, *_SETTLING)) + 2)[1:-1]
    reflection = np.average(np.cumsum(echoes.mean(0))[-window.size :], weights=window)
    return float(z0 * abs((1 + reflection) / (1 - reflection)))


def _before_time_zero(frequency: Array, values: Array) -> Array:
    """The part of each trace that precedes its cause: what the calibration left of the analyser's own cables."""
    count = fourier.even_axis(frequency).size
    time = np.arange(-count, 0) * (count - 1) / (2 * count * np.ptp(frequency))
    echoes = _impulse_response(frequency, values, time) * (count - 1) / (2 * count)
    return _spectrum(time, echoes, frequency)


def fit_halves(frequency: Array, thru: Array, z0: float) -> Array:
    """As `split_thru`, but from trains of echoes, each as long as a half, that together explain the reflections."""
    delay = delay_of(frequency, thru[:, 1, 0])
    count = max(1, round(_ECHOES_PER_PERIOD * delay * frequency[-1]))
    spacing = max(delay, 1 / (_ECHOES_PER_PERIOD * frequency[-1])) / count
    early = spacing * (np.arange(-_BLUR, count) + 0.5)
    late = spacing * (np.arange(round(_RINGING * count) + _BLUR) + 0.5)
    impedance = _at_the_middle(_fit_echoes(frequency, *_traces(thru, z0, z0), early, late)[0], z0)

    reflected, passed = _traces(thru, z0, impedance)
    outer_echoes, inner_echoes = _fit_echoes(frequency, reflected, passed, early, late)
    outer = _spectrum(early, outer_echoes, frequency)
    outer += _before_time_zero(frequency, reflected - outer - passed * _spectrum(late, inner_echoes, frequency))
    inner = ((reflected - outer) / passed)[::-1]
    squared = passed * (1 - inner[0] * inner[1])
    through = np.sqrt(abs(squared)) * np.exp(0.5j * np.unwrap(np.angle(squared)))
    return renormalize(matrix([[outer, through], [through, inner]]), impedance, z0)
