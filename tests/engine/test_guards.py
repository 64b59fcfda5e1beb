import numpy as np
import pytest

from support.lab import LASER_BENCH
from support.watching import Diary

BENCH = """\
instruments:
  lockin: {driver: srs-sr830, address: GPIB0::8::INSTR}
  delay: {driver: newport-esp301, address: ASRL1::INSTR, zero: 20 mm}
simulation:
  scene: photoreceiver
  noise: off
  faults: [{kind: lost_reference, at: 15 s, duration: 60 s}]
"""
SETUP = "setup:\n  lockin: {reference: external, time_constant: 100 ms, sensitivity: 10 mV}\n  delay: {delay: 50 ps}\n"
READINGS = "repeat: {times: 30, do: [measure: {read: lockin.r, as: level}]}"


def guarded(lab, guard, steps=READINGS):
    lab.write("bench.yaml", BENCH + (f"guards: [{guard}]" if guard else ""))
    return lab.run(lab.sequence(steps, SETUP))


def test_without_a_guard_bad_points_are_flagged(lab):
    outcome = guarded(lab, "")
    assert any("flagged unlocked" in warning for warning in outcome.warnings)
    assert lab.load("level")["flags"].any()


@pytest.mark.parametrize("test", ["flag: unlocked", "below: 1 mV, hysteresis: 1 mV"])
def test_a_guard_pauses_and_the_point_is_taken_again(lab, test):
    assert guarded(lab, f"{{reading: lockin.r, {test}, action: pause}}").status == "done"
    level = lab.load("level")["lockin.r"]
    assert level.size == 30
    assert level.min() > 1e-3
    assert lab.events("continued")[0].time - lab.events("paused")[0].time == pytest.approx(60, abs=3)
    if "flag" in test:
        np.testing.assert_allclose(level, level[0], rtol=2e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("flag: unlocked", "a guard ended the run: lockin.r is flagged: unlocked"),
        ("flag: unlocked, action: pause, timeout: 20 s", "a guard waited 20 s in vain"),
        ("below: 1 mV, hysteresis: 1 V, action: pause, timeout: 5 min", "a guard waited 5 min 00 s in vain"),
    ],
)
def test_a_guard_ends_the_run(lab, keys, message):
    outcome = guarded(lab, f"{{reading: lockin.r, {keys}}}")
    assert outcome.status == "failed"
    assert outcome.message.startswith(message)


def test_a_guard_also_watches_during_a_wait(lab):
    assert guarded(lab, "{reading: lockin.r, flag: unlocked}", "wait: 1 h").status == "failed"
    assert lab.record().ended - lab.record().started < 20


def test_a_sequence_can_guard_against_compliance(lab):
    steps = [
        "set: {bias.compliance: 1.9 V}",
        "sweep: {over: bias.current, from: 1 mA, to: 7 mA, points: 7, do: [measure: {read: vna.s, as: s}]}",
    ]
    outcome = lab.run(lab.sequence(steps, rest="guards: [{reading: bias.voltage, flag: compliance}]"))
    assert "bias.voltage is flagged: compliance" in outcome.message
    assert 0 < lab.record().points < 7


def test_a_guard_also_watches_while_a_setting_is_regulated(lab):
    regulate = "regulate: {adjust: bias.current, from: 1 mA, to: 7 mA, reading: bias.current, target: 6 mA}"
    with lab.served() as simulators:
        outcome = lab.run(lab.sequence(regulate, rest="guards: [{reading: bias.current, above: 2 mA}]"))
        assert simulators.report()["peak_current"] < 2.2e-3
    assert outcome.message.startswith("a guard ended the run")


def test_a_guard_watches_a_ramp_that_measures_nothing(lab):
    steps = "sweep: {over: bias.current, from: 1 mA, to: 7 mA, points: 31, settle: 0.2 s, do: [wait: 0.1 s]}"
    with lab.served() as simulators:
        outcome = lab.run(lab.sequence(steps, rest="guards: [{reading: bias.current, above: 2.1 mA}]"))
        assert simulators.report()["peak_current"] < 3.5e-3
    assert outcome.message.startswith("a guard ended the run")


def test_a_guard_cannot_switch_off_what_it_reads(lab):
    guard = "guards: [{reading: bias.voltage, above: 2 V, action: pause, make_safe: on}]"
    result = lab.cli("check", lab.sequence("wait: 1 s", rest=guard), "--bench", lab.bench)
    assert result.stderr.startswith("sequence.yaml:6: make_safe switches bias off")


def test_gaps_do_not_blind_a_guard(lab):
    fault = "  faults: [{kind: dropped_link, instrument: vna, at: 2 s, duration: 1 h}]\nrecovery: {retries: 0}\n"
    lab.write("bench.yaml", LASER_BENCH.replace("1 s", "300 ms") + fault)
    measure = "measure: {read: vna.s, as: s, on_error: skip}"
    steps = ["wait: 3 s", f"sweep: {{over: bias.current, from: 1 mA, to: 7 mA, points: 7, do: [{measure}]}}"]
    with lab.served() as simulators:
        lab.run(lab.sequence(steps, rest="guards: [{reading: bias.current, above: 1.5 mA}]"))
        assert simulators.report()["peak_current"] == pytest.approx(1e-3)
    assert len(lab.events("gap")) == 7


