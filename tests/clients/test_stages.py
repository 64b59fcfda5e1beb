"""Clients that others wrote, unmodified, against the simulated stages."""

import socket
import sys
from contextlib import closing

import pytest

from support.wire import wired

BAY, RACK, HOST = 0x21, 0x11, 0x01


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no ptys")
def test_pymeasure_esp300():
    newport = pytest.importorskip("pymeasure.instruments.newport")
    with wired("empty", {"stage": {"driver": "newport-esp301"}}, transports={"stage": "pty"}) as bench:
        ends = {"read_termination": "\r\n", "write_termination": "\r"}
        esp = newport.ESP300(bench.addresses["stage"], visa_library="@py", **ends)
        with closing(esp.adapter):
            esp.x.enable()
            assert esp.x.enabled
            assert esp.x.units == "millimeter"
            esp.x.position = 12.5
            assert not esp.x.motion_done
            bench.clock.sleep(5)
            esp.x.wait_for_stop()
            assert esp.x.position == 12.5
            assert bench.report()["positions"]["stage"] == pytest.approx(0.0125)
            assert esp.errors == []
            esp.x.position = 900
            assert [(error.axis, error.message) for error in esp.errors] == [("1", "POSITIVE SOFTWARE LIMIT DETECTED")]


@pytest.fixture
def apt():
    return pytest.importorskip("thorlabs_apt_protocol")


@pytest.fixture
def odl(apt):
    """Sends frames, lets time pass, and returns all that is said up to a last request's reply."""
    with wired("empty", {"stage": {"driver": "thorlabs-odl220"}}) as bench:
        port = int(bench.addresses["stage"].split("::")[2])
        with socket.create_connection(("127.0.0.1", port), timeout=10) as line, line.makefile("rb") as reader:
            line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            unpacker = apt.Unpacker(reader, on_error="raise")

            def exchange(*frames):
                line.sendall(b"".join(frames) + apt.mot_req_genmoveparams(BAY, HOST, 1))
                return list(iter(lambda: (m := next(unpacker)).msg != "mot_get_genmoveparams" and m, False))

            def talk(*frames):
                said = exchange(*frames)
                bench.clock.sleep(5)
                return said + exchange()

            talk.bench = bench
            yield talk


def test_thorlabs_apt_protocol(apt, odl):
    [info] = odl(apt.hw_no_flash_programming(RACK, HOST), apt.hw_req_info(RACK, HOST))
    assert (info.model_number.rstrip(b"\0"), info.nchs, str(info.serial_number)[:2]) == (b"BBD201", 1, "73")
    [state] = odl(apt.mod_set_chanenablestate(BAY, HOST, 1, 1), apt.mod_req_chanenablestate(BAY, HOST, 1))
    assert state.enabled
    assert [message.msg for message in odl(apt.mot_move_home(BAY, HOST, 1))] == ["mot_move_homed"]
    [profile] = odl(apt.mot_set_velparams(BAY, HOST, 1, 0, 13744, 6710886), apt.mot_req_velparams(BAY, HOST, 1))
    assert (profile.acceleration, profile.max_velocity) == (13744, 6710886)  # 1000 mm/s² and 50 mm/s
    moving, done = odl(apt.mot_move_absolute(BAY, HOST, 1, 200000), apt.mot_req_dcstatusupdate(BAY, HOST, 1))
    assert moving.moving_forward or moving.moving_reverse
    assert (done.msg, done.position, done.homed, done.channel_enabled) == ("mot_move_completed", 200000, True, True)
    odl(apt.mot_move_relative(BAY, HOST, 1, -50000))
    assert odl.bench.report()["positions"]["stage"] == pytest.approx(0.0075)


def test_move_done_frames_dry_up_without_the_keep_alive(apt, odl):
    odl(apt.mod_set_chanenablestate(BAY, HOST, 1, 1))
    step = apt.mot_move_relative(BAY, HOST, 1, 100)
    assert sum(len(odl(step)) for _ in range(55)) == 50
    assert len(odl(apt.mot_ack_dcstatusupdate(BAY, HOST), step)) == 1
