"""A drain is never up without its gate."""

import re
import threading
import time

import numpy as np
import pytest

from labctl.common.clock import RealClock
from labctl.engine.session import Conditions
from support.processes import until
from support.watching import Diary

BENCH = """\
instruments:
  vna: {driver: rs-znb, address: C, limits: {power: [-40 dBm, -10 dBm]}}
  drain:
    driver: keithley-2400
    address: A
    limits: {voltage: [0 V, 20 V], compliance: [0 A, 0.5 A]}
    ramp: {voltage: 40 V/s}
    needs: [gate]
  gate:
    driver: keithley-2400
    address: B
    limits: {voltage: [-6 V, 0 V], compliance: [0 A, 0.1 A]}
    ramp: {voltage: 20 V/s}
recovery: {retries: 2}
simulation: {scene: empty}
"""
UNRELATED = BENCH.replace("    needs: [gate]\n", "")
GATE = "gate: {mode: voltage, compliance: 0.1 A, voltage: -4 V, output: on}"
DRAIN = "drain: {mode: voltage, compliance: 0.4 A, voltage: 20 V, output: on}"
SETUP, SWAPPED = f"setup:\n  {GATE}\n  {DRAIN}\n", f"setup:\n  {DRAIN}\n  {GATE}\n"
READ = "measure: {read: drain.current, as: id}"
SET_GATE = ("gate.mode=voltage", "gate.compliance=0.1A", "gate.voltage=-4V", "gate.output=on")
SET_DRAIN = ("drain.mode=voltage", "drain.compliance=0.4A", "drain.voltage=20V", "drain.output=on")


@pytest.fixture
def lab(lab):
    lab.write("bench.yaml", BENCH)
    return lab


def exposed(diary):
    return [moment for moment in diary if moment.on["drain"] and moment.volts["gate"] != -4]


def all_off(simulators):
    return not any(simulators.report()["outputs"][name] for name in ("drain", "gate"))


@pytest.mark.parametrize(
    ("setup", "steps"),
    [
        (SWAPPED, [READ, "prompt: Look", "wait: 1 s"]),
        ("", [f"set: {{{DRAIN}, {GATE}}}", READ, "set: {gate.output: off, drain.output: off}", "wait: 1 s"]),
        (f"setup:\n  {DRAIN}\n", [f"set: {{{GATE}}}", READ]),
    ],
)
def test_the_order_in_which_they_are_written_does_not_matter(lab, setup, steps):
    with lab.served() as simulators:
        diary = Diary(simulators)
        assert lab.run(lab.sequence(steps, setup)).status == "done"
        assert all_off(simulators)
    assert diary.came_on("drain")
    assert not exposed(diary)


@pytest.mark.parametrize(
    ("setup", "steps", "refusal"),
    [
        (f"setup:\n  {DRAIN}\n", [READ], "4: drain would be on while gate is not"),
        ("", [f"set: {{{DRAIN}}}", f"set: {{{GATE}}}"], "2: drain would be on while gate is not"),
        (SETUP, [READ, "set: {gate.output: off}"], "6: this takes gate off while drain is on"),
        (SETUP, ["sweep: {over: gate.output, values: [on, off], do: [wait: 1 s]}"], "5: this takes gate off"),
        (SETUP.replace(" voltage: -4 V,", ""), [READ], "5: drain needs gate at its level; set gate.voltage first"),
    ],
)
def test_check_refuses_a_plan_that_breaks_it(lab, setup, steps, refusal):
    result = lab.cli("check", lab.sequence(steps, setup), "--bench", lab.bench)
    assert (result.exit_code, result.stderr[: len(refusal) + 14]) == (2, f"sequence.yaml:{refusal}")


@pytest.mark.parametrize(
    ("old", "new", "refusal"),
    [
        ("[gate]", "[gaet]", "8: the bench has no instrument 'gaet'; did you mean 'gate'?"),
        ("[gate]", "[drain]", "8: drain needs itself"),
        ("[gate]", "[vna]", "8: vna cannot be needed"),
        ("address: B", "address: B\n    needs: [drain]", "8: drain needs itself, through gate"),
        (
            "driver: rs-znb, address: C, limits: {power: [-40 dBm, -10 dBm]}",
            "driver: srs-sr830, address: C, needs: [gate]",
            "2: vna has no output",
        ),
    ],
)
def test_a_bench_whose_needs_make_no_sense_is_refused(lab, old, new, refusal):
    lab.write("bench.yaml", BENCH.replace(old, new))
    assert lab.cli("check", lab.sequence(READ, SETUP), "--bench", lab.bench).stderr.startswith(f"bench.yaml:{refusal}")


