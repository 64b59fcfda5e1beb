import numpy as np
import pytest

from labctl.common.clock import VirtualClock
from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.drivers import InstrumentError, LinkError, PowerCycled
from labctl.drivers.sources.keithley_2400 import Keithley2400
from labctl.drivers.wire import Wire
from support.transcripts import Panel
from support.wire import wired

ON = {"current": 4e-3, "output": True, "compliance": "3 V", "mode": "current"}


def connect(limits=(0, 7e-3), clock=None, mode="CURR", on="0", current="0", voltage="0"):
    panel = Panel(
        {
            "*IDN": "KEITHLEY INSTRUMENTS INC.,MODEL 2400,1234567,C30",
            "*ESR": "160",
            ":SOUR:FUNC": mode,
            ":OUTP": on,
            ":SOUR:CURR": current,
            ":SOUR:VOLT": voltage,
            ":SENS:VOLT:PROT": "21",
            **dict.fromkeys((":SYST:RSEN", ":SENS:AVER", ":CALC1:STAT", ":CALC2:NULL:STAT", ":TRIG:DEL"), "0"),
            **dict.fromkeys((":SYST:MEP:STAT", ":SYST:AZER", ":SOUR:DEL:AUTO"), "1"),
            **dict.fromkeys((":TRIG:SOUR", ":ARM:SOUR"), "IMM"),
            ":ROUT:TERM": "FRON",
            ":SOUR:VOLT:PROT": "210",
            ":OUTP:SMOD": "NORM",
            ":SYST:GUAR": "CABL",
            ":SYST:LFR": "50",
            ":READ": "+1.9E+00,+4.0E-03,+3.891600E+04",
        }
    )
    limits = {"current": limits, "compliance": ("0 V", "3 V")}
    bias = Keithley2400("x", limits=limits, ramp={"current": "5 mA/s"}, clock=clock or VirtualClock(0), transport=panel)
    bias.wire = Wire()
    bias.connect()
    assert not panel.writes
    return bias, panel


def levels(panel, header=":SOUR:CURR"):
    return np.array(panel.written(header), float)


def test_comes_on_in_order_and_never_at_a_leftover_level():
    bias, panel = connect(current="0.05")
    bias.apply(ON)
    order = [(":SOUR:FUNC", "CURR"), (":SENS:VOLT:PROT", "3.0"), (":SOUR:CURR", "0.0"), (":OUTP", "1")]
    assert [write for write in panel.writes if write[0] in dict(order)][:4] == order
    assert levels(panel).max() == 4e-3
    assert np.diff(levels(panel)).max() < 1.01e-4
    assert bias.clock.now() == pytest.approx(0.8) == bias.time_to_apply({}, {**ON, "compliance": 3.0})


@pytest.mark.parametrize(("changes", "end"), [(ON, 4e-3), ({"mode": "current", "output": True}, 0.0)])
def test_found_live_beyond_limits_is_ramped_down_without_a_break(changes, end):
    bias, panel = connect(on="1", current="0.01")
    bias.apply(changes)
    steps = np.diff([0.01, *levels(panel)])
    assert (steps < 0).all()
    assert steps.min() > -1.01e-4
    assert (levels(panel)[-1], panel.written(":OUTP"), panel.values[":SENS:VOLT:PROT"]) == (end, [], "3.0")


def test_found_live_in_the_other_mode_goes_down_and_off_first():
    bias, panel = connect(mode="VOLT", on="1", voltage="2", current="0.05")
    bias.apply(ON)
    marks = [(":SOUR:VOLT", "0.0"), (":OUTP", "0"), (":SOUR:FUNC", "CURR"), (":SOUR:CURR", "0.0"), (":OUTP", "1")]
    assert [write for write in panel.writes if write in marks] == marks
    assert np.diff([2, *levels(panel, ":SOUR:VOLT")]).min() > -0.05


def test_ramp_starts_from_the_read_back_level_and_keeps_all_digits():
    bias, panel = connect()
    bias.apply(ON)
    panel.values[":SOUR:CURR"], panel.writes = "0.001", []
    bias.set(current=0.0041234567891234)
    assert levels(panel)[0] < 1.11e-3
    assert panel.values[":SOUR:CURR"] == "0.0041234567891234"


def test_compliance_changes_while_on_and_a_point_costs_three_round_trips():
    bias, panel = connect()
    bias.apply(ON)
    panel.writes = []
    bias.set(compliance=2.5)
    assert [write for write in panel.writes if ":RANG" not in write[0]] == [(":SENS:VOLT:PROT", "2.5")]
    panel.sent = []
    bias.set(current="4.05 mA")
    assert bias.read(["voltage"]) == ({"voltage": (1.9, "V", ())}, Flag.NONE)
    assert len(panel.sent) == 3


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"mode": "voltage"}, "no voltage limits"),
        ({**ON, "voltage": 1.0}, "no voltage limits"),
        ({**ON, "current": "8 mA"}, "outside the bench's limits"),
        ({**ON, "current": "4 mV"}, "expected a current"),
        ({**ON, "current": float("nan")}, "finite"),
        ({**ON, "compliance": "3 mA"}, "must be a voltage"),
        ({**ON, "compliance": 4}, "outside the bench's limits"),
        ({"output": "on"}, "set `mode`"),
        ({"curent": 0}, "did you mean 'current'"),
    ],
)
def test_refusals_send_nothing(changes, cause):
    bias, panel = connect()
    with pytest.raises(InputError, match=cause):
        bias.apply(changes)
    assert not panel.writes


