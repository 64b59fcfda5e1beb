import json
import time

import numpy as np
import pytest

from labctl.common.clock import VirtualClock
from labctl.common.errors import InputError
from labctl.drivers import DRIVERS
from labctl.engine.session import Conditions
from support.calibrating import AMPLIFIER, CORRECT, MEASURE, SETUP, amplifier_bench, calibrate

DRIVER = DRIVERS.find("rs-zvb")
STORED = CORRECT.replace("calibration: cal", "calibration: {stored: coax}")


@pytest.fixture
def lab(lab):
    amplifier_bench(lab)
    assert lab.run(lab.sequence(calibrate("method: solt, store_as: coax"), SETUP)).status == "done"
    return lab


def test_it_is_listed_and_serves_a_later_run(lab):
    (listed,) = json.loads(lab.cli("calibrations", "--json").stdout)["calibrations"]
    assert (listed["name"], listed["method"], listed["start"], listed["stop"]) == ("coax", "solt", 0.2e9, 4.2e9)
    assert "ZVB" in lab.cli("calibrations").stdout
    assert lab.run(lab.sequence(MEASURE, SETUP, STORED)).warnings == []
    assert np.abs(lab.load("device")["s"].values - AMPLIFIER).max() < 1e-6


def test_what_cannot_work_is_refused_without_a_run(lab):
    for old, new, message in [
        ("correction: off", "correction: on", "own correction"),
        ("start: 200 MHz, stop: 4.2 GHz", "start: 5 GHz, stop: 6 GHz", "no point in common"),
        ("{stored: coax}", "coax", r"write \{stored: coax\}"),
    ]:
        with pytest.raises(InputError, match=message):
            lab.run(lab.sequence(MEASURE, SETUP.replace(old, new), STORED.replace(old, new)))
    real = lab.cli("check", lab.sequence(MEASURE, SETUP, STORED), "--bench", lab.bench)
    assert real.exit_code == 2
    assert "the calibration is simulated, but this run is real" in real.stderr
    assert lab.record().id == 1


@pytest.mark.parametrize(
    ("setup", "swapped", "message"),
    [(SETUP.replace(", correction: off", ""), False, "own correction"), (SETUP, True, "the analyser is")],
)
def test_what_only_the_instrument_can_tell_is_refused_before_the_first_point(lab, monkeypatch, setup, swapped, message):
    if swapped:
        connect = DRIVER.connect
        monkeypatch.setattr(DRIVER, "connect", lambda vna: (connect(vna), setattr(vna, "identity", "another")))
    outcome = lab.run(lab.sequence(MEASURE, setup, STORED))
    assert (outcome.exit_status, lab.record().points) == (2, 0)
    assert message in outcome.message


def test_lesser_differences_are_told_before_measuring(lab):
    setup = SETUP.replace("-15 dBm", "-10 dBm").replace("200 MHz", "100 MHz")
    lab.write("bench.yaml", lab.bench.read_text().replace("touchstone, device: device.s2p", "vcsel"))
    sequence = lab.sequence(MEASURE, setup, STORED)
    assert "power is -15 dBm" in lab.cli("check", sequence, "--bench", lab.bench, "--sim").stderr
    lab.run(sequence, Conditions(clock=VirtualClock(time.time() + 3 * 86400)))
    early = " ".join(event.message for event in lab.events("warning") if event.id < lab.events("safe")[0].id)
    assert all(words in early for words in ("power is", "older than", "covers only"))


def test_the_queue_takes_no_entry_whose_calibration_does_not_fit(lab):
    def queued(old, new):
        sequence = lab.sequence(MEASURE, SETUP.replace(old, new), STORED)
        return lab.cli("queue", "add", sequence, "--bench", lab.bench, "--sim")

    refused, warned = queued("correction: off", "correction: on"), queued("-15 dBm", "-10 dBm")
    assert (refused.exit_code, warned.exit_code) == (2, 0)
    assert "own correction" in refused.stderr
    assert "power is -15 dBm" in warned.stderr