def test_other_guards_rest_while_one_holds_the_sources_safe(lab):
    source = "  bias: {driver: keithley-2400, address: GPIB0::24::INSTR, limits: {current: [0 A, 3 mA]}}\n"
    guards = "[{reading: lockin.r, flag: unlocked, action: pause, make_safe: on}, {reading: bias.current, below: 1 mA}]"
    lab.write("bench.yaml", BENCH.replace("simulation:", source + "simulation:") + f"guards: {guards}")
    setup = SETUP + "  bias: {mode: current, compliance: 5 V, current: 2 mA, output: on}\n"
    outcome = lab.run(lab.sequence(READINGS, setup))
    assert (outcome.status, outcome.message, len(lab.events("paused"))) == ("done", "", 1)


RAMPED = """\
instruments:
  bias: {driver: keithley-2400, address: A, limits: {voltage: [0 V, 8 V]}, ramp: {voltage: 1 V/s}}
  lockin: {driver: srs-sr830, address: B}
simulation: {scene: empty}
"""
UP = """\
setup:
  lockin: {reference: external, time_constant: 1 ms}
  bias: {mode: voltage, compliance: 0.1 A, voltage: 8 V, output: on}
"""


@pytest.mark.parametrize("action", ["abort", "pause, timeout: 5 s"])
def test_a_guard_is_read_twice_a_second_on_the_way_up(lab, action):
    lab.write("bench.yaml", RAMPED)
    with lab.served() as simulators:
        diary = Diary(simulators)
        outcome = lab.run(
            lab.sequence("wait: 1 s", UP, f"guards: [{{reading: bias.voltage, above: 2 V, action: {action}}}]")
        )
    assert outcome.status == "failed"
    assert 2 < max(moment.volts["bias"] for moment in diary) < 2.3
    assert np.diff([0, *diary.asked("bias", "READ?")[:8]]).max() <= 0.5


@pytest.mark.parametrize(("action", "came_on"), [("abort", []), ("pause", [10]), ("pause, make_safe: on", [10])])
def test_a_guard_is_read_before_anything_comes_on(lab, action, came_on):
    lab.write("bench.yaml", RAMPED)
    with lab.served() as simulators:
        diary = Diary(simulators)
        simulators.inject("lost_reference", duration="9.5 s")
        lab.run(lab.sequence("wait: 1 s", UP, f"guards: [{{reading: lockin.r, flag: unlocked, action: {action}}}]"))
    assert diary.came_on("bias") == pytest.approx(came_on, abs=0.5)


@pytest.mark.parametrize(("keys", "status"), [("", "done"), (", from_start: on", "failed")])
def test_too_little_is_no_trip_until_the_outputs_are_up(lab, keys, status):
    lab.write("bench.yaml", RAMPED)
    assert (
        lab.run(lab.sequence("wait: 2 s", UP, f"guards: [{{reading: bias.current, below: 70 mA{keys}}}]")).status
        == status
    )


def test_other_hands_are_minded_during_a_guards_pause(lab):
    lab.write("bench.yaml", RAMPED.replace("1 V/s", "100 V/s").replace("8 V]", "8 V], compliance: [0 A, 0.2 A]"))
    guard = "guards: [{reading: lockin.r, flag: unlocked, action: pause}]"
    with lab.served() as simulators:
        diary = Diary(simulators)
        simulators.inject("lost_reference", at="2 s", duration="1 h")
        simulators.inject("hand", "bias", at="5 s", commands=[":SOUR:VOLT 7;:SENS:CURR:PROT 0.15"])
        simulators.inject("hand", "bias", at="10 s", commands=[":SENS:CURR:PROT 0.9"])
        outcome = lab.run(lab.sequence("wait: 1 h", UP.replace("voltage: 8 V", "voltage: 3 V"), guard))
    assert {moment.volts["bias"] for moment in diary if 8 < moment.time < 10} == {3}
    assert "outside the bench's limits" in outcome.message
    assert diary.went_off("bias")[0] < 12


def test_a_ramp_down_is_not_paused(lab):
    lab.write("bench.yaml", RAMPED)
    with lab.served() as simulators:
        diary = Diary(simulators)
        simulators.inject("lost_reference", at="12 s", duration="1 h")
        guard = "guards: [{reading: lockin.r, flag: unlocked, action: pause}]"
        assert lab.run(lab.sequence(["wait: 1 s", "set: {bias.output: off}"], UP, guard)).status == "done"
    assert diary.went_off("bias")[0] < 20


@pytest.mark.parametrize(
    ("test", "status", "highest"), [("below: -10 dBm", "done", 8), ("above: -30 dBm", "failed", 2.3)]
)
def test_no_signal_in_decibels_is_not_zero(lab, test, status, highest):
    lab.write(
        "bench.yaml",
        """\
        instruments:
          it:
            address: A
            limits: {level: [0 V, 8 V]}
            ramp: {level: 1 V/s}
            driver:
              identity: ACME
              settings: {level: {unit: V, set: "V {value}", get: "V?", safe: 0 V}}
              readings: {light: {unit: dBm, get: "P?", simulated: -40 dBm, follows: level, gain: 5}}
        simulation: {scene: empty}
        """,
    )
    with lab.served() as simulators:
        diary = Diary(simulators)
        outcome = lab.run(
            lab.sequence("wait: 2 s", "setup: {it: {level: 8 V}}\n", f"guards: [{{reading: it.light, {test}}}]")
        )
    assert outcome.status == status
    assert max(float(moment.message[2:]) for moment in diary if moment.message.startswith("V ")) <= highest
