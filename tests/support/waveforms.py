"""Datasets and closed-form pulses for the tests of sampled waveforms."""

import numpy as np
import xarray as xr

PS = 1e-12
C = 299_792_458.0


def gaussian(time, centre, width):
    """Height 1, and `width` at half height."""
    return np.exp(-4 * np.log(2) * ((time - centre) / width) ** 2)


def gaussian_spectrum(frequency, centre, width):
    area = width * np.sqrt(np.pi / (4 * np.log(2)))
    return area * np.exp(-((np.pi * frequency * width) ** 2) / (4 * np.log(2)) - 2j * np.pi * frequency * centre)


def filtered(time, values, response):
    """A periodic record through the function `response` of frequency."""
    frequency = np.fft.rfftfreq(time.size, time[1] - time[0])
    return np.fft.irfft(np.fft.rfft(values) * response(frequency), time.size)


def scan(time, x, *, axis="delay", leading="repeat", **others):
    """Variables in volts along time, and along `leading` if they have two axes."""
    variables = {
        name: ((leading, axis)[-np.ndim(values) :], values, {} if name == "flags" else {"units": "V"})
        for name, values in {"x": x, **others}.items()
    }
    return xr.Dataset(variables, {axis: (axis, time, {"units": "s"})})


def against_frequency(frequency, **variables):
    coords = {"frequency": ("frequency", frequency, {"units": "Hz"})}
    return xr.Dataset({name: ("frequency", values) for name, values in variables.items()}, coords)
