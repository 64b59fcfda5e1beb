"""Each stage model against its simulator, and every serial instrument over a pty."""

import struct
import sys
from contextlib import closing, contextmanager

import numpy as np
import pytest

from labctl.common.errors import InputError
from labctl.drivers import DRIVERS, InstrumentError, LinkError, PowerCycled
from support.wire import wired

MODELS = ["newport-dl", "newport-smc100", "thorlabs-odl220", "pi-c863"]
each_model = pytest.mark.parametrize("model", MODELS)
needs_pty = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no ptys")


@contextmanager
def connected(model, simulation=None, axis=1, **keys):
    with wired("empty", {"it": {"driver": model, "axis": axis}}, **(simulation or {})) as bench:
        keys |= {"axis": axis} if axis > 1 else {}
        with closing(DRIVERS[model](bench.addresses["it"], name="it", clock=bench.clock, **keys)) as instrument:
            instrument.connect()
            yield bench, instrument


def really_at(bench):
    return bench.report()["positions"]["it"]


@each_model
def test_a_restart_is_noticed_and_the_count_is_not_trusted_until_homed(model):
    with connected(model) as (bench, stage):
        stage.set(position=0.03, speed=0.04)
        bench.inject("power_cycle")
        with pytest.raises(PowerCycled):
            stage.read(["position"])
        stage.connect()
        assert (stage.get("position"), really_at(bench)) == (0, pytest.approx(0.03))
        assert any("not been homed" in warning for warning in stage.warnings)
        stage.set(position=0.01, speed=0.03)
        assert (really_at(bench), stage.get("speed")) == pytest.approx((0.01, 0.03))


@each_model
@pytest.mark.parametrize("keys", [{"home": False}, {"limits": {"position": (0.01, 0.1)}}])
def test_it_is_not_homed_against_the_bench(model, keys):
    with connected(model, **keys) as (bench, stage):
        with pytest.raises(InstrumentError, match="lost its position"):
            stage.set(position=0.05)
        stage.make_safe()
        assert really_at(bench) == 0


@each_model
def test_a_stall_is_named_and_the_next_move_works(model):
    with connected(model) as (bench, stage):
        stage.set(position=0.01)
        bench.inject("stalled_stage", at="0.1 s")
        bench.clock.sleep(0.2)
        with pytest.raises(InstrumentError, match=r"(following|motion|position) error") as failure:
            stage.set(position=0.02)
        assert not isinstance(failure.value, LinkError)
        stage.make_safe()
        stage.set(position=0.02)
        assert really_at(bench) == pytest.approx(0.02)


@each_model
def test_a_flight_does_not_block_and_is_stopped_or_survives_a_restart(model):
    with connected(model) as (bench, stage):
        stage.set(position=0.01, speed=0.03)
        stage.prepare_flight(0.002, None)
        stage.depart(0.02)
        bench.clock.sleep(1)
        assert stage.get("position") == pytest.approx(0.012, abs=5e-5)
        stage.make_safe()
        assert not bench.report()["moving"]["it"]
        assert stage.get("speed") == pytest.approx(0.03)
        stage.prepare_flight(0.002, None)
        stage.depart(0.02)
        bench.inject("power_cycle")
        stage.make_safe()
        stage.set(position=0.005, speed=0.03)
        assert really_at(bench) == pytest.approx(0.005)


@each_model
def test_a_target_beyond_the_travel_is_refused(model):
    with connected(model) as (bench, stage):
        with pytest.raises((InstrumentError, InputError), match=r"beyond its limits|instrument's range"):
            stage.set(position=0.9)
        assert really_at(bench) == 0


@pytest.mark.parametrize("model", MODELS[1:])
def test_the_axis_is_the_address_or_bay(model):
    with connected(model, axis=2) as (bench, stage):
        stage.set(position=0.004)
        assert really_at(bench) == pytest.approx(0.004)


