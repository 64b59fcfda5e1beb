import numpy as np
import pytest
import skrf
from skrf.media import DefinedGammaZ0, DistributedCircuit

from labctl.common.errors import InputError
from labctl.drivers import DRIVERS
from support.wire import wired

GRID = skrf.Frequency(1, 7, 4, "GHz")
FIXTURES = {1: {"delay": "30 ps", "loss": "0.5 dB", "impedance": "60 ohm"}, 2: {"delay": "45 ps"}}


def seen(bench, standard=None, **request):
    bench.operate({"analyser": "vna", **({"standard": standard} if standard else {}), **request})
    return bench.scene.network("vna", GRID.f, 2)


def fixture(delay, loss=0, impedance=50):
    gamma = loss / 8.685889638 * np.sqrt(GRID.f / 1e9) + 2j * np.pi * GRID.f * delay
    return DefinedGammaZ0(GRID, z0_port=50, z0=impedance, gamma=gamma).line(1, "m")


def test_own_standards_against_scikit_rf():
    skin = 300 * np.sqrt(GRID.f / 1e9)
    inductance = 6 / 299792458**2 / 120e-12 + skin / GRID.w
    medium = DistributedCircuit(GRID, z0_port=50, C=120e-12, L=inductance, R=skin, G=0)
    line = medium.line(4e-3, "m")
    with wired("vcsel", line={"permittivity": 6, "capacitance": "120 pF/m", "resistance": "300 ohm/m"}) as bench:
        assert seen(bench, {"kind": "line", "length": 4e-3}, on=[1, 2]) == pytest.approx(line.s)
        assert seen(bench, {"kind": "thru"}, on=[1, 2])[0] == pytest.approx(1 - np.eye(2))
        assert seen(bench, {"kind": "match"}, on=[2])[0] == pytest.approx(np.diag([1, 0]))
        shorted = (line ** DefinedGammaZ0(GRID).short()).s
        assert seen(bench, {"kind": "short", "offset": 4e-3}, on=[1, 2]) == pytest.approx(shorted * np.eye(2))
        assert seen(bench) == pytest.approx(bench.scene.device(GRID.f)[:, :2, :2])


def test_a_given_standard_at_either_plane():
    s = np.tile([[0.1, 0.2j], [0.7, -0.3]], (4, 1, 1))
    given = {"frequency": [0, 8e9], "re": s[:2].real.tolist(), "im": s[:2].imag.tolist()}
    left, right = fixture(30e-12, 0.5, 60), fixture(45e-12)
    with wired("vcsel", fixtures=FIXTURES) as bench:
        assert seen(bench, given, on=[2, 1]) == pytest.approx(s[:, ::-1, ::-1])
        embedded = left ** skrf.Network(frequency=GRID, s=s) ** right
        assert seen(bench, given, on=[1, 2], plane="probe") == pytest.approx(embedded.s)
        device = skrf.Network(frequency=GRID, s=bench.scene.device(GRID.f)[:, ::-1, ::-1][:, ::2, ::2])
        assert seen(bench, ports=[3, 1]) == pytest.approx((device ** left.flipped()).s)
        for wrong in ({"on": [1]}, {"on": [1, 1]}, {"on": [1, 2], "plane": "wafer"}):
            with pytest.raises(InputError, match="standard"):
                seen(bench, given, **wrong)


def test_connections_repeat_as_well_as_stated():
    with wired("vcsel", noise="on", repeatability=0.01) as bench:
        reflections = [seen(bench, {"kind": "match"}, on=[1])[-1, 0, 0] for _ in range(300)]
    assert np.std(reflections) == pytest.approx(0.01 * 7 / 17, rel=0.12)


def test_raw_and_switch_terms_calibrate_the_analyser():
    with wired("vcsel") as bench, DRIVERS["rs-zvb"](bench.addresses["vna"], clock=bench.clock) as vna:
        vna.set(start=1e9, stop=7e9, points=4, power=-10)

        def read(name):
            return skrf.Network(frequency=GRID, s=vna.read([name]).values[name].value)

        ideals, measured = [], []
        for kind in ("open", "short", "match", "thru"):
            ideals.append(skrf.Network(frequency=GRID, s=seen(bench, {"kind": kind}, on=[1, 2])))
            measured.append(read("raw"))
        terms = read("switch_terms")
        truth = seen(bench)
        calibration = skrf.calibration.EightTerm(measured, ideals, switch_terms=(terms.s21, terms.s12))
        assert calibration.apply_cal(read("raw")).s == pytest.approx(truth, abs=1e-12)
        assert read("s").s == pytest.approx(truth)
