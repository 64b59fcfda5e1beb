"""A source meter's plain step travels on the line of its reading, judged from the simulator's side."""

import numpy as np
import pytest

from labctl.sim_instruments.instruments.keithley_2400 import Keithley2400
from support.watching import Diary

ON = "setup: {bias: {mode: current, compliance: 3 V, output: on}, meter: {wavelength: 850 nm}}\n"
LEVELS = np.linspace(1e-3, 6e-3, 21)
each_model = pytest.mark.parametrize("driver", ["keithley-2400", "keithley-2450"])


def write_bench(lab, driver="keithley-2400", address="GPIB0::24::INSTR", keys="", faults=""):
    limits = "limits: {current: [0 mA, 7 mA], compliance: [0 V, 3 V]}"
    lab.write(
        "bench.yaml",
        f"instruments:\n  bias: {{driver: {driver}, address: '{address}', {limits}, {keys}}}\n"
        "  meter: {driver: thorlabs-pm100d, address: 'GPIB0::2::INSTR'}\n"
        f"recovery: {{retries: 5}}\nsimulation: {{scene: vcsel, noise: off, faults: [{faults}]}}",
    )


def sweep(lab, read="[bias.current, meter.power]", keys="", measure=""):
    do = f"do: [measure: {{read: {read}, as: iv{measure}}}]"
    return lab.sequence(f"sweep: {{over: bias.current, from: 1 mA, to: 6 mA, points: 21, {keys}{do}}}", ON)


def joined_lines(lab, sequence):
    with lab.served() as simulators:
        diary = Diary(simulators)
        assert lab.run(sequence).status == "done"
    return [each for each in diary if ":SOUR:CURR " in each.message and "READ?" in each.message]


@each_model
def test_a_step_and_its_reading_share_a_line(lab, driver):
    write_bench(lab, driver)
    assert len(joined_lines(lab, sweep(lab))) == len(LEVELS) - 1  # the first level comes with the output
    np.testing.assert_allclose(lab.load("iv")["bias.current_measured"], LEVELS, rtol=1e-6)


@pytest.mark.parametrize(
    ("bench", "sequence"),
    [
        ({"keys": "ramp: {current: 5 mA/s}"}, {}),
        ({}, {"keys": "settle: 10 ms, "}),
        ({}, {"read": "[meter.power, bias.current]"}),
        ({}, {"measure": ", on_error: skip"}),
    ],
    ids=["ramp", "settling", "another is read first", "may be skipped"],
)
def test_a_step_goes_alone_where_anything_comes_between(lab, bench, sequence):
    write_bench(lab, **bench)
    assert not joined_lines(lab, sweep(lab, **sequence))


@each_model
@pytest.mark.parametrize("kind", ["garbage", "dropped_link"])
def test_no_point_is_taken_at_an_old_level_on_a_faulty_link(lab, driver, kind):
    write_bench(lab, driver, faults=", ".join(f"{{kind: {kind}, instrument: bias, at: {at} s}}" for at in (1, 3, 5)))
    assert lab.run(sweep(lab)).status == "done"
    assert lab.events("retry")
    np.testing.assert_allclose(lab.load("iv")["bias.current_measured"], LEVELS, rtol=1e-6)


@pytest.mark.parametrize("address", ["GPIB0::24::INSTR", "ASRL1::INSTR"])
def test_a_level_turned_down_just_after_its_step_is_not_taken_for_rounding(lab, monkeypatch, address):
    initiate = Keithley2400.initiate

    def turn_down_and_initiate(simulator):
        if simulator.curr_level == pytest.approx(3e-3):
            simulator.adjust("curr_level", 2.9e-3)
        initiate(simulator)

    monkeypatch.setattr(Keithley2400, "initiate", turn_down_and_initiate)
    write_bench(lab, address=address)
    outcome = lab.run(sweep(lab))
    assert (outcome.status, "turned down" in outcome.message) == ("failed", True)
    assert lab.record().points == 8


def test_check_counts_one_round_trip_a_point(lab):
    write_bench(lab)
    sequence = lab.sequence(
        "sweep: {over: bias.current, from: 1 mA, to: 6 mA, points: 1000, do: [measure: {read: bias.voltage, as: iv}]}",
        "setup: {bias: {mode: current, compliance: 3 V, nplc: 0.01, output: on}}\n",
    )
    lab.run(sequence)
    record = lab.record()
    assert record.planned_seconds == pytest.approx(record.ended - record.started, rel=0.05)
