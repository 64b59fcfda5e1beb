import numpy as np
import pytest
import xarray as xr

from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.datasets import network
from support import operate
from support.circuits import capacitor, parallel, resistor, shipped, solved, two_port, with_noise

F = np.linspace(10e6, 5e9, 500)
JW = 2j * np.pi * F


def component(data, **options):
    return operate("component", {"part": data}, input="part", **options)[0]


@pytest.mark.parametrize(("resistance", "published", "computed"), [(500.0, 0.6, 0.62), (1000.0, 0.4, 0.36)])
def test_the_published_resistors_at_5_ghz(resistance, published, computed):
    result = component(solved(shipped("resistor"), F, R=resistance))
    np.testing.assert_allclose(result.z, resistor(F, resistance), rtol=1e-9)
    assert abs(result.z.values[-1]) / resistance == pytest.approx(computed, abs=0.005)
    assert round(abs(result.z.values[-1]) / resistance, 1) == published
    assert np.isnan(result.self_resonance)


def test_the_published_capacitor():
    result = component(solved(shipped("capacitor"), F))
    np.testing.assert_allclose(result.z, capacitor(F), rtol=1e-8)
    assert float(result.self_resonance) == pytest.approx(490e6, rel=0.01)
    assert float(result.capacitance[0]) == pytest.approx(99.16e-12, rel=1e-3, abs=0)


@pytest.mark.parametrize(("resistance", "capacitance"), [(2095, 0.13e-12), (525, 0.48e-12)])
def test_the_published_probe_inputs(resistance, capacitance):
    z = parallel(resistance, 1 / (JW * capacitance))
    result = component(network(((z - 50) / (z + 50))[:, None, None], F), method="reflection")
    np.testing.assert_allclose(1 / result.z, 1 / resistance + JW * capacitance)
    np.testing.assert_allclose(result.q, JW.imag * resistance * capacitance)


def test_the_three_methods_with_pads():
    z, pad = 2 + JW * 10e-9, JW * 0.05e-12
    data = {"series": two_port(F, z, pad, 2 * pad), "shunt": two_port(F[::2], y1=1 / z[::2] + pad[::2])}
    series = component(data["series"])
    np.testing.assert_allclose([series.y1, series.y2, series.y3], [pad, 2 * pad, 1 / z], rtol=1e-6)
    np.testing.assert_allclose(component(data["shunt"], method="shunt").z, parallel(z, 1 / pad)[::2])
    combined, _ = operate("component", data, input="shunt", method="combined", series="series")
    np.testing.assert_allclose(combined.esr, 2)
    np.testing.assert_allclose(combined.inductance, 10e-9)
    np.testing.assert_allclose(combined.q, JW.imag[::2] * 5e-9)


def test_against_bias_with_noise_and_a_flagged_stretch():
    values = np.array([100e-12, 60e-12, 30e-12])
    parts = [two_port(F, 0.3 + JW * 1e-9 + 1 / (JW * c)) for c in values]
    data = with_noise(xr.concat(parts, "bias"), 1e-3, np.random.default_rng(0))
    data["s"][:, 5:12] = data["s"][:, 5:12].conj()
    result = component(data.assign(flags=("frequency", np.isin(F, F[5:12]) * np.uint16(Flag.OVERLOAD))))
    np.testing.assert_allclose(result.self_resonance, 1 / (2 * np.pi * np.sqrt(1e-9 * values)), rtol=0.02)
    assert result["flags"][5] == Flag.OVERLOAD


def test_a_parallel_resonance_and_none_from_noise():
    coil = parallel(1 + JW * 100e-9, 1 / (JW * 0.1e-12))
    assert float(component(two_port(F, coil)).self_resonance) == pytest.approx(1.5915e9, rel=1e-3)
    assert np.isnan(component(with_noise(two_port(F, 50 + 0 * F), 1e-2, np.random.default_rng(0))).self_resonance)


def test_the_wrong_method_is_refused_or_flagged():
    with pytest.raises(InputError, match="use method: reflection"):
        component(network(np.zeros((500, 1, 1)), F))
    with pytest.raises(ValueError, match="go together"):
        component(two_port(F, 50 + 0 * F), method="combined")
    for data, method in ((two_port(F, y1=1 / capacitor(F)), "series"), (two_port(F, capacitor(F)), "shunt")):
        result, warnings = operate("component", {"part": data}, input="part", method=method)
        assert (result["flags"] == Flag.UNTRUSTED).all()
        assert "mounted" in warnings[0]
