"""The generator and the scope on their simulators, with a cable between them."""

from contextlib import contextmanager

import numpy as np
import pytest

from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.drivers import DRIVERS, InstrumentError
from support.wire import wired

BENCH = {"gen": {"driver": "keysight-33622a"}, "scope": {"driver": "rs-rto"}}
SINE = {"load": "high", "shape": "sine", "frequency": 1e6, "amplitude": 2.0, "output": True}
VIEW = {"ch1_coupling": "1 Mohm", "ch1_range": 8.0, "span": 1e-6, "points": 1000, "trigger": "ch1"}


@contextmanager
def cabled(limits=None, **options):
    with wired("empty", BENCH, **options) as bench:
        gen = DRIVERS["keysight-33622a"](bench.addresses["gen"], clock=bench.clock, limits=limits)
        scope = DRIVERS["rs-rto"](bench.addresses["scope"], clock=bench.clock)
        with gen, scope:
            yield bench, gen, scope


def record(scope):
    sample = scope.read(["ch1"])
    return sample.values["ch1"].axes[0].values, sample.values["ch1"].value


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"shape": "sine"}, lambda t: np.sin(2 * np.pi * t)),
        ({"shape": "square"}, lambda t: np.sign(0.5 - t)),
        ({"shape": "triangle", "frequency": 8e5}, lambda t: np.arcsin(np.sin(2 * np.pi * t)) * 2 / np.pi),
        ({"shape": "pulse", "width": 2e-7}, lambda t: np.sign(0.2 - t)),
        ({"shape": "exponential", "decay": 1e-7}, lambda t: 2 * np.exp(-10 * t) - 1),
    ],
)
def test_shapes_whatever_was_left_on_the_panels(settings, expected):
    left = {
        "gen": ["FUNC PULS;:FREQ 10;:FUNC:PULS:WIDT 0.01;:VOLT:UNIT DBM;:VOLT 20;:OUTP:POL INV;:OUTP ON"],
        "scope": ["CHAN1:COUP DC;POS 2;INV ON;ARIT ENV;BAND B20;:EXP:WAV:INCX ON;:TRIG1:EDGE:SLOP NEG"],
    }
    with cabled(initial=left) as (_, gen, scope):
        gen.apply(SINE | settings | {"offset": 0.5})
        scope.apply(VIEW | {"trigger_level": 0.5, "span": 1 / gen.get("frequency")})
        time, volts = record(scope)
        assert gen.snapshot().items() >= (SINE | settings).items()
    phase = time * settings.get("frequency", 1e6) % 1
    clear = np.abs(phase[:, None] - [0, 0.2, 0.5, 1]).min(axis=1) > 0.01
    np.testing.assert_allclose(volts[clear], 0.5 + expected(phase[clear]), atol=0.01)


def test_the_published_pulse_has_its_width_and_edges():
    with cabled() as (_, gen, scope):
        gen.apply(SINE | {"shape": "pulse", "frequency": 1e7, "width": 8e-9, "edge": 3.3e-9, "amplitude": 20})
        scope.apply(VIEW | {"ch1_range": 25, "span": 4e-8})
        time, volts = record(scope)
    top = volts.argmax()
    assert np.diff(np.interp([-8, 8], volts[400:top], time[400:top]))[0] == pytest.approx(3.3e-9, rel=0.02)
    assert np.ptp(time[volts > 0]) == pytest.approx(8e-9, rel=0.02)


def test_no_order_of_changes_passes_the_limits_nor_does_a_leftover():
    with cabled({"voltage": (-1, 3)}, initial={"gen": ["VOLT 4;:VOLT:OFFS -3"]}) as (bench, gen, _):
        gen.apply(SINE)
        for changes in (
            {"amplitude": 0.2, "offset": 2.9},
            {"offset": 1, "amplitude": 4},
            {"offset": -0.9, "amplitude": 0.2},
            {"load": 50, "offset": 0.5, "amplitude": 2},
            {"shape": "square", "load": "high", "offset": 2, "frequency": 2e6},
        ):
            gen.apply(changes)
            assert gen.snapshot().items() >= {**changes, "output": True}.items()
        assert bench.simulators["gen"].extremes == pytest.approx([-1, 3])
        gen.make_safe()
        gen.set(amplitude=1)
        assert bench.report()["outputs"] == {"gen": False}


@pytest.mark.parametrize(
    ("state", "options", "cause"),
    [
        ({"output": True, "shape": "pulse"}, {}, "set load, frequency, amplitude, width before the output"),
        (SINE | {"offset": 2.1}, {}, "from 1.1 V to 3.1 V into an open circuit, outside the bench's limits"),
        (SINE | {"load": 50.0, "amplitude": 4.0}, {}, "from -4 V to 4 V into an open circuit"),
        (SINE | {"amplitude": 14.0}, {"drives": "50 ohm"}, "from -3.5 V to 3.5 V into 50 ohm"),
        (SINE | {"load": 1.0}, {"drives": "1 ohm"}, "outside the instrument's range"),
        (SINE | {"shape": "square", "frequency": 1.1e8}, {}, "up to 100 MHz"),
        (SINE | {"shape": "pulse", "width": 1e-6}, {}, "does not fit"),
        (SINE | {"shape": "exponential", "decay": 1e-9}, {}, "decay must be 2 ns or more"),
    ],
)
def test_refused_without_a_connection(state, options, cause):
    with pytest.raises(InputError, match=cause):
        DRIVERS["keysight-33622a"]("GPIB0::10::INSTR", limits={"voltage": (-3, 3)}, **options).check_state(state)