@pytest.mark.parametrize(
    ("model", "prefix", "start", "codes"),
    [
        ("newport-smc100", "1", [], ["0A", "32", "33", "28", "33"]),
        ("newport-dl", "", ["IE"], ["0A", "46", "47", "3C", "47"]),
    ],
)
def test_newport_state_codes_and_the_stale_ready(model, prefix, start, codes):
    with wired("empty", {"it": {"driver": model}}) as bench:
        wire = bench.wire("it")

        def state_after(command, seconds):
            wire.send(prefix + command)
            assert wire.ask(f"{prefix}TE") == f"{prefix}TE@"
            bench.clock.sleep(seconds)
            return wire.ask(f"{prefix}TS")[-2:]

        seen = [wire.ask(f"{prefix}TS")[-2:]]
        wire.send(f"{prefix}PA1")
        assert wire.ask(f"{prefix}TE")[-1] == ("F" if start else "H")
        for command in start:
            assert state_after(command, 1) == "28"
        seen += [state_after("OR", 1), state_after("PA50", 0), state_after("", 0.1), state_after("", 9)]
        assert seen == codes


def test_a_newport_stop_straight_after_a_move_waits_out_the_stale_ready():
    with connected("newport-smc100") as (bench, stage):
        stage.set(position=0.0)
        stage.depart(0.1)
        bench.clock.sleep(0.015)
        stage.make_safe()
        assert not bench.report()["moving"]["it"]


def test_pi_leaves_error_10_after_a_stop_and_takes_single_bytes():
    with wired("empty", {"it": {"driver": "pi-c863"}}) as bench:
        wire = bench.wire("it")
        wire.send("MOV 1 5")
        assert wire.ask("ERR?") == "5"
        wire.socket.sendall(b"\x18\x07")
        assert wire.reader.readline() == b"\xb1\n"
        assert [wire.ask("ERR?"), wire.ask("ERR?"), wire.ask("1 FRF? 1")] == ["10", "0", "0 1 1=0"]


def test_apt_frames_are_the_published_ones_and_unasked_frames_are_read_past():
    wire = []
    updates_left_on = {"initial": {"it": ["11 00 00 00 21 01"]}}
    with connected("thorlabs-odl220", updates_left_on, trace=lambda *event: wire.append(event)) as (bench, stage):
        stage.set(position=0.01)
        sent = [data.hex(" ").upper() for mark, data in wire if mark == ">"]
        assert {"10 02 01 01 21 01", "43 04 01 00 21 01", "53 04 06 00 A1 01 01 00 40 0D 03 00"} <= set(sent)
        for step in range(40):
            stage.set(position=0.01 + step * 1e-3)
        heard = [struct.unpack_from("<H", data)[0] for mark, data in wire if mark == "<"]
        assert heard.count(0x0464) == 41  # well past the 50 frames after which it would fall silent
        assert heard.count(0x0491) > 20
        assert really_at(bench) == pytest.approx(0.049)


@needs_pty
@pytest.mark.parametrize(
    ("model", "ends", "changes", "limits"),
    [
        ("newport-esp301", (b"\r", b"\r\n"), {"position": 0.004}, {}),
        ("newport-smc100", (b"\r\n", b"\r\n"), {"position": 0.004}, {}),
        ("newport-dl", (b"\r\n", b"\r\n"), {"position": 0.004}, {}),
        ("pi-c863", (b"\n", b"\n"), {"position": 0.004}, {}),
        ("thorlabs-odl220", (b"", b""), {"position": 0x110D0A13 % 2**22 / 2e7}, {}),  # XOFF, LF and CR as data
        ("srs-sr830", (b"\r", b"\r"), {"frequency": 1370.0}, {}),
        (
            "keithley-2400",
            (b"\r", (b"\r", b"\n")),
            {"mode": "current", "output": True, "current": 1e-3},
            {"current": (0, 0.01)},
        ),
    ],
)
def test_over_a_serial_port(model, ends, changes, limits):
    wire = []
    over_pty = {"transports": {"it": "pty"}}
    with connected(model, over_pty, limits=limits, trace=lambda *event: wire.append(event)) as (_, instrument):
        assert instrument.address.startswith("ASRL/dev/")
        instrument.apply(changes)
        assert {name: instrument.get(name) for name in changes} == pytest.approx(changes)
        assert np.isfinite([each.value for each in instrument.read(list(instrument.readings)).values.values()]).all()
        instrument.make_safe()
    assert all(data.endswith(ends[mark == "<"]) for mark, data in wire)
