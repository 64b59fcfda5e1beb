import pytest
import scipy

from labctl.common.clock import VirtualClock
from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.drivers import InstrumentError, PowerCycled
from labctl.drivers.lockins.base import SETTLING
from labctl.drivers.lockins.srs_sr830 import SrsSr830
from support.transcripts import Panel

WAIT = 13.07 * 0.01


class Amplifier(Panel):
    def __init__(self):
        super().__init__({"*IDN": "Stanford_Research_Systems,SR830,s/n1,ver1.07", "ISRC": "0", "SENS": "26"})
        self.values |= {"ILIN": "0", "SYNC": "0", "OEXP": "0.00,0", "AUXV": "0"}
        self.signal, self.latched, self.lasting = 0.2, [], 0
        self.values["SNAP"] = lambda: f"{min(self.signal, 1.09 * self.scale)},0"
        self.values["LIAS"] = lambda: str(
            (self.latched.pop(0) if self.latched else 0) | self.lasting | 4 * (self.signal > self.scale)
        )

    @property
    def scale(self):
        decade, step = divmod(int(self.values["SENS"]), 3)
        return (2e-9, 5e-9, 1e-8)[step] * 10**decade


def connect(sensitivity="auto"):
    panel = Amplifier()
    lockin = SrsSr830("x", clock=VirtualClock(0), transport=panel)
    lockin.connect()
    lockin.set(time_constant="10 ms", slope="24 dB/oct", sensitivity=sensitivity)
    return lockin, panel


@pytest.mark.parametrize("poles", [1, 2, 3, 4])
def test_settling_reaches_a_thousandth(poles):
    assert 0.99e-3 < scipy.special.gammaincc(poles, SETTLING[6 * poles]) <= 1e-3


def test_tables_and_a_time_constant_that_the_instrument_raised():
    lockin, panel = connect("500 uV")
    assert [panel.values[header] for header in ("OFLT", "OFSL", "SENS")] == ["6", "3", "16"]
    panel.values["OFLT"] = "7"
    lockin.read(["x"])
    assert lockin.clock.now() == pytest.approx(3 * WAIT)
    assert "30 ms" in lockin.warnings[0]
    with pytest.raises(InputError, match="did you mean 10 ms"):
        lockin.set(time_constant="12 ms")


@pytest.mark.parametrize(
    ("latched", "lasting", "flags", "waits"),
    [([15], 0, Flag.NONE, 1), ([0, 8], 0, Flag.NONE, 2), ([], 8, Flag.UNLOCKED, 1), ([], 1, Flag.OVERLOAD, 1)],
)
def test_status_counts_only_from_the_start_of_the_wait(latched, lasting, flags, waits):
    lockin, panel = connect("1 V")
    panel.latched, panel.lasting = latched, lasting
    assert lockin.read(["r"]).flags == flags
    assert lockin.clock.now() == pytest.approx(waits * WAIT)


def test_ranges_both_ways_and_flags_what_no_range_holds():
    lockin, panel = connect()
    for panel.signal in (3e-7, 0.4, 2e-5, 1e-3):
        assert lockin.read(["x"]) == ({"x": (panel.signal, "V", ())}, Flag.NONE)
        assert 1e-3 < panel.signal / panel.scale < 1
    panel.signal = 2.0
    assert lockin.read(["x"]).flags == Flag.OVERLOAD


def test_following_a_gradual_signal_costs_no_time():
    lockin, panel = connect()
    signals = [0.2 * 0.75 ** (30 - abs(step)) for step in range(-30, 31)]
    scales = []
    for panel.signal in signals:
        assert not lockin.read(["x"]).flags
        scales.append(panel.scale)
    assert min(scales) <= 10e-3
    assert lockin.clock.now() == pytest.approx(len(signals) * WAIT)


def test_current_input_and_restart_give_no_reading():
    lockin, panel = connect()
    panel.values["ISRC"] = "2"
    with pytest.raises(InstrumentError, match="amperes"):
        lockin.read(["x"])
    panel.values.update({"ISRC": "0", "*ESR": "128"})
    with pytest.raises(PowerCycled):
        lockin.read(["x"])


def test_sine_output_is_turned_down_only_if_it_is_ours():
    lockin, panel = connect()
    lockin.make_safe()
    lockin.set(amplitude=1)
    lockin.make_safe()
    assert panel.written("SLVL") == ["1.0", "0.004"]
