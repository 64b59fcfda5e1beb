"""Delay scans in a scratch lab, and what they should find."""

import numpy as np

from labctl.common.clock import VirtualClock
from labctl.sim_instruments.scenes.photoreceiver import Photoreceiver

PS = 1e-12
FILTER = "reference: external, time_constant: 1 ms, slope: 24 dB/oct"


def eo_bench(lab, scene="noise: off", stage="", lockin="", drivers=("newport-esp301", "srs-sr830"), more=""):
    """Each of the texts holds further keys."""
    stage = ", ".join(filter(None, ("zero: 20 mm" * ("zero" not in stage), stage)))
    lab.write(
        "bench.yaml",
        f"instruments:\n  delay: {{driver: {drivers[0]}, address: ASRL1::INSTR, {stage}}}\n"
        f"  lockin: {{driver: {drivers[1]}, address: GPIB0::8::INSTR, {lockin}}}\n{more}"
        f"simulation: {{scene: photoreceiver, {scene}}}\n",
    )


def scan_step(keys, name="scan"):
    return f"delay_scan: {{stage: delay, lockin: lockin, as: {name}, {keys}}}"


def scan_sequence(lab, keys, lockin=f"{FILTER}, sensitivity: 10 mV", rest=""):
    return lab.sequence(scan_step(keys), f"setup:\n  lockin: {{{lockin}}}\n", rest)


def scanned(lab, keys, **more):
    outcome = lab.run(scan_sequence(lab, keys, **more))
    assert outcome.status == "done", outcome.message
    return lab.load("scan")


def scene(**options):
    return Photoreceiver(Photoreceiver.Options.model_validate(options), VirtualClock())


def shift(scan, **options):
    """How much later than the scene's pulse each scan's lies, by least squares."""
    waveform, delay = scene(**options).waveform, scan.delay.values
    slope = (waveform(delay + 0.1 * PS) - waveform(delay - 0.1 * PS)) / (0.2 * PS)
    return np.asarray((waveform(delay) - scan.x.values) @ slope / (slope @ slope))
