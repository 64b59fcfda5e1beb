"""PyMeasure's and QCoDeS's drivers, unmodified, heat the mount of our simulated Lake Shore 336."""

import pytest

from support.wire import wired

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
HEATER = {"it": {"driver": "lakeshore-336"}}


def test_pymeasure():
    lakeshore = pytest.importorskip("pymeasure.instruments.lakeshore")
    with wired("empty", HEATER) as bench:
        client = lakeshore.LakeShore3xx(bench.addresses["it"], visa_library="@py", write_termination="\n")
        try:
            client.output_1.setpoint, client.output_1.range = 323.15, "medium"
            assert (client.output_1.setpoint, client.output_1.range) == (323.15, "medium")
            bench.clock.sleep(200)
            assert (client.input_A.kelvin, client.input_A.celsius) == pytest.approx((323.15, 50))
            assert bench.report()["temperatures"]["it"] == pytest.approx(50)
            assert client.ask("*ESR?") == "128"
        finally:
            client.adapter.close()


def test_qcodes():
    lakeshore = pytest.importorskip("qcodes.instrument_drivers.Lakeshore")
    with wired("empty", HEATER) as bench:
        client = lakeshore.LakeshoreModel336("heater", bench.addresses["it"], visalib="@py", device_clear=False)
        try:
            loop = client.output_1
            assert (loop.mode(), loop.input_channel(), client.A.units()) == ("closed_loop", "A", "kelvin")
            loop.P(40)
            client.A.units("celsius")
            loop.setpoint(30)
            loop.output_range("low")
            assert (loop.P(), loop.setpoint_ramp_enabled(), client.A.sensor_status()) == (40, False, "OK")
            bench.clock.sleep(200)
            assert client.A.temperature() == pytest.approx(303.15)
            assert client.ask("*ESR?") == "128"
        finally:
            client.close()
