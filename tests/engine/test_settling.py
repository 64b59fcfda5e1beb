"""No point is taken, and no source left on, merely because something came between."""

import pytest

from labctl.drivers import LinkError
from labctl.drivers.sources.base import Source
from labctl.engine import control
from labctl.engine.engine import Engine
from support.lab import LASER_BENCH, on_loopback

QUICK = LASER_BENCH.replace("1 s", "300 ms")
SETUP = "setup:\n  bias: {mode: current, compliance: 3 V, output: on}\n"
WARM_UP = ["set: {bias.current: 4 mA}", "wait: 100 s"]
READ = "measure: {read: bias.voltage, as: iv}"


def time_from_last(lab, kind):
    return lab.events("safe")[-1].time - lab.events(kind)[-1].time


def test_a_pause_during_a_wait_starts_that_wait_again(lab, monkeypatch):
    sleep = control.WatchedClock.sleep

    def pause_late(clock, seconds):
        sleep(clock, seconds)
        if clock.now() - lab.record().started > 9 and not lab.events("paused"):
            monkeypatch.setattr(control.WatchedClock, "sleep", sleep)
            clock._control.polls[:] = [lambda: setattr(clock._control, "pause_wanted", not lab.events("paused"))]
            clock._control.pause_wanted = True

    monkeypatch.setattr(control.WatchedClock, "sleep", pause_late)
    assert lab.run(lab.sequence(["set: {bias.current: 0.1 mA}", "wait: 12 s", READ], SETUP)).status == "done"
    assert time_from_last(lab, "continued") == pytest.approx(12, abs=0.5)


def test_a_fault_while_restoring_after_a_power_cycle_does_not_cancel_the_warm_up(lab, monkeypatch):
    lab.write("bench.yaml", QUICK + "  faults: [{kind: power_cycle, at: 50 s}]\n")
    apply, spoiled = Source.apply, []

    def spoil_once(source, changes):
        if lab.events("retry") and not spoiled:
            spoiled.append(True)
            raise LinkError("bias: garbled")
        apply(source, changes)

    monkeypatch.setattr(Source, "apply", spoil_once)
    assert lab.run(lab.sequence([*WARM_UP, READ], SETUP)).status == "done"
    assert spoiled
    assert time_from_last(lab, "retry") > 100


def test_the_wait_between_two_sources_is_kept_when_they_come_back(lab, monkeypatch):
    cooler = "  cooler: {driver: keithley-2400, address: GPIB0::25::INSTR, limits: {current: [0 A, 1 A]}}\n"
    lab.write("bench.yaml", on_loopback(QUICK.partition("simulation")[0] + cooler) + "simulation: {scene: empty}")
    on = "{mode: current, compliance: 3 V, output: on}"
    steps = [f"set: {{cooler: {on}}}", "wait: 60 s", f"set: {{bias: {on}}}", "wait: 5 s", "prompt: Look", READ]
    apply, came_on = Source.apply, {}
    monkeypatch.setattr(Source, "apply", lambda s, to: (apply(s, to), came_on.update({s.name: s.clock.now()})))
    lab.run(lab.sequence(steps, setup=""))
    assert came_on["bias"] - came_on["cooler"] == pytest.approx(60)
    assert time_from_last(lab, "operator") == pytest.approx(65, abs=0.5)
    assert lab.record().planned_seconds == pytest.approx(130, abs=0.5)


def test_the_laser_is_off_while_settings_cannot_be_made(lab, monkeypatch):
    fault = "{kind: dropped_link, instrument: vna, at: 50 s, duration: 100 s}"
    lab.write("bench.yaml", QUICK + f"  faults: [{fault}]\nrecovery: {{retries: 0}}\n")
    steps = [*WARM_UP, "set: {vna.points: 3}", "set: {bias.output: off}", "wait: 1 h"]
    sleep, live = Engine._sleep, {}
    with lab.served() as simulators:

        def look(engine, seconds):
            live[seconds] = simulators.report()["outputs"]["bias"]
            sleep(engine, seconds)

        monkeypatch.setattr(Engine, "_sleep", look)
        lab.run(lab.sequence([*steps, "measure: {read: vna.s, as: s, on_error: skip}"]))
    assert (live[100], live[3600]) == (True, False)
