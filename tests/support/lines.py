"""Random two-ports on a line, and what an ideal probe reads there. Nothing here uses labctl."""

import numpy as np
import xarray as xr

from support.waveforms import PS, C, scan

SLOWNESS = np.sqrt(7.1) / C


def phasors(rng, shape, most):
    return rng.uniform(0, most, shape) * np.exp(2j * np.pi * rng.uniform(size=shape))


def line_voltages(s, ends, gamma, drive, distances):
    """From the telegrapher's equations: each line, 10 mm long, has a source impedance at its far end, and the device
    is its impedance matrix. `distances` from the device are given for each side; impedances are over the line's."""
    device = (np.eye(2) + s) @ np.linalg.inv(np.eye(2) - s)
    source, turn = np.diag((1 + ends) / (1 - ends)), gamma * 10e-3
    end_volts = device * np.cosh(turn) + np.eye(2) * np.sinh(turn)
    end_amps = device * np.sinh(turn) + np.eye(2) * np.cosh(turn)
    amps = np.linalg.solve(end_volts + source @ end_amps, np.eye(2)[drive])
    volts = device @ amps
    return [volts[n] * np.cosh(gamma * d) + amps[n] * np.sinh(gamma * d) for n, d in enumerate(distances)]


def along_line(frequency, position, voltage):
    coords = {
        "frequency": ("frequency", frequency, {"units": "Hz"}),
        "position": ("position", position, {"units": "m"}),
    }
    axes = ("frequency", "position")
    return xr.Dataset({"x": (axes, voltage.real), "y": (axes, voltage.imag)}, coords)


def two_drives(rng, frequency, s, ends, gamma, distance, noise):
    """`forward` and `reverse`, with the device at zero. Each reading has a level and phase of the drive's own, and
    noise as a share of the drive's rms."""
    data = {}
    for drive, name in enumerate(("forward", "reverse")):
        sides = [line_voltages(*each, drive, [distance] * 2) for each in zip(s, ends, gamma, strict=True)]
        voltage = np.reshape(sides, (frequency.size, -1)) * phasors(rng, (frequency.size, 1), 1)
        rms = np.sqrt(np.mean(abs(voltage) ** 2, -1, keepdims=True) / 2)
        voltage += noise * rms * (rng.normal(size=voltage.shape) + 1j * rng.normal(size=voltage.shape))
        data[name] = along_line(frequency, np.concatenate([-distance, distance]), voltage)
    return data


def random_device(rng):
    """Causal and not reciprocal: each element is a step, a single pole and a delay."""
    step, slow = rng.uniform(-0.5, 0.5, (2, 2, 2))
    pole, delay = rng.uniform(0.3, 3, (2, 2)) * PS, rng.uniform(0, 1, (2, 2)) * PS

    def s(frequency):
        turn = 2j * np.pi * frequency[:, None, None]
        return (step + slow / (1 + turn * pole)) * np.exp(-turn * delay)

    return s


def pulse_scans(device, pulse, distance, *, noise=0.0, seed=0, length=80 * PS, step=0.2 * PS):
    """The four scans for an incident waveform `pulse(time)`, convolved on a record that is long enough not to wrap."""
    time = np.arange(2**13) * step
    frequency, kept = np.fft.rfftfreq(time.size, step), time < length
    incident, rng, scans = pulse(time), np.random.default_rng(seed), {}
    passed = device(frequency) * np.exp(-4j * np.pi * frequency * distance * SLOWNESS)[:, None, None]
    for out, into in np.ndindex(2, 2):
        wave = np.fft.irfft(np.fft.rfft(incident) * passed[:, out, into]) + incident * (out == into)
        scans[f"s{out + 1}{into + 1}"] = scan(time[kept], wave[kept] + rng.normal(0, noise, kept.sum()))
    return scans


def tail(time, pulse, decay):
    """The pulse's numerical convolution with an exponential, which starts at about the pulse's height."""
    convolved = np.fft.irfft(np.fft.rfft(pulse) * np.fft.rfft(np.exp(-time / decay)), time.size)
    return convolved * pulse.max() / pulse.sum()
