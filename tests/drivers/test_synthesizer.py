from contextlib import contextmanager

import pytest

from labctl.common.errors import InputError
from labctl.drivers import DRIVERS, InstrumentError
from support.wire import wired

LIMITS = {"power": (-40, 0), "frequency": (2e9, 30e9)}
ON = {"frequency": 10e9, "power": -10.0, "output": True}


@contextmanager
def synthesizer(*left_behind, **options):
    entries = {"synth": {"driver": "rs-smb100a"}}
    with (
        wired("external-probe", entries, initial={"synth": left_behind}, **options) as bench,
        DRIVERS["rs-smb100a"](bench.addresses["synth"], name="synth", limits=LIMITS, clock=bench.clock) as driver,
    ):
        yield driver, bench.simulators["synth"], bench


def test_the_simulator_has_the_traps_of_the_manuals():
    with wired("external-probe", {"synth": {"driver": "rs-smb100a"}}, models={"synth": "6GHz"}) as bench:
        wire, simulator = bench.wire("synth"), bench.simulators["synth"]
        assert wire.ask("*IDN?").startswith("Rohde&Schwarz,SMB100A,")
        wire.do("SOUR:FREQ:CW 2.5GHz;:SOUR:POW:LIM -5;:POW 3 dBm;:OUTP:STAT 1")
        assert (wire.ask("POW?"), simulator.tone().dbm) == ("3", -5)
        wire.do("POW:OFFS 20;:POW 3")
        assert (wire.ask("POW?"), simulator.tone().dbm) == ("3", -17)
        assert (wire.error("FREQ 7e9"), wire.error("FROG 1")) == (-222, -113)
        assert wire.ask("*RST;FREQ?;FREQ? MAX;POW?;OUTP?;POW:LIM?;*OPC?") == "1000000000;6000000000;-30;0;-5;1"


def test_a_leftover_level_or_frequency_never_reaches_the_device():
    with synthesizer("POW 20", "FREQ:MODE SWE", "PULM:STAT 1") as (synth, simulator, _):
        with pytest.raises(InputError, match="set power"):
            synth.set(output=True)
        with pytest.raises(InstrumentError, match="1 GHz, outside the bench's limits"):
            synth.set(power=-10, output=True)
        synth.apply(dict(reversed(ON.items())) | {"reference": "external"})
        assert (simulator.tone(), simulator.peak_dbm) == ((10e9, -10, False), -10)
        synth.make_safe()
        assert (simulator.live(), simulator.level) == (False, -120)
        synth.set(output=True)
        assert simulator.tone().dbm == -10


def test_rf_that_was_left_on_goes_off_before_anything_changes():
    with synthesizer("POW 20", "OUTP 1") as (synth, simulator, _):
        assert simulator.live()  # connecting only reads
        synth.set(frequency=5e9)
        assert not simulator.live()


def test_rf_that_somebody_switched_off_is_noticed():
    with synthesizer() as (synth, _, bench):
        synth.apply(ON)
        bench.wire("synth").do("OUTP OFF")
        with pytest.raises(InstrumentError, match="output has gone off"):
            synth.confirm()


@pytest.mark.parametrize("offset", [-30, 30])
def test_power_is_that_at_the_connector_whatever_the_offset(offset):
    with synthesizer(f"POW:OFFS {offset}") as (synth, simulator, _):
        synth.apply(ON)
        assert (simulator.peak_dbm, synth.get("power"), simulator.offset) == (-10, -10, offset)
        assert "level offset" in synth.warnings[0]


def test_a_level_above_its_own_cap_is_refused_and_not_clipped():
    with synthesizer("POW:LIM -8", "POW 5") as (synth, simulator, _):
        assert synth.get("power") == -8
        synth.apply(ON)
        with pytest.raises(InstrumentError, match="POW:LIM"):
            synth.set(power=-5)
        assert (simulator.live(), simulator.cap) == (False, -8)


def test_the_frequency_is_read_back_and_held_against_the_units_own_range():
    with synthesizer(models={"synth": "12.75GHz"}) as (synth, *_):
        synth.apply(ON | {"frequency": 9e9 + 0.1234})
        assert synth.read("frequency").values["frequency"].value == 9000000000.123
        with pytest.raises(InputError, match="this unit's range"):
            synth.set(frequency=20e9)


@pytest.mark.parametrize(("fault", "words"), [("reverse_power", "tripped"), ("lost_reference", "External reference")])
def test_a_fault_stops_readings_but_not_making_safe(fault, words):
    with synthesizer() as (synth, simulator, bench):
        synth.apply(ON | {"reference": "external"})
        bench.inject(fault, "synth", duration="1 h")
        with pytest.raises(InstrumentError, match=words):
            synth.confirm()
        synth.make_safe()
        assert not simulator.live()