@pytest.mark.parametrize("step", ["wait: 20 s", "measure: {read: vna.s, as: s}"], ids=["a wait", "a slow sweep"])
@pytest.mark.parametrize("fault", ["hand", "open_interlock"])
def test_the_gate_is_watched_twice_a_second(lab, step, fault):
    with lab.served() as simulators:
        diary = Diary(simulators)
        simulators.inject(fault, "gate", at="7.01 s")
        outcome = lab.run(lab.sequence(step, SETUP + "  vna: {power: -20 dBm, points: 11, if_bandwidth: 1 Hz}\n"))
    looks = [time for time in diary.asked("gate", ":OUTP?") if time > diary.came_on("drain")[0]]
    assert np.diff(looks).max() <= 0.5
    assert exposed(diary)[-1].time < 7.01 + 0.5 + 0.5  # to notice, and to ramp down
    assert (outcome.message[:29], len(diary.came_on("gate"))) == ("gate: its output has gone off", 1)


def test_after_a_restart_of_the_gate_the_drain_goes_down_and_both_come_back(lab):
    with lab.served() as simulators:
        diary = Diary(simulators)
        simulators.inject("power_cycle", "gate", at="3 s")
        assert lab.run(lab.sequence(["wait: 5 s", READ], SETUP)).status == "done"
    assert len(diary.came_on("drain")) == 2
    assert 3 <= exposed(diary)[0].time <= exposed(diary)[-1].time < 4


def test_the_gate_stays_on_while_the_drain_cannot_be_reached(lab):
    with lab.served() as simulators:
        diary = Diary(simulators)
        simulators.inject("dropped_link", "drain", at="3 s", duration="1 h")
        result = lab.cli("run", lab.sequence(["wait: 5 s", READ], SETUP), "--bench", lab.bench)
        assert (result.exit_code, diary[-1].volts["gate"]) == (1, -4)
        assert "OUTPUTS MAY BE LIVE" in result.stderr
        assert "gate WAS LEFT ON, because drain needs it" in result.stderr
        assert "gate: NOT SAFE" in lab.cli("safe").stdout
        assert lab.run(lab.sequence("wait: 1 s", f"setup:\n  {GATE}\n")).status == "failed"
        simulators.clock.sleep(3600)
        assert lab.cli("safe").exit_code == 0
        assert all_off(simulators)
    assert not exposed(diary)


@pytest.mark.parametrize("bench", [BENCH, UNRELATED], ids=["with needs", "without"])
def test_a_slow_reply_from_the_drain_is_waited_for(lab, bench):
    lab.write("bench.yaml", bench)
    with lab.served() as simulators:
        diary, sleep = Diary(simulators), simulators.clock.sleep

        def slow_once_falling(seconds):
            sleep(seconds)
            if 0 < diary[-1].volts["drain"] < 18 and diary[-1].time > 2 and not simulators.faults.counts:
                simulators.inject("late_reply", "drain", delay="1.5 s")

        simulators.scene.clock.sleep = slow_once_falling
        assert lab.run_for_real(lab.sequence("wait: 2 s", SETUP), Conditions(clock=simulators.clock)).status == "done"
        assert simulators.faults.counts["late_reply"] == 1
    assert not exposed(diary)


def test_set_keeps_to_it_too(lab):
    with lab.served() as simulators:
        diary = Diary(simulators)

        def set_(*changes):
            return lab.cli("set", "--bench", lab.bench, *changes)

        assert "drain would be on while gate is not" in set_(*SET_DRAIN).stderr
        assert "which nothing watches outside a run" in set_(*SET_DRAIN, *SET_GATE).stderr
        refused = set_("gate.output=off")
        assert (refused.exit_code, diary[-1].volts) == (2, {"vna": 0, "drain": 20, "gate": -4})
        assert set_("gate.output=off", "drain.output=off").exit_code == 0
        assert all_off(simulators)
    assert not exposed(diary)


@pytest.mark.parametrize("bench", [BENCH, UNRELATED], ids=["with needs", "without"])
def test_safe_after_two_sets_goes_in_reverse(lab, bench):
    lab.write("bench.yaml", bench)
    with lab.served() as simulators:
        diary = Diary(simulators)
        for changes in (SET_GATE, SET_DRAIN, ["gate.nplc=2"], ["gate.output=on", *SET_GATE]):
            assert lab.cli("set", "--bench", lab.bench, *dict.fromkeys(changes)).exit_code == 0
        assert lab.cli("safe").exit_code == 0
        assert all_off(simulators)
    assert not exposed(diary)


def test_a_run_that_names_only_the_gate_takes_the_drain_down_first(lab):
    with lab.served() as simulators:
        diary = Diary(simulators)
        lab.cli("set", "--bench", lab.bench, *SET_GATE, *SET_DRAIN)
        assert lab.run(lab.sequence("wait: 1 s", f"setup:\n  {GATE}\n")).status == "done"
        assert all_off(simulators)
    assert not exposed(diary)


def test_rf_that_needs_the_drain_goes_off_before_it(lab):
    lab.write("bench.yaml", BENCH.replace("address: C,", "address: C, needs: [drain],"))
    setup, trace = (
        SETUP + "  vna: {power: -20 dBm, start: 1 GHz, stop: 2 GHz, points: 3}\n",
        "measure: {read: vna.s, as: s}",
    )
    off = ["set: {drain.output: off}", "wait: 1 s"]
    assert (
        "vna would be on while drain is not"
        in lab.cli("check", lab.sequence([*off, trace], setup), "--bench", lab.bench).stderr
    )
    with lab.served() as simulators:
        simulators.simulators["vna"].prepare(["OUTP OFF"])
        diary = Diary(simulators)
        assert lab.run(lab.sequence([trace, *off], setup)).status == "done"
    assert diary.came_on("vna")
    assert all(moment.volts["drain"] == 20 for moment in diary if moment.on["vna"])


