"""The simulated oscilloscope of photoreceiver-cross-check.yaml. To write its files again, in the folder tests:

python -m support.sampling_scope ../sequences/models
"""

import sys
from pathlib import Path

import numpy as np

from labctl.common.clock import VirtualClock
from labctl.datasets import network
from labctl.formats import write_file
from labctl.sim_instruments.scenes.photoreceiver import Photoreceiver
from support.waveforms import PS, against_frequency, scan

GAIN = 12  # over the lock-in, which reads a chopped signal through the crystal


def response(frequency):
    """A second-order Bessel filter, 3 dB down at 50 GHz."""
    s = 1j * frequency / 50e9 * 1.3617
    return 3 / (s**2 + 3 * s + 3)


def reflection(frequency):
    """52 Ω beside 40 fF, behind 35 ps of line."""
    admittance = 50 / 52 + 2j * np.pi * frequency * 40e-15 * 50
    return (1 - admittance) / (1 + admittance) * np.exp(-2j * np.pi * frequency * 70 * PS)


def datasets():
    """The record is a sum of echoes between the scene's receiver and the oscilloscope, with 20 µV of noise."""
    receiver = Photoreceiver(Photoreceiver.Options(), VirtualClock())
    time = np.arange(2048) * 2 * PS
    fine, coarse = np.fft.rfftfreq(time.size, 2 * PS), np.arange(101) * 0.5e9
    echoes = sum((receiver.source_reflection(fine) * reflection(fine)) ** trips for trips in range(12))
    spectrum = GAIN * receiver.v50(fine) * echoes * response(fine) * np.exp(-2j * np.pi * fine * 60 * PS)
    volts = np.fft.irfft(spectrum)[:256] / (2 * PS) + np.random.default_rng(1).normal(0, 20e-6, 256)
    made = {
        "scope-record.csv": scan(time[:256].round(15), volts.round(6), axis="time").rename(x="voltage"),
        "scope-response.csv": against_frequency(coarse, h=response(coarse).round(5)),
        "scope-reflection.s1p": network(reflection(coarse).round(5)[:, None, None], coarse),
    }
    return {name: data.assign_attrs(simulated=1) for name, data in made.items()}


if __name__ == "__main__":
    for name, data in datasets().items():
        write_file(data, Path(sys.argv[1]) / name)