def test_level_of_the_other_mode_is_refused_but_a_change_of_mode_drops_it():
    bias = Keithley2400("x", limits={"current": (0, 1e-2), "voltage": (0, 2)})
    state = {"mode": "current", "current": 1e-3}
    with pytest.raises(InputError, match="current mode"):
        bias.check_state(bias.merge(state, {"voltage": 1.0}))
    assert bias.merge(state, {"mode": "voltage"}) == {"mode": "voltage"}


def test_limits_that_exclude_zero_still_allow_coming_on_and_going_off():
    bias, panel = connect(limits=(2e-3, 7e-3))
    with pytest.raises(InputError):
        bias.check("current", 0.0)
    with pytest.raises(InputError, match="at zero"):
        bias.check_readable({"mode": "current", "output": True}, ["voltage"])
    bias.apply(ON)
    bias.apply(bias.safe_state)
    assert (levels(panel)[-1], panel.values[":OUTP"]) == (0, "0")


@pytest.mark.parametrize(
    ("reply", "flag"),
    [("3,1e-3,8", Flag.COMPLIANCE), ("3,1e-3,+6.5536E+04", Flag.COMPLIANCE), ("9.9E37,1e-3,0", Flag.OVERLOAD)],
)
def test_flags(reply, flag):
    bias, panel = connect()
    bias.apply(ON)
    panel.values[":READ"] = reply
    assert bias.read(["voltage"]).flags == flag


def test_make_safe_needs_no_knowledge_and_no_connection():
    bias, panel = connect(on="1", current="0.006")
    bias.close()
    bias.make_safe()
    assert panel.writes[-2:] == [(":SOUR:CURR", "0.0"), (":OUTP", "0")]
    assert bias.clock.now() == pytest.approx(1.2)


def test_make_safe_switches_off_even_if_the_ramp_fails():
    bias, panel = connect(on="1", current="0.006")
    panel.on[":SOUR:CURR"] = lambda value: panel.values.update({"*ESR": "16"})
    with pytest.raises(InstrumentError):
        bias.make_safe()
    assert panel.values[":OUTP"] == "0"


def test_make_safe_reads_back():
    bias, panel = connect(on="1")
    panel.on[":OUTP"] = lambda value: panel.values.update({":OUTP": "1"})
    with pytest.raises(InstrumentError, match="output is on"):
        bias.make_safe()


def test_no_reading_after_a_restart_until_the_settings_are_back():
    bias, panel = connect()
    bias.apply(ON)
    panel.values["*ESR"] = "128"
    with pytest.raises(PowerCycled):
        bias.read(["voltage"])
    bias.connect()
    with pytest.raises(LinkError, match="again"):
        bias.read(["voltage"])
    bias.apply(ON)
    assert not bias.read(["voltage"]).flags


def refuse(panel, header, events, entry):
    errors = []
    panel.values["SYST:ERR"] = lambda: errors.pop() if errors else '0,"No error"'
    panel.on[header] = lambda _: (panel.values.update({"*ESR": events}), errors.append(entry))


def test_a_sweep_mode_may_be_unknown_but_not_stuck():
    bias, panel = connect()
    refuse(panel, ":SOUR:CURR:MODE", "16", '-221,"Settings conflict"')
    with pytest.raises(InstrumentError, match="-221"):
        bias.apply(ON)
    assert not panel.written(":OUTP")
    refuse(panel, ":SOUR:CURR:MODE", "32", '-113,"Undefined header"')
    bias.apply(ON)
    assert bias.warnings == ["Keithley2400: it does not know :SOUR:CURR:MODE FIX; going on without"]


def test_an_unknown_compliance_command_is_fatal():
    bias, panel = connect()
    refuse(panel, ":SENS:VOLT:PROT", "32", '-113,"Undefined header"')
    with pytest.raises(InstrumentError, match="-113"):
        bias.apply(ON)
    assert not panel.written(":OUTP")


def test_a_compliance_far_below_the_measuring_range():
    with wired("empty") as bench:
        with Keithley2400(bench.addresses["bias"], limits={"voltage": (0, 1)}, clock=bench.clock) as bias:
            bias.set(mode="voltage", compliance="20 nA", voltage=1, output=True)
            sample = bias.read(["current"])
        assert (sample.values["current"].value, sample.flags) == (pytest.approx(20e-9), Flag.COMPLIANCE)


def test_a_sweep_between_the_steps_of_the_source_does_not_warn_at_every_point():
    bias, panel = connect()
    bias.apply(ON)
    panel.on[":SOUR:CURR"] = lambda to: panel.values.update({":SOUR:CURR": f"{round(float(to) / 5e-7) * 5e-7:+.6E}"})
    for level in np.linspace(4e-3, 5e-3, 98):
        bias.set(current=level)
    assert 1 <= len(bias.warnings) <= 3
    panel.on[":SOUR:CURR"] = lambda to: panel.values.update({":SOUR:CURR": "5e-3"})
    bias.set(current=5.05e-3)
    assert "is 5 mA, not the 5.05 mA" in bias.warnings[-1]


def test_error_text_may_hold_a_line_feed():
    bias, panel = connect()
    errors = ['0,"No error"', '-222,"Out of\nrange"']
    panel.values.update({"*ESR": "16", "SYST:ERR": errors.pop})
    with pytest.raises(InstrumentError, match=r"^Keithley2400: Out of range \(-222\)"):
        bias.apply(ON)