@pytest.mark.parametrize(("shape", "frequency"), [("triangle", 1e6), ("sine", 1e8)])
def test_a_value_that_is_clipped_and_applied_ends_with_the_output_off(shape, frequency):
    with cabled() as (bench, gen, _):
        gen.apply(SINE | {"shape": shape, "frequency": 1e5, "amplitude": 20})
        with pytest.raises(InstrumentError, match=r"-22[12]"):
            gen.set(frequency=frequency)
        assert bench.report()["outputs"] == {"gen": False}


def test_the_generator_at_the_wire():
    with wired("empty", BENCH) as bench:
        gen = bench.wire("gen")
        assert (gen.error("VOLT 12"), float(gen.ask("VOLT?"))) == (-222, 10)
        gen.do("OUTP1:LOAD INF")
        assert list(map(float, gen.ask("OUTP1:LOAD?;:VOLT?").split(";"))) == [9.9e37, 20]
        gen.do("SOUR2:APPL:SIN 1e3,1,0;:FORM:BORD SWAP")
        assert gen.ask("OUTP2?;:OUTP1?") == "1;0"
        for error in (0, 786):
            gen.socket.sendall(b"DATA:ARB:DAC feeds,#264" + np.full(32, 10, "<i2").tobytes() + b"\n")
            assert int(gen.ask("SYST:ERR?").split(",")[0]) == error
        assert bench.simulators["gen"].channels[1].waveforms["FEEDS"] * 32767 == pytest.approx([10] * 32)


def test_qcodes_drives_the_generator():
    keysight = pytest.importorskip("qcodes.instrument_drivers.Keysight")
    with cabled() as (bench, _, scope):
        theirs = keysight.Keysight33622A("gen", bench.addresses["gen"], visalib="@py", silent=True)
        try:
            wanted = {"frequency": 5e5, "function_type": "RAMP", "ramp_symmetry": 25, "amplitude": 1, "output": "ON"}
            for name, value in wanted.items():
                theirs.ch1.parameters[name](value)
            assert {name: theirs.ch1.parameters[name]() for name in wanted} == wanted
            assert theirs.error() == (0, "No error")
        finally:
            theirs.close()
        scope.apply(VIEW | {"span": 2e-6})
        time, volts = record(scope)
    assert (time[volts.argmax()], volts.max()) == pytest.approx((0.25e-6, 1), rel=0.02)


def test_50_ohm_halves_the_signal_and_has_less_range():
    with cabled() as (_, gen, scope):
        gen.apply(SINE)
        scope.apply(VIEW | {"ch1_coupling": "50 ohm", "centre": 1e-6})
        time, volts = record(scope)
        assert (time[0], time[1] - time[0], volts.max()) == pytest.approx((0.5e-6, 1e-9, 0.5), rel=1e-4, abs=0)
        scope.set(ch1_coupling="1 Mohm", ch1_range=40)
        with pytest.raises(InstrumentError, match="ch1_range is at most 10 V with this coupling"):
            scope.set(ch1_coupling="50 ohm")


def test_averaging_takes_the_time_estimated_and_lowers_the_noise():
    with cabled(noise="on") as (bench, gen, scope):
        gen.apply(SINE)
        noise = []
        for averages in (1, 400):
            scope.apply(state := VIEW | {"averages": averages})
            began = bench.clock.now()
            time, volts = record(scope)
            noise.append(np.std(volts - np.sin(2e6 * np.pi * time)))
        assert bench.clock.now() - began == pytest.approx(scope.time_to_read(state, ["ch1"]), rel=0.05)
    assert noise[0] / noise[1] == pytest.approx(20, rel=0.15)


def test_no_trigger_is_an_error_and_clipping_a_flag():
    with cabled() as (bench, gen, scope):
        scope.apply(VIEW)
        began = bench.clock.now()
        with pytest.raises(InstrumentError, match="no trigger for 5 s: ch1 shows no rising edge through 0 V"):
            scope.read(["ch1"])
        assert bench.clock.now() - began < 6
        gen.apply(SINE)
        assert scope.read(["ch1"]).flags == Flag.NONE
        scope.set(ch1_range=1.9, averages=10, trigger="external", trigger_level=1)
        assert scope.read(["ch1"]).flags == Flag.OVERLOAD


@pytest.mark.parametrize(
    ("state", "cause"),
    [
        ({"trigger": "ch2"}, "set ch1_coupling, ch1_range, ch2_coupling, ch2_range, span before"),
        (VIEW | {"trigger": "none", "averages": 2}, "wipes out"),
        (VIEW | {"trigger_level": 5}, "off the screen"),
    ],
)
def test_a_reading_that_cannot_be_right_is_refused(state, cause):
    with pytest.raises(InputError, match=cause):
        DRIVERS["rs-rto"]("GPIB0::7::INSTR").check_readable(state, ["ch1"])