@pytest.mark.parametrize(("silent", "gate_trips"), [("vna", True), ("gate", False)])
def test_the_drain_comes_down_while_the_engine_waits_for_a_reply(lab, silent, gate_trips):
    """The reply is held back until the drain is off, or for the whole of the timeout."""
    lab.write(
        "bench.yaml",
        BENCH.replace("address: C,", "address: C, timeout: 50 s,").replace(
            "address: B", "address: B\n    timeout: 50 s"
        ),
    )
    steps = "repeat: {times: 30, do: [measure: {read: vna.s, as: s}]}"
    with lab.served(RealClock()) as simulators:
        simulator, fell = simulators.simulators[silent], threading.Event()
        respond = simulator.respond

        def hold_back(message, serial=False):
            if simulators.simulators["drain"].volt_level == 20 and not fell.is_set():
                simulators.scene.lock.release()
                try:
                    if gate_trips:
                        simulators.inject("hand", "gate")
                    began = time.monotonic()
                    until(lambda: not simulators.report()["outputs"]["drain"] or time.monotonic() > began + 40)
                    fell.in_time = not simulators.report()["outputs"]["drain"]
                    fell.set()
                finally:
                    simulators.scene.lock.acquire()
            return respond(message, serial)

        simulator.respond = hold_back
        outcome = lab.run(lab.sequence(steps, SETUP + "  vna: {power: -20 dBm, points: 3}\n"))
    assert (fell.in_time, outcome.status) == (True, "failed" if gate_trips else "done")


@pytest.mark.parametrize(("outage", "status"), [("1 s", "done"), ("10 s", "failed")])
def test_a_link_that_both_share_may_drop_and_come_back(lab, outage, status):
    with lab.served() as simulators:
        diary = Diary(simulators)
        for name in ("gate", "drain"):
            simulators.inject("dropped_link", name, at="3 s", duration=outage)
        assert lab.run(lab.sequence(["wait: 5 s", READ], SETUP)).status == status
        assert all_off(simulators)
    assert not exposed(diary)


@pytest.mark.parametrize("around", ["{}", "sweep: {{over: drain.voltage, values: [20 V], do: [{}]}}"])
def test_a_sequences_own_order_of_switching_off_is_kept_before_a_prompt(lab, around):
    lab.write("bench.yaml", UNRELATED)
    down = ["set: {drain.output: off}", "set: {gate.output: off}", "prompt: Next"]
    steps = ["set: {drain.voltage: 20 V}", READ, *(down if around == "{}" else [around.format(", ".join(down))])]
    with lab.served() as simulators:
        diary = Diary(simulators)
        assert lab.run(lab.sequence(["wait: 1 s", *steps], SWAPPED.replace("20 V", "0 V"))).status == "done"
    assert not [moment for moment in exposed(diary) if moment.volts["drain"]]


def test_without_needs_a_turned_gate_still_goes_off_last(lab):
    lab.write("bench.yaml", UNRELATED)
    with lab.served() as simulators:
        diary = Diary(simulators)
        simulators.inject("hand", "gate", at="3 s", commands=[":SOUR:VOLT -3.9"])
        assert lab.run(lab.sequence("wait: 5 s", SETUP)).status == "failed"
    assert {moment.volts["gate"] for moment in exposed(diary)} == {-3.9}


def test_set_does_not_take_the_gate_to_zero_by_switching_it_on_again(lab):
    with lab.served() as simulators:
        diary = Diary(simulators)
        lab.cli("set", "--bench", lab.bench, *SET_GATE, *SET_DRAIN)
        assert (
            "set gate.voltage first"
            in lab.cli("set", "--bench", lab.bench, "gate.mode=voltage", "gate.output=on").stderr
        )
    assert not exposed(diary)


def test_set_watches_the_gate_while_the_drain_rises(lab):
    lab.write("bench.yaml", BENCH.replace("40 V/s", "2 V/s"))
    with lab.served() as simulators:
        diary = Diary(simulators)
        simulators.inject("hand", "gate", at="1.2 s")
        assert lab.cli("set", "--bench", lab.bench, *SET_GATE, *SET_DRAIN).exit_code == 1
        assert all_off(simulators)
    assert max(moment.volts["drain"] for moment in diary) < 3


def test_a_recording_replays_though_the_gate_was_watched_during_slow_replies(lab):
    with lab.served(RealClock()):
        sequence = lab.sequence(["set: {drain.nplc: 10}", READ], SETUP)
        assert lab.cli("run", sequence, "--bench", lab.bench, "--trace", "wire.txt").exit_code == 0
    assert re.search(r"^#.* gate > ", (lab.folder / "wire.txt").read_text(), re.MULTILINE)
    assert lab.cli("replay", "wire.txt").exit_code == 0
