import pytest
import pyvisa

from labctl.common.clock import RealClock
from labctl.common.errors import InputError, LabctlError
from labctl.sim_instruments import RemoteBench
from support.wire import wired


def test_pyvisa_and_a_client_that_leaves_mid_reply():
    with wired("vcsel") as bench:
        first = bench.wire("vna")
        first.send("SWE:POIN 60001;:CALC:DATA:STIM?")
        first.reader.read(10)
        first.close()
        with pyvisa.ResourceManager("@py").open_resource(bench.addresses["vna"], read_termination="\n") as vna:
            assert len(vna.query_binary_values("FORM REAL,64;:CALC:DATA:STIM?", "d")) == 60001


def test_a_blocked_client_holds_up_nobody_else():
    with wired("vcsel", clock=RealClock()) as bench:
        blocked, other = bench.wire("vna"), bench.wire("vna")
        blocked.do("BAND 1;:INIT:CONT OFF;:INIT")
        blocked.send("*OPC?")
        assert other.ask("OUTP OFF;:ABOR;:OUTP?") == "0"
        assert blocked.reader.readline() == b"1\n"


def test_late_reply_answers_the_next_query():
    with wired("vcsel", faults=[{"kind": "late_reply", "instrument": "vna", "exchange": 2}]) as bench:
        vna = bench.wire("vna")
        assert vna.ask("SWE:POIN?") == "201"
        vna.send("BAND?")
        vna.socket.settimeout(0.05)
        with pytest.raises(TimeoutError):
            vna.socket.recv(1)
        vna.socket.settimeout(10)
        assert vna.ask("SWE:POIN?") == "10000"


def test_garbage_is_seeded_and_comes_at_its_rate():
    def replies(seed):
        with wired("vcsel", seed=seed, faults=[{"kind": "garbage", "rate": "10 %"}]) as bench:
            source = bench.wire("bias")
            answers = [source.ask("OUTP?") for _ in range(300)]
            assert 15 < bench.report()["faults"]["garbage"] == 300 - answers.count("0") < 45
            return answers

    assert replies(1) == replies(1) != replies(2)


def test_truncated_block_spares_short_replies():
    with wired("vcsel", faults=[{"kind": "truncated_block", "instrument": "vna"}]) as bench:
        vna = bench.wire("vna")
        vna.do("FORM REAL,64")
        vna.send("CALC:DATA:STIM?")
        vna.socket.shutdown(1)
        assert 0 < len(vna.reader.read()) < 201 * 8 + 6


def test_a_lasting_dropped_link_loses_commands():
    with wired("vcsel", faults=[{"kind": "dropped_link", "at": "1 min", "duration": "5 s"}]) as bench:
        assert bench.wire("bias").ask("OUTP?") == "0"
        bench.clock.sleep(61)
        assert bench.wire("bias").ask("OUTP ON") == ""
        bench.clock.sleep(5)
        assert bench.wire("bias").ask("OUTP?") == "0"


def test_power_cycle_and_interlock():
    with wired("vcsel", faults=[{"kind": "power_cycle", "instrument": "bias", "at": "1 h"}]) as bench:
        source = bench.wire("bias")
        source.do("*CLS;:SOUR:FUNC CURR;CURR 4e-3;:OUTP ON")
        bench.clock.sleep(3600)
        assert bench.report()["current"] == 0
        assert source.ask("*ESR?;:SOUR:FUNC?;:OUTP ON") == "128;VOLT"
        bench.inject("open_interlock", duration="2 s")
        assert source.ask("OUTP?;:STAT:MEAS:COND?") == "0;0"
        assert source.error("OUTP ON") == 802
        bench.clock.sleep(2)
        assert source.ask("OUTP ON;:OUTP?;:STAT:MEAS:COND?") == "1;2048"


def test_stall_and_lost_reference_through_the_control_server():
    with wired("photoreceiver") as bench:
        port, stage, lockin = bench.serve_control(), bench.wire("stage"), bench.wire("lockin")
        remote = RemoteBench(port)
        stage.ask("1MO;1PA100;1MD?")
        remote.clock.sleep(1.5)
        remote.inject("stalled_stage")
        assert [stage.ask(query) for query in ("1MD?", "1TP", "TE?", "1MO?")] == ["1", "27.5", "103", "0"]
        lockin.ask("FMOD 0;LIAS?")
        remote.inject("lost_reference", "lockin", duration="10 s")
        remote.clock.sleep(5)
        assert (lockin.ask("LIAS?"), abs(float(lockin.ask("OUTP?1"))) < 1e-9) == ("8", True)
        remote.clock.sleep(10)
        assert [lockin.ask("LIAS?"), lockin.ask("LIAS?")] == ["8", "0"]
        assert float(lockin.ask("OUTP?1")) > 4e-3
        assert remote.report()["faults"] == {"stalled_stage": 1, "lost_reference": 1}
        with pytest.raises(InputError, match="did you mean 'vna'"):
            remote.inject("garbage", "vnaa")
    with pytest.raises(LabctlError, match="sim serve"):
        remote.report()


def test_remote_clock_keeps_the_servers_pace():
    with wired("vcsel", clock=RealClock(50)) as bench:
        remote = RemoteBench(bench.serve_control())
        assert (remote.clock.speed, remote.clock.origin) == (50, bench.clock.origin)
        remote.close()


@pytest.mark.parametrize(
    ("driver", "on"),
    [
        ("keithley-2400", "OUTP ON"),
        ("thorlabs-itc4000", "OUTP ON"),
        ("keysight-e36312a", "OUTP ON,(@2)"),
        ("keysight-e3631a", "OUTP ON"),
        ("keysight-33622a", "OUTP2 ON"),
        ("rs-smb100a", "OUTP ON"),
        ("rs-znb", "OUTP ON"),
    ],
)
def test_a_hand_presses_output_off(driver, on):
    with wired("empty", {"it": {"driver": driver}}) as bench:
        wire = bench.wire("it")
        wire.do(on)
        wire.ask("*ESR?")
        bench.inject("hand", "it", at="5 s")
        assert bench.report()["outputs"]["it"]
        bench.clock.sleep(5)
        assert (bench.report()["outputs"]["it"], int(wire.ask("*ESR?"))) == (False, 64)


def test_another_program_changes_a_setting_and_presses_no_key():
    with wired("empty") as bench:
        wire = bench.wire("lockin")
        wire.ask("*ESR?")
        bench.inject("other_program", "lockin", commands=["PHAS 30"])
        assert (wire.ask("PHAS?"), wire.ask("*ESR?")) == ("30", "0")
        with pytest.raises(InputError, match="cannot happen to lockin"):
            bench.inject("hand", "lockin")
