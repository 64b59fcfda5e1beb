"""Other people's clients, unmodified, against the analyser simulators."""

import numpy as np
import pytest

from labctl.common.clock import RealClock
from labctl.drivers import DRIVERS
from support.analysers import FREQUENCY, MODELS, simulated, truth


def checked_with(client):
    return pytest.mark.parametrize("model", [model for model in MODELS if client in DRIVERS[model].checked_with])


@checked_with("scikit-rf ZVA")
def test_scikit_rf(tmp_path, model):
    import skrf

    client = pytest.importorskip("skrf.vi.vna.rohde_schwarz")
    with simulated(tmp_path, model, 4, transports={"vna": "vxi11"}) as bench:
        vna = client.ZVA(bench.addresses["vna"], backend="@py")
        vna.ch1.frequency = skrf.Frequency(1, 3, 5, "GHz")
        network = vna.ch1.get_snp_network((1, 2, 3, 4))
        vna._resource.close()
        assert not bench.simulators["vna"].errors
    assert network.f == pytest.approx(FREQUENCY)
    assert network.s == pytest.approx(truth())


@checked_with("RsInstrument")
def test_rs_instrument(tmp_path, model):
    client = pytest.importorskip("RsInstrument")
    with simulated(tmp_path, model) as bench:
        vna = client.RsInstrument(bench.addresses["vna"], id_query=True, reset=True, options="SelectVisa='socketio'")
        vna.write("SENS1:FREQ:STAR 1 GHz;STOP 3 GHz;:SENS1:SWE:POIN 5;:INIT1:CONT OFF")
        vna.write_with_opc("INIT1")
        vna.bin_float_numbers_format = client.BinFloatFormat.Double_8bytes
        numbers = vna.query_bin_or_ascii_float_list("FORM REAL,64;:CALC1:DATA? SDAT")
        with pytest.raises(client.StatusException, match="-222"):
            vna.write("SENS1:FREQ:STOP 100 GHz")
        vna.close()
    assert np.array(numbers).view(complex) == pytest.approx(truth()[:, 1, 0])


@checked_with("QCoDeS PNA")
def test_qcodes(tmp_path, model):
    client = pytest.importorskip("qcodes.instrument_drivers.Keysight")
    with simulated(tmp_path, model, models={"vna": "N5222B-2Port"}, clock=RealClock(1000)) as bench:
        vna = client.KeysightN5222B("pna", bench.addresses["vna"], visalib="@py")
        try:
            for name, value in {
                "start": 1e9,
                "stop": 3e9,
                "points": 5,
                "averages": 2,
                "averages_enabled": True,
            }.items():
                vna.parameters[name](value)
            for name, expected in {"S21": truth()[:, 1, 0], "S12": truth()[:, 0, 1]}.items():
                vna.trace(name)
                assert vna.polar() == pytest.approx(expected, rel=1e-6)
                assert vna.magnitude() == pytest.approx(20 * np.log10(abs(expected)), rel=1e-6)
        finally:
            vna.close()
        assert not bench.simulators["vna"].errors
