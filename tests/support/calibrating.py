"""A simulated bench whose device is a known amplifier, which is not reciprocal."""

import itertools

import numpy as np

from labctl.db import RunWriter

FREQUENCY = np.linspace(0.2e9, 4.2e9, 81)
SETUP = "setup:\n  vna: {start: 200 MHz, stop: 4.2 GHz, points: 81, power: -15 dBm, correction: off}\n"
KIT = "open: {c0: 50 fF, delay: 29 ps, loss: 2.2 Gohm/s}, short: {l0: 2 pH, delay: 31 ps}, match: {resistance: 51 ohm}"
MEASURE = "measure: {read: vna.s, as: raw}"
CORRECT = "process:\n  device: {op: correct, input: raw, calibration: cal}\n"
_DELAYS = np.array([[60e-12, 150e-12], [110e-12, 40e-12]])
AMPLIFIER = np.array([[0.3, 0.05j], [-2.5, -0.2j]]) * np.exp(-2j * np.pi * FREQUENCY[:, None, None] * _DELAYS)


def touchstone(s):
    ordered = s.transpose(0, 2, 1) if s.shape[-1] == 2 else s
    rows = np.column_stack([FREQUENCY, ordered.reshape(len(s), -1).copy().view(float)])
    return "# Hz S RI R 50\n" + "".join(" ".join(map(repr, row)) + "\n" for row in rows.tolist())


def amplifier_bench(lab, simulation="noise: off", s=AMPLIFIER):
    device = lab.write(f"device.s{s.shape[-1]}p", touchstone(s))
    analyser = "vna: {driver: rs-zvb, address: 'GPIB0::20::INSTR'}"
    scene = f"scene: touchstone, device: {device.name}, {simulation}"
    lab.write("bench.yaml", f"instruments:\n  {analyser}\nsimulation: {{{scene}}}\n")


def calibrate(keys):
    return f"calibrate: {{vna: vna, as: cal, {keys}}}"


def stop_at_point(monkeypatch, number):
    """Ctrl-C comes once, just before this point is stored."""
    add_point, turns = RunWriter.add_point, itertools.count(1)

    def interrupted(*arguments):
        if next(turns) == number:
            raise KeyboardInterrupt
        add_point(*arguments)

    monkeypatch.setattr(RunWriter, "add_point", interrupted)
