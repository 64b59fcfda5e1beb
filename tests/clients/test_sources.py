"""PyMeasure's and QCoDeS's drivers, unmodified, get the scene's values from our simulators."""

from contextlib import closing, contextmanager

import pytest

from support.wire import wired

pytest.importorskip("pymeasure")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@contextmanager
def client(kind, scene, driver, **entry):
    with wired(scene, {"it": {"driver": driver, **entry}}) as bench:
        instrument = kind(bench.addresses["it"], visa_library="@py", read_termination="\n", write_termination="\n")
        try:
            yield bench, instrument
            assert instrument.check_errors() == []
        finally:
            instrument.adapter.close()


def test_keithley_2400():
    from pymeasure.instruments.keithley import Keithley2400

    with client(Keithley2400, "vcsel", "keithley-2400") as (bench, source):
        source.source_mode = "current"
        source.compliance_voltage = 3
        source.source_current = 4e-3
        source.enable_source()
        assert source.voltage == pytest.approx(2.0)
        assert bench.report()["current"] == pytest.approx(4e-3)


def test_keithley_2450():
    from pymeasure.instruments.keithley import Keithley2450

    with client(Keithley2450, "vcsel", "keithley-2450") as (bench, source):
        source.apply_current(current_range=0.01, compliance_voltage=3)
        source.measure_voltage(nplc=2)
        source.source_current = 4e-3
        source.enable_source()
        assert (source.voltage, source.voltage_nplc) == pytest.approx((2.0, 2))
        assert bench.report()["current"] == pytest.approx(4e-3)
        source.use_rear_terminals()
        assert not source.source_enabled


def test_keithley_2450_from_qcodes():
    keithley = pytest.importorskip("qcodes.instrument_drivers.Keithley")
    with (
        wired("vcsel", {"it": {"driver": "keithley-2450"}}) as bench,
        closing(keithley.Keithley2450("smu", bench.addresses["it"], visalib="@py")) as smu,
    ):
        smu.source.function("voltage")
        smu.sense.function("current")
        smu.source.limit(0.007)
        smu.sense.four_wire_measurement(True)
        smu.source.voltage(2)
        smu.output_enabled(True)
        assert (smu.sense.current(), smu.source.limit_tripped()) == (pytest.approx(4e-3), False)
        smu.source.limit(0.002)
        assert (smu.sense.current(), smu.source.limit_tripped()) == (pytest.approx(2e-3), True)
        assert bench.simulators["it"].errors == []


def test_e36312a():
    from pymeasure.instruments.keysight import KeysightE36312A

    with client(KeysightE36312A, "vcsel", "keysight-e36312a", channel=2) as (_, supply):
        supply.ch_2.current_limit, supply.ch_2.voltage_setpoint, supply.ch_2.output_enabled = 0.007, 2, True
        assert (supply.ch_2.voltage, supply.ch_2.current) == pytest.approx((2, 4e-3))
        assert (supply.ch_1.output_enabled, supply.ch_2.output_enabled) == (False, True)


def test_e3631a():
    from pymeasure.instruments.keysight import KeysightE3631A

    with client(KeysightE3631A, "vcsel", "keysight-e3631a") as (_, supply):
        supply.ch_1.current_limit, supply.ch_1.voltage_setpoint, supply.output_enabled = 0.004, 3, True
        assert (supply.ch_1.voltage, supply.ch_1.current) == pytest.approx((2, 4e-3))
        assert supply.ch_3.output_enabled


def test_pm100d():
    from pymeasure.instruments.thorlabs import ThorlabsPM100USB

    with client(ThorlabsPM100USB, "vcsel", "thorlabs-pm100d") as (bench, meter):
        bench.scene.drive("by hand", 7e-3)
        meter.wavelength = 850
        assert meter.power == pytest.approx(bench.report()["optical_power"])
        assert meter.power == pytest.approx(1e-3, rel=0.05)
