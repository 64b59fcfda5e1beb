"""The shipped benches, opened and worked by hand while somebody also works their panels."""

import warnings
from contextlib import contextmanager
from importlib.resources import files

import numpy as np
import pytest

import labctl
from support.processes import until
from support.watching import Diary

LIT = {"mode": "current", "compliance": 3, "current": 2e-3, "output": True}
SWEEP = {"start": 1e8, "stop": 1e9, "points": 5, "power": -20}
GATE = {"mode": "voltage", "compliance": 1e-3, "voltage": -3, "output": True}
DRAIN = {"mode": "voltage", "compliance": 0.5, "voltage": 15, "output": True}


@contextmanager
def served(lab, name, old="", new=""):
    lab.write("bench.yaml", (files("labctl.sequences") / f"bench-{name}.yaml").read_text("utf-8").replace(old, new))
    with lab.served() as simulators, warnings.catch_warnings():
        warnings.simplefilter("ignore", labctl.BenchWarning)
        yield simulators


@contextmanager
def opened(lab, *which):
    with served(lab, *which) as simulators, labctl.open_bench(lab.bench, db=lab.db) as bench:
        yield bench, simulators


def hand(simulators, name, *commands):
    """With no commands, on Output."""
    with simulators.scene.lock:
        simulators.simulators[name].meddle(commands, at_panel=True)


def asked(simulators, name, query):
    with simulators.scene.lock:
        return float(simulators.simulators[name].respond(query.encode()))


def is_on(simulators, name):
    return simulators.report()["outputs"][name]


def wait_until_off(simulators, name):
    until(lambda: simulators.clock.sleep(0.3) or not is_on(simulators, name))


def test_an_output_switched_on_at_the_panel_stays_at_the_panel_s_level(lab):
    with opened(lab, "liv") as (bench, simulators):
        bench.bias.set(mode="current", compliance=3, current=6e-3)
        hand(simulators, "bias", ":SOUR:CURR 0.001", ":OUTP ON")
        bench.bias.compliance = 2.5
        bench.sweep("meter.wavelength", [850e-9], "meter.power")
        assert simulators.report()["peak_current"] == simulators.report()["current"] == pytest.approx(1e-3)


def test_a_level_turned_past_the_limits_is_never_set_again(lab):
    with opened(lab, "liv") as (bench, simulators):
        bench.bias.set(**LIT)
        hand(simulators, "bias", ":SOUR:CURR 0.008")
        bench.bias.output = False
        bench.bias.output = True
        assert simulators.report()["current"] <= 2e-3
        hand(simulators, "bias", ":SOUR:CURR 0.008")
        with pytest.raises(labctl.LabctlError, match="outside the bench's limits"):
            bench.bias.nplc = 2
        assert not is_on(simulators, "bias")


def test_a_restart_behind_a_lost_link_brings_nothing_back(lab):
    with opened(lab, "cooled") as (bench, simulators):
        bench.tec.set(setpoint=25, output=True)
        bench.bias.set(**LIT)
        with simulators.scene.lock:
            simulators.simulators["tec"].suffer("power_cycle", 0)
        wait_until_off(simulators, "bias")
        with pytest.raises(labctl.LabctlError, match="others need it"):
            _ = bench.meter.power
        diary = Diary(simulators)
        bench.sweep("meter.wavelength", [850e-9], "meter.power")
        assert not any(moment.on["tec"] or moment.on["bias"] for moment in diary)


@pytest.mark.parametrize("how", ["make_safe", "prompt"])
def test_rf_that_was_made_safe_comes_on_only_for_a_reading(lab, how):
    with opened(lab, "vcsel") as (bench, simulators):
        bench.vna.set(**SWEEP, output=True)
        bench.make_safe() if how == "make_safe" else bench.run({"steps": [{"prompt": "Take it out"}]})
        bench.bias.set(**LIT)
        diary = Diary(simulators)
        bench.sweep("bias.current", [1e-3], "bias.voltage")
        assert not any(moment.on["vna"] for moment in diary)
        assert abs(bench.vna.s).max() > 0.1
        assert is_on(simulators, "vna")


@pytest.mark.parametrize("how", ["make_safe", "hand"])
def test_a_lock_in_s_sine_output_is_not_turned_up_again(lab, how):
    with opened(lab, "eo") as (bench, simulators):
        bench.lockin.set(amplitude=1, time_constant=1e-3)
        _ = bench.lockin.x
        bench.make_safe() if how == "make_safe" else hand(simulators, "lockin", "SLVL 0.004")
        bench.sweep("delay.position", [0.01], "lockin.x")
        assert asked(simulators, "lockin", "SLVL?") == pytest.approx(0.004)


def test_a_lock_in_that_has_gone_over_to_an_external_reference_can_be_swept(lab):
    with opened(lab, "eo") as (bench, _):
        bench.lockin.set(reference="internal", frequency=1e3, time_constant=1e-3)
        bench.lockin.reference = "external"
        assert bench.sweep("lockin.phase", [0], "lockin.x").status == "done"


def test_a_cooler_that_nothing_needs_is_watched_too(lab):
    with opened(lab, "cooled") as (bench, simulators):
        bench.tec.set(setpoint=25, output=True)
        hand(simulators, "tec")
        with pytest.raises(labctl.LabctlError, match="gone off"):
            bench.wait(3)


