import numpy as np
import pytest

from labctl.common.errors import InputError
from labctl.sim_instruments.scenes.laser import Laser
from support.wire import wired

ON = ":SOUR:FUNC CURR;:SENS:VOLT:PROT 3;:SENS:FUNC 'VOLT';:OUTP ON;:SOUR:CURR "


def transmission(bench, current):
    bench.wire("bias").do(ON + current)
    vna, paths = bench.wire("vna"), []
    vna.do("FREQ:STAR 1e8;STOP 4e9;:SWE:POIN 40")
    for port in (1, 2):
        bench.operate({"analyser": "vna", "ports": [port, 3]})
        s = vna.sweep()
        assert np.abs(s[:, 0, 1]).max() < 1e-12
        paths.append(s[:, 1, 0])
    return paths


def test_netlist_table():
    with wired("vcsel") as bench:
        s31, s32 = (path[[0, 4, 9, 11, 20, 29, 39]] for path in transmission(bench, "4e-3"))
    differential, rejection = 20 * np.log10(np.abs([(s31 - s32) / np.sqrt(2), (s31 - s32) / (s31 + s32)]))
    assert differential == pytest.approx([-2.45, -2.43, -2.45, -2.47, -2.61, -3.00, -4.57], abs=0.01)
    assert rejection == pytest.approx([50.32, 38.87, 33.00, 31.45, 26.91, 24.42, 24.72], abs=0.01)


def test_bias_moves_the_transmission_and_leaves_no_history():
    with wired("vcsel") as bench:
        first, dark, low, again = (transmission(bench, level)[0] for level in ("4e-3", "4e-4", "1e-3", "4e-3"))
    assert not dark.any()
    assert abs(low[-1] / low[0]) < 0.7 * abs(first[-1] / first[0])  # bandwidth rises with bias
    assert np.array_equal(first, again)


def test_published_rate_equation_figures(monkeypatch):
    laser, frequency = Laser(), np.linspace(1e8, 2e10, 2000)
    assert laser.threshold == pytest.approx(0.472e-3, abs=1e-6)
    assert (laser.power(3e-3) - laser.power(2e-3)) / 1e-3 == pytest.approx(0.718, rel=0.005)
    assert laser.power(3e-3) == pytest.approx(1.825e-3, abs=1e-6)
    # The published frequencies leave out spontaneous emission, which adds 4 % at 1 mA.
    monkeypatch.setattr("labctl.sim_instruments.scenes.laser._SPONTANEOUS", 1e-6)
    for current, relaxation in ((1e-3, 6.4e9), (2e-3, 10.9e9), (3e-3, 14.0e9)):
        quadrature = frequency[np.argmax(laser.response(current, frequency).real < 0)]
        assert quadrature == pytest.approx(relaxation, abs=0.05e9)


def test_spontaneous_emission_and_rollover():
    laser, currents = Laser(1e-3, 9e-3), np.arange(1, 120) * 1e-4
    power = np.array([laser.power(current) for current in currents])
    assert 0 < power[4] < 0.01 * power.max()
    assert currents[power.argmax()] == pytest.approx(9e-3)


def test_source_modes_compliance_and_time():
    with wired("vcsel") as bench:
        source, start = bench.wire("bias"), bench.clock.now()
        assert source.error(":READ?") == 803
        volts, amperes, ohms, _, status = source.numbers(ON + "4 mA;:READ?")
        assert (volts, amperes, ohms, int(status) & 8) == (2, 4e-3, 9.91e37, 0)
        assert bench.clock.now() - start == pytest.approx(0.062, abs=1e-6)
        volts, amperes, *_, status = source.numbers(":SENS:VOLT:PROT 2;:SOUR:CURR 0.05;:READ?")
        assert (volts, amperes, int(status) & 8) == (2, 4e-3, 8)
        assert bench.report()["peak_current"] == pytest.approx(4e-3)
        assert int(source.numbers(":SENS:VOLT:RANG 0.2;:READ?")[4]) & (8 | 1 << 16) == 1 << 16
        assert source.numbers(":SOUR:FUNC VOLT;VOLT 2;:READ?")[1] == 1.05e-4
        assert source.ask(":SENS:CURR:PROT:TRIP?") == "1"
        assert source.numbers(":SENS:CURR:PROT 0.01;:READ?")[1] == 4e-3
        assert source.error(":SOUR:CURR 0;CURR:RANG 1e-3;LEV 2e-3") == -222


def test_source_noise_follows_nplc_and_fills_the_buffer():
    with wired("vcsel", noise="on") as bench:
        source = bench.wire("bias")
        source.do(ON + "4e-3;:FORM:ELEM VOLT;:TRIG:COUN 1000;:TRAC:POIN 1000;FEED:CONT NEXT")
        quick, slow = (
            source.numbers(f":SENS:VOLT:NPLC {nplc};:TRAC:CLE;:INIT;:TRAC:DATA?").std() for nplc in (0.01, 1)
        )
        assert quick / slow == pytest.approx(10, rel=0.1)


def test_a_level_left_over_reaches_the_laser_only_with_the_output():
    with wired("vcsel", initial={"bias": [":SOUR:FUNC CURR", ":SOUR:CURR 0.05"], "vna": ["OUTP OFF"]}) as bench:
        bench.operate({"analyser": "vna", "ports": [1, 3]})
        report = bench.report()
        assert (report["peak_current"], report["moved_while_live"]) == (0, False)
        bench.wire("bias").ask(":MEAS:VOLT?;:SOUR:CURR 0")
        bench.operate({"analyser": "vna", "ports": [2, 3]})
        report = bench.report()
        assert (report["peak_current"], report["moved_while_live"]) == (0.05, True)
        assert report["outputs"] == {"vna": False, "bias": True}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"initial": {"bais": []}}, "did you mean 'bias'"),
        ({"initial": {"bias": [":SOUR:CURR 2"]}}, "out of range"),
        ({"models": {"vna": "ZVB9-2Port"}}, "no variant"),
        ({"terminations": {4: "open"}}, "no port 4"),
        ({"faults": [{"kind": "stalled_stage", "instrument": "vna"}]}, "cannot happen to vna"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(InputError, match=cause), wired("vcsel", **options):
        pass
