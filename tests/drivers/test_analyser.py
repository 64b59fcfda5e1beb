import numpy as np
import pytest

from labctl.common.clock import VirtualClock
from labctl.common.flags import Flag
from labctl.drivers import InstrumentError, PowerCycled
from labctl.drivers.analysers.rs_zvb import RsZvb
from support.transcripts import Panel, block

TRACES = np.array([11, 11 + 1j, 12, 12 + 1j, 21, 21 + 1j, 22, 22 + 1j], "<c16")


class EarlyZvb(Panel):
    """Refuses every query but those that it is given."""

    def _run(self, command):
        header, asked, _ = command.removeprefix(":").partition("?")
        if asked and header not in self.values:
            self.values["*ESR"] = "32"
            return None
        return super()._run(command.removeprefix(":"))


@pytest.fixture
def panel():
    panel = EarlyZvb(
        {
            "*IDN": "Rohde&Schwarz,ZVB8-2Port,1145101008100001,3.60",
            "*ESE": "0",
            "SOUR1:POW": "0",
            "SENS1:FREQ:STAR": "1e9",
            "OUTP": "0",
            "SENS1:FREQ:STOP": "2e9",
            "SENS1:SWE:POIN": "2",
            "SENS1:SWE:TIME": "10",
            "SENS1:SWE:TYPE": "LIN",
            "CALC1:PAR:CAT": "'TRC1,S21'",
            "SENS1:CORR:STAT": "0",
            "CALC1:DATA:STIM": block(np.array([1e9 + 0.5, 2e9], "<f8").tobytes()),
            "CALC1:DATA:SGR": block(TRACES.tobytes()),
        }
    )
    panel.on["*OPC"] = lambda _: panel.values.update({"*ESR": "1"})
    return panel


@pytest.fixture
def vna(panel):
    vna = RsZvb("x", limits={"power": (-40, -7)}, clock=VirtualClock(0), transport=panel)
    vna.connect()
    return vna


def test_rf_never_comes_on_at_a_leftover_power(vna, panel):
    with pytest.raises(InstrumentError, match="outside the bench's limits"):
        vna.read(["s"])
    assert "1" not in panel.written("OUTP")
    vna.set(output=True, power="-15 dBm")
    assert panel.writes[-2:] == [("SOUR1:POW", "-15.0"), ("OUTP", "1")]


def test_rf_stays_off_only_if_set_off(vna, panel):
    vna.set(power=-15)
    vna.make_safe()
    vna.read(["s"])
    assert panel.values["OUTP"] == "1"
    vna.set(output=False)
    vna.read(["s"])
    assert panel.values["OUTP"] == "0"


def test_stop_moves_first_when_start_would_pass_it(vna, panel):
    vna.set(start=3e9, stop=4e9)
    assert [header for header, _ in panel.writes[-2:]] == ["SENS1:FREQ:STOP", "SENS1:FREQ:STAR"]


def test_rounding_warns_and_lost_correction_fails(vna, panel):
    panel.on["SENS1:BAND"] = lambda _: panel.values.update({"SENS1:BAND": "2000"})
    vna.set(power=-15, if_bandwidth=1234, correction=True)
    assert vna.warnings[0].startswith("RsZvb: it does not tell its port 1 power offset, port 2 power offset")
    assert vna.warnings[1:] == ["RsZvb: if_bandwidth is 2 kHz, not the 1.234 kHz asked for"]
    panel.values["SENS1:CORR:STAT"] = "0"
    with pytest.raises(InstrumentError, match="correction is off"):
        vna.read(["s"])


def test_deadline_follows_sweep_time_ports_and_averages(vna, panel):
    panel.on.clear()
    vna.set(power=-15, averages=3)
    with pytest.raises(InstrumentError, match="did not end within 125 s"):
        vna.read(["s"])


def test_a_sweep_time_that_covers_both_ports_is_waited_once(vna, panel):
    panel.on.clear()
    panel.answer = lambda line: "1" if (line, vna.clock.now()) == ("*ESR?", 10) else Panel.answer(panel, line)
    vna.set(power=-15)
    vna.read(["s"])
    assert vna.clock.now() == 10


def test_the_end_of_an_interrupted_sweep_does_not_end_the_next(vna, panel):
    panel.on = {"INIT1:IMM": lambda _: panel.values.update({"*ESR": "1"})}
    vna.set(power=-15)
    with pytest.raises(InstrumentError, match="did not end"):
        vna.read(["s"])


def test_firmware_without_groups_is_read_trace_by_trace(vna, panel):
    panel.on["CALC1:PAR:DEF:SGR"] = lambda _: panel.values.update({"*ESR": "32"})
    panel.values["CALC1:DATA"] = lambda: block(np.full(2, int(panel.values["CALC1:PAR:SEL"][-3:-1]), "<c16").tobytes())
    vna.set(power=-15)
    assert vna.read(["s"]).values["s"].value[0].tolist() == [[11, 12], [21, 22]]
    assert all("?" in part for line in panel.sent if ";" in line for part in line.split(";"))  # settings go alone


def test_overflow_is_not_a_number(vna, panel):
    panel.values["CALC1:DATA:SGR"] = block(np.where(TRACES == 21, 9.91e37, TRACES).tobytes())
    vna.set(power=-15)
    sample = vna.read(["s"])
    assert (sample.flags, np.isnan(sample.values["s"].value).sum()) == (Flag.OVERLOAD, 1)


def test_making_safe_does_not_hide_a_restart(vna, panel):
    vna.set(power=-15)
    panel.values["*ESR"] = "128"
    vna.make_safe()
    with pytest.raises(PowerCycled):
        vna.read(["s"])