def test_a_panel_turned_between_sweeps_is_left_so(lab):
    with opened(lab, "liv") as (bench, simulators):
        bench.bias.set(**LIT)
        bench.sweep("bias.current", [1e-3], "meter.power")
        hand(simulators, "meter", "SENS:CORR:WAV 905")
        assert bench.sweep("bias.current", [1e-3], "meter.power").warnings == []
        assert asked(simulators, "meter", "SENS:CORR:WAV?") == 905


def test_an_analyser_reads_the_sweep_that_its_panel_was_turned_to(lab):
    with opened(lab, "vcsel") as (bench, simulators):
        bench.vna.set(**SWEEP)
        _ = bench.vna.s
        hand(simulators, "vna", "SENS1:FREQ:STOP 2e9")
        assert bench.vna.s["frequency"][-1] == 2e9


def test_rf_that_came_on_for_a_reading_goes_off_before_what_it_needs(lab):
    with opened(lab, "vcsel", "driver: rs-zvb", "driver: rs-zvb\n    needs: [bias]") as (bench, simulators):
        bench.vna.set(**SWEEP, output=False)
        bench.bias.set(**LIT)
        bench.vna.output = True
        bench.make_safe()
        bench.bias.set(**LIT)
        _ = bench.vna.s
        diary = Diary(simulators)
        bench.bias.output = False
        assert not is_on(simulators, "bias")
        assert not any(moment.on["vna"] and not moment.on["bias"] for moment in diary)


def test_a_recording_stores_what_the_panels_were_turned_to(lab):
    with opened(lab, "liv") as (bench, simulators):
        bench.bias.set(**LIT)
        bench.meter.wavelength = 850e-9
        with pytest.raises(labctl.LabctlError, match="gone off"), bench.record("hunt") as recording:  # noqa: PT012
            recording.measure("meter.power")
            hand(simulators, "bias", ":SOUR:CURR 0.001")
            hand(simulators, "meter", "SENS:CORR:WAV 905")
            recording.measure("meter.power")
            hand(simulators, "bias")
            recording.measure("meter.power")
        data = recording.run.dataset("hunt")
        np.testing.assert_allclose(data["bias.current"], [2e-3, 1e-3])
        np.testing.assert_allclose(data["meter.wavelength"], [850e-9, 905e-9])


def test_a_stage_is_recorded_and_left_where_a_joystick_has_put_it(lab):
    with opened(lab, "eo") as (bench, simulators):
        bench.lockin.time_constant = 1e-3
        bench.delay.position = 0.01
        hand(simulators, "delay", "1PA12")
        bench.wait(5)
        with bench.record("hunt") as recording:
            recording.measure("lockin.x")
        bench.sweep("lockin.phase", [0], "lockin.x")
        assert recording.run.dataset("hunt")["delay.position"].item() == pytest.approx(0.012)
        assert asked(simulators, "delay", "1TP") == pytest.approx(12)


def test_a_gate_that_was_made_safe_has_no_level_for_its_drain(lab):
    with opened(lab, "transistor") as (bench, simulators):
        bench.gate.set(**GATE)
        bench.make_safe()
        bench.gate.output = True
        with pytest.raises(labctl.InputError, match=r"set gate\.voltage first"):
            bench.drain.set(**DRAIN)
        assert not is_on(simulators, "drain")


def test_a_guard_is_watched_while_a_gate_falls(lab):
    with opened(lab, "transistor", "> 6 W", "> 1 W") as (bench, simulators):
        bench.gate.set(**GATE | {"voltage": -6})
        bench.drain.set(**DRAIN)
        diary = Diary(simulators)
        with pytest.raises(labctl.LabctlError, match="a guard tripped"):
            bench.gate.voltage = 0
        assert max(moment.volts["gate"] for moment in diary if moment.on["drain"]) < -0.5


def test_outputs_that_were_found_on_are_held_to_their_needs(lab):
    with served(lab, "transistor") as simulators:
        hand(simulators, "gate", ":SOUR:FUNC VOLT", ":SOUR:VOLT -3", ":OUTP ON")
        hand(simulators, "drain", ":SOUR:FUNC VOLT", ":SOUR:VOLT 2", ":OUTP ON")
        with labctl.open_bench(lab.bench, db=lab.db) as bench:
            bench.gate.voltage = -3.5
            bench.sweep("drain.voltage", [1, 2], "drain.current")
            assert is_on(simulators, "drain")
        hand(simulators, "gate", ":SOUR:VOLT -3", ":OUTP ON")
        hand(simulators, "drain", ":SOUR:VOLT 2", ":OUTP ON")
        with labctl.open_bench(lab.bench, db=lab.db):
            hand(simulators, "gate")
            wait_until_off(simulators, "drain")


def test_outputs_come_back_in_the_order_in_which_they_were_switched_on(lab):
    with opened(lab, "transistor", "needs: [gate]", "") as (bench, simulators):
        bench.gate.set(**GATE)
        bench.drain.set(**DRAIN | {"voltage": 1})
        diary = Diary(simulators)
        bench.run({"steps": [{"prompt": "Look"}, {"wait": 1}]})
        assert diary.came_on("gate") < diary.came_on("drain")
        assert not any(moment.on["drain"] and not moment.on["gate"] for moment in diary)
