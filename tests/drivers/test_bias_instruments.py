"""The pump controller, the supplies and the power meter, against their simulators."""

import contextlib
import math
from itertools import pairwise

import pytest

from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.drivers import DRIVERS, InstrumentError, PowerCycled
from support.wire import wired

PUMP = {"driver": "thorlabs-itc4000", "limits": {"current": (0, 0.3)}, "ramp": {"current": 1.0}}
METER = {"driver": "thorlabs-pm100d"}
ON = {"mode": "current", "compliance": 2.5, "output": True, "current": 0.1}
SUPPLIES = ["keysight-e36312a", "keysight-e3631a"]


@contextlib.contextmanager
def connected(scene, entries, **options):
    with wired(scene, entries, **options) as bench, contextlib.ExitStack() as stack:
        drivers = []
        for name, entry in entries.items():
            keys = {key: value for key, value in entry.items() if key not in ("driver", "address")}
            driver = DRIVERS[entry["driver"]](bench.addresses[name], name=name, clock=bench.clock, **keys)
            drivers.append(stack.enter_context(driver))
        yield bench, *drivers


def pumped(*initial):
    return connected("power-over-fibre", {"pump": PUMP}, initial={"pump": initial})


def test_the_pump_comes_on_at_zero_and_ramps_after_its_delay():
    with pumped("SOUR:CURR 0.9;:OUTP:DEL 5;:OUTP2 1;:SOUR:FUNC:MODE POW;:SOUR:AM:STAT 1") as (bench, pump):
        seen, drive = [0.0], bench.scene.drive
        bench.scene.drive = lambda name, current: (seen.append(current), drive(name, current))
        pump.apply(ON)
        assert seen == sorted(seen)
        assert (seen[-1], max(b - a for a, b in pairwise(seen)) < 0.007) == (0.1, True)
        assert pump.read(["current"]).values["current"].value == pytest.approx(0.1)
        pump.make_safe()
        assert bench.wire("pump").ask("SOUR:CURR:LIM?;:OUTP?;:OUTP2?;:SOUR:AM:STAT?") == "3.000000E-01;0;1;0"


def test_the_pump_refuses_without_limits_and_with_its_key_locked():
    with pytest.raises(InputError, match="no current limits"):
        DRIVERS[PUMP["driver"]]("TCPIP::127.0.0.1::1::SOCKET").apply(ON)
    with pumped("SIM:KEYL 1") as (_, pump), pytest.raises(InstrumentError, match="key switch is locked"):
        pump.apply(ON)


@pytest.mark.parametrize(
    ("upset", "undo", "cause"),
    [
        ("SIM:KEYL 1", "SIM:KEYL 0", "key switch"),
        ("OUTP:PROT:EXT ENAB;:SIM:ENAB 0", "SIM:ENAB 1", "enable input"),
        ("OUTP:PROT:VOLT 1", "*CLS", "compliance voltage"),
        ("OUTP 0", "*CLS", "switched off at the controller"),
    ],
)
def test_a_trip_is_named_and_no_recovery_undoes_it(upset, undo, cause):
    with pumped() as (bench, pump):
        pump.apply(ON)
        bench.wire("pump").do(upset)
        pump.make_safe()
        bench.wire("pump").do(undo)
        pump.connect()
        with pytest.raises(InstrumentError, match=cause):
            pump.apply(ON)
        assert bench.report()["pump_power"] == 0
        pump.set(output=False)
        pump.apply(ON)
        assert bench.report()["pump_power"] > 0


def test_the_pump_stays_off_after_a_power_cut():
    with pumped() as (bench, pump):
        pump.apply(ON)
        bench.inject("power_cycle", "pump")
        with pytest.raises(PowerCycled):
            pump.confirm()
        pump.connect()
        with pytest.raises(InstrumentError, match="check its cooler"):
            pump.apply(ON)


