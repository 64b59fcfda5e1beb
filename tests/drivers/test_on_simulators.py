"""The drivers against the simulators, which were written apart from them."""

import contextlib

import numpy as np
import pytest

from labctl.common.clock import VirtualClock
from labctl.common.flags import Flag
from labctl.drivers import DRIVERS, LinkError
from labctl.sim_instruments import SCENES, SimulatedBench

VCSEL = {
    "vna": {"driver": "rs-zvb", "address": "GPIB0::20::INSTR", "limits": {"power": (-40, -7)}},
    "bias": {
        "driver": "keithley-2400",
        "address": "GPIB0::24::INSTR",
        "limits": {"current": (0, 7e-3)},
        "ramp": {"current": 5e-3},
    },
}
SAMPLING = {
    "delay": {"driver": "newport-esp301", "address": "ASRL1::INSTR", "axis": 1, "passes": 2, "zero": 0.02},
    "lockin": {"driver": "srs-sr830", "address": "GPIB0::8::INSTR"},
}
ON = {"mode": "current", "compliance": 3.0, "output": True, "current": 4e-3}


@contextlib.contextmanager
def simulate(scene, entries, **options):
    clock = VirtualClock()
    spec = SCENES[scene].Options.model_validate({"noise": "off", **options})
    with SimulatedBench(scene, spec, entries, clock) as bench, contextlib.ExitStack() as stack:
        drivers = []
        for name, entry in entries.items():
            keys = {key: value for key, value in entry.items() if key not in ("driver", "address")}
            drivers.append(stack.enter_context(DRIVERS[entry["driver"]](bench.addresses[name], clock=clock, **keys)))
        yield bench, *drivers


@contextlib.contextmanager
def takes(instrument, estimate):
    began = instrument.clock.now()
    yield
    assert instrument.clock.now() - began == pytest.approx(estimate, rel=0.03)


def test_laser_sees_no_leftover_level_and_compliance_is_flagged():
    with simulate("vcsel", VCSEL) as (bench, _, bias):
        bias.link.write(":SOUR:FUNC CURR;:SOUR:CURR:RANG 0.1;:SOUR:CURR 0.05;:NONSENSE")
        bias.link.ask("*IDN?", str)
        bias.connect()
        with takes(bias, bias.time_to_apply({}, ON) + bias.time_to_read(ON, ["voltage"])):
            bias.apply(ON)
            sample = bias.read(["voltage", "current"])
        assert (sample.flags, sample.values["current"].value) == (Flag.NONE, pytest.approx(4e-3))
        assert bench.scene.report()["peak_current"] == pytest.approx(4e-3)
        bias.set(compliance=sample.values["voltage"].value - 0.1, nplc=0.1)
        assert bias.read(["voltage"]).flags == Flag.COMPLIANCE
        bias.make_safe()
        assert bias.snapshot().items() >= bias.safe_state.items()


@pytest.mark.parametrize("averages", [1, 3])
def test_sweep_takes_the_time_estimated(averages):
    state = {"start": 1e6, "stop": 4e9, "points": 101, "power": -15, "if_bandwidth": 1e3, "averages": averages}
    with simulate("vcsel", VCSEL) as (bench, vna, _):
        bench.operate({"analyser": "vna", "ports": [1, 2]})
        vna.apply({**state, "correction": True})
        with takes(vna, vna.time_to_read(state, ["s"])):
            s = vna.read(["s"]).values["s"]
        assert s.axes[0].values == pytest.approx(np.linspace(1e6, 4e9, 101), rel=1e-12)
        assert 0 < np.abs(s.value).max() <= 1
        assert vna.snapshot().items() >= state.items()
        assert not vna.warnings


def test_delay_scan_takes_the_time_estimated():
    state = {"reference": "external", "time_constant": 0.01, "slope": 24.0, "sensitivity": "auto"}
    delays = np.arange(0, 201) * 1e-12
    with simulate("photoreceiver", SAMPLING, noise="on", seed=1) as (_, stage, lockin):
        lockin.apply(state)
        stage.set(delay=-1e-12)
        point = stage.time_to_apply({"delay": 0.0}, {"delay": 1e-12}) + lockin.time_to_read(state, ["x"])
        with takes(stage, len(delays) * point):
            for delay in delays:
                stage.set(delay=delay)
                assert not lockin.read(["x", "y"]).flags
        assert stage.snapshot()["delay"] == pytest.approx(200e-12, abs=2e-15)
        assert lockin.snapshot()["slope"] == 24


def persist(instrument, state, reading):
    """One point as the engine takes it: after a link error, reconnect and restore the settings."""
    for _ in range(50):
        try:
            if not instrument.connected:
                instrument.connect()
            instrument.apply(state)
            sample = instrument.read([reading])
            return np.nan if sample.flags else sample.values[reading].value
        except LinkError:
            instrument.close()
    raise AssertionError("it never recovered")


def measure_everything(points, faults, seed=0):
    values = []
    for scene, entries in (("vcsel", VCSEL), ("photoreceiver", SAMPLING)):
        entries = {name: {**entry, "timeout": 0.1 if faults else 5} for name, entry in entries.items()}
        with simulate(scene, entries, seed=seed) as (bench, first, second):
            for kind, rate in faults.items():
                bench.inject(kind, rate=rate)
            for point in range(points):
                if scene == "vcsel":
                    values.append(persist(second, {**ON, "current": 4e-3 + point * 1e-5}, "voltage"))
                    state = {"start": 1e8, "stop": 1e9, "points": 3, "power": -15, "correction": True}
                    values.append(persist(first, state, "s")[:, 0, 0].sum())
                else:
                    values.append(persist(first, {"delay": point * 1e-12}, "position"))
                    state = {"reference": "external", "time_constant": 0.01, "slope": 24, "sensitivity": 1}
                    values.append(persist(second, state, "x"))
            counts = bench.faults.counts.copy()
    return values, counts


def test_faults_cost_retries_but_no_wrong_value():
    faults = dict.fromkeys(("late_reply", "dropped_link", "truncated_block", "garbage", "power_cycle"), 0.003)
    values, counts = measure_everything(12, faults)
    assert counts.total() > 3
    assert values == pytest.approx(measure_everything(12, {})[0], rel=2e-3, abs=1e-6)
