"""V(f) = ∫ v(t) exp(-j2πft) dt and its inverse, with phase referred to t = 0."""

import numpy as np
import scipy

from labctl.analysis.sampling import Array

MOST_SAMPLES = 2**20


def is_even(axis: Array) -> bool:
    """Whether the steps are equal, but for the rounding of a text file."""
    even, step = np.linspace(axis[0], axis[-1], axis.size, retstep=True)
    return bool(np.abs(axis - even).max() <= 1e-3 * step)


def even_axis(time: Array) -> Array:
    """Equal steps over the same span, as fine as the finest stretch."""
    if is_even(time):
        return np.linspace(time[0], time[-1], time.size)
    run = min(4, time.size - 1)  # two close points are jitter, not a finer stretch
    step = (time[run:] - time[:-run]).min() / run
    return np.linspace(time[0], time[-1], min(round((time[-1] - time[0]) / step) + 1, MOST_SAMPLES))


def resample(time: Array, values: Array) -> tuple[Array, Array]:
    """Onto `even_axis`. A sum over unequal steps would alias wherever they are coarse."""
    even = even_axis(time)
    if is_even(time):
        return even, values
    spline = scipy.interpolate.CubicSpline(time, np.nan_to_num(values), axis=-1)
    return even, np.where(np.isfinite(values).all(axis=-1, keepdims=True), spline(even), np.nan)


def own_frequencies(time: Array) -> Array:
    """The independent frequencies of a scan, from zero to half its sampling rate."""
    even = even_axis(time)
    return np.fft.rfftfreq(even.size, (even[-1] - even[0]) / (even.size - 1))


def _sum_of_waves(values: Array, axis: Array, at: Array, sign: int) -> Array:
    """Σ values · exp(sign · j2π · axis · at) for each of `at`; `axis` has equal steps."""
    step = (axis[-1] - axis[0]) / (axis.size - 1)
    stride = (at[-1] - at[0]) / max(at.size - 1, 1)
    if at.size > 64 and np.abs(at - at[0] - stride * np.arange(at.size)).max() * step * axis.size < 1e-9:
        ratio, first = np.exp(sign * 2j * np.pi * step * np.array([stride, -at[0]]))
        return np.asarray(scipy.signal.czt(values, at.size, ratio, first) * np.exp(sign * 2j * np.pi * axis[0] * at))
    blocks = np.array_split(at, 1 + at.size * axis.size // MOST_SAMPLES)
    return np.concatenate([values @ np.exp(sign * 2j * np.pi * np.outer(axis, block)) for block in blocks], axis=-1)


def transform(time: Array, values: Array, frequency: Array) -> Array:
    """The spectrum at any frequencies."""
    even, values = resample(time, values)
    return np.asarray(_sum_of_waves(values, even, frequency, -1) * (even[-1] - even[0]) / (even.size - 1))


def transform_uncertainty(time: Array, uncertainty: Array) -> Array:
    """The spectrum's uncertainty, alike at all frequencies, where the points' errors are independent."""
    return np.asarray(np.sqrt(np.sum((np.gradient(time) * uncertainty) ** 2, axis=-1)))


def inverse(frequency: Array, spectrum: Array, time: Array) -> Array:
    """The real waveform of a one-sided spectrum in equal steps."""
    weights = np.where(frequency == 0, 1, 2) * (frequency[-1] - frequency[0]) / (frequency.size - 1)
    return np.asarray(_sum_of_waves(spectrum * weights, frequency, time, +1).real)


def bridge(time: Array, values: Array, most: float = 0.1) -> Array:
    """Fill the gaps of each scan with straight lines. One that lacks more than the share `most` stays as it is."""
    filled = np.array(values)
    for index in np.ndindex(values.shape[:-1]):
        known = np.isfinite(values[index])
        if 0 < np.mean(~known) <= most:
            filled[index] = np.interp(time, time[known], values[index][known])
    return filled