def test_the_meter_corrects_for_wavelength_drops_a_stored_attenuation_and_flags_over_range():
    with connected("vcsel", {"meter": METER}, initial={"meter": ["CORR 10;:POW:UNIT DBM"]}) as (bench, meter):
        bench.scene.drive("by hand", 4e-3)
        light = bench.report()["optical_power"]
        meter.set(wavelength=850e-9, averages=100)
        assert meter.read(["power"]).values["power"].value == pytest.approx(light)
        assert "10 dB of attenuation stored" in meter.warnings[-1]
        meter.set(attenuation=20, wavelength=425e-9)
        assert meter.read(["power"]).values["power"].value == pytest.approx(200 * light)
        meter.set(range=50e-6)
        sample = meter.read(["power"])
        assert (sample.flags, math.isnan(sample.values["power"].value)) == (Flag.OVERLOAD, True)
        meter.set(range="auto")
        assert not meter.read(["power"]).flags
        with pytest.raises(InstrumentError, match="400 nm to 1100 nm"):
            meter.set(wavelength=1550e-9)
    empty = connected("vcsel", {"meter": METER}, models={"meter": "no sensor"})
    with empty as (_, meter), pytest.raises(InstrumentError, match="no sensor"):
        meter.read(["power"])


def channels(driver, *numbers):
    limits = {"voltage": (-10, 10), "current": (0, 0.1)}
    return {f"ch{n}": {"driver": driver, "address": "one", "channel": n, "limits": limits} for n in numbers}


@pytest.mark.parametrize("driver", SUPPLIES)
def test_a_supply_flags_whichever_set_point_holds_it_down(driver):
    with connected("empty", channels(driver, 2)) as (_, supply):  # into 100 ohm
        for changes, voltage, flags in [
            ({"mode": "voltage", "voltage": 2, "compliance": 0.05, "output": True}, 2, Flag.NONE),
            ({"compliance": 0.017}, 1.7, Flag.COMPLIANCE),
            ({"mode": "current", "current": 0.03, "compliance": 5}, 3, Flag.NONE),
            ({"current": 0.06}, 5, Flag.COMPLIANCE),
        ]:
            supply.apply(changes)
            sample = supply.read(["voltage", "current"])
            assert [value.value for value in sample.values.values()] == pytest.approx([voltage, voltage / 100])
            assert sample.flags == flags
        with pytest.raises(InputError, match="range of channel 1"):
            DRIVERS[driver]("", limits={"voltage": (0, 10)}).check("voltage", 7)


@pytest.mark.parametrize("driver", SUPPLIES)
def test_channels_switch_apart_and_no_leftover_level_comes_on(driver):
    on = {"mode": "voltage", "voltage": 1, "compliance": 0.05, "output": True}
    left = {"ch1": ["APPL P6V,5,1;:APPL P25V,20,1"]}
    with connected("empty", channels(driver, 1, 2), initial=left) as (bench, first, second):
        first.apply(on)
        second.apply({"mode": "current", "compliance": 3, "current": 0.02, "output": False})
        assert (bench.scene.currents, second.get("output")) == ({"ch1": 0.01, "ch2": 0}, False)
        second.set(output=True)
        first.make_safe()
        second.confirm()
        assert (bench.scene.currents, first.get("output")) == ({"ch1": 0, "ch2": 0.02}, False)
        first.apply(on)
        second.make_safe()
        first.make_safe()
        assert not any(bench.report()["outputs"].values())
        assert bench.scene.peak_current == pytest.approx(0.03)


@pytest.mark.parametrize("driver", SUPPLIES)
def test_a_supply_found_on_in_constant_current_is_made_safe(driver):
    with connected("empty", channels(driver, 1), initial={"ch1": ["APPL P6V,5,0.01;:OUTP 1"]}) as (bench, supply):
        assert supply.snapshot() == {"mode": "current", "compliance": 5, "current": 0.01, "voltage": 0, "output": True}
        supply.make_safe()
        assert (bench.report()["outputs"], bench.scene.peak_current) == ({"ch1": False}, 0.01)


def test_the_negative_output_of_the_e3631a_does_not_track():
    with connected("empty", channels(SUPPLIES[1], 2, 3), initial={"ch2": ["OUTP:TRAC 1"]}) as (bench, _, negative):
        negative.set(mode="voltage", voltage=-2, compliance=0.05, output=True)
        assert bench.scene.currents == {"ch2": 0, "ch3": -0.02}
        with pytest.raises(InputError, match="voltage mode only"):
            negative.check("mode", "current")
