"""Drivers that others wrote, unmodified, against the simulated lock-ins."""

from contextlib import closing

import numpy as np
import pytest

from support.wire import wired

PHASE = 30


def bench_with(driver, transport):
    """With no stage, the lock-in sees the pulse's peak."""
    return wired(
        "photoreceiver", {"lockin": {"driver": driver}}, phase=f"{PHASE} deg", transports={"lockin": transport}
    )


def peak(bench):
    return bench.scene.waveform(np.array([50e-12]))[0] * np.exp(1j * np.radians(PHASE))


def with_qcodes(model, bench):
    """It reads a buffer until the message ends, which a raw socket cannot signal; so it needs VXI-11."""
    drivers = pytest.importorskip("qcodes.instrument_drivers.stanford_research")
    return closing(getattr(drivers, model)("lockin", bench.addresses["lockin"], visalib="@py"))


def test_pymeasure_sr830():
    srs = pytest.importorskip("pymeasure.instruments.srs")
    with bench_with("srs-sr830", "socket") as bench:
        lockin = srs.SR830(bench.addresses["lockin"], visa_library="@py", read_termination="\n", write_termination="\n")
        with closing(lockin.adapter):
            lockin.sensitivity, lockin.time_constant, lockin.filter_slope = 10e-3, 3e-3, 24
            lockin.sample_frequency = 64
            assert (lockin.sensitivity, lockin.time_constant, lockin.filter_slope) == (10e-3, 3e-3, 24)
            bench.clock.sleep(1)
            assert complex(*lockin.snap("X", "Y")) == pytest.approx(peak(bench), rel=1e-5)
            assert (lockin.magnitude, lockin.theta) == pytest.approx((abs(peak(bench)), PHASE), rel=1e-5)
            assert not lockin.is_out_of_range()
            lockin.sensitivity = 1e-3
            assert lockin.is_out_of_range()


def test_qcodes_sr830():
    with bench_with("srs-sr830", "vxi11") as bench, with_qcodes("SR830", bench) as lockin:
        lockin.sensitivity(10e-3)
        lockin.time_constant(1e-3)
        lockin.buffer_SR(64)
        assert lockin.buffer_npts() == 0
        bench.clock.sleep(1)
        assert lockin.complex_voltage() == pytest.approx(peak(bench), rel=1e-5)
        lockin.buffer_start()
        assert lockin.buffer_npts() == 1
        bench.clock.sleep(0.5)
        lockin.buffer_pause()
        assert lockin.ch1_datatrace() + 1j * lockin.ch2_datatrace() == pytest.approx([peak(bench)] * 33, rel=1e-4)


@pytest.mark.parametrize("model", ["SR860", "SR865A"])
def test_qcodes_sr86x(model):
    with bench_with(f"srs-{model.lower()}", "vxi11") as bench, with_qcodes(model, bench) as lockin:
        lockin.sensitivity(10e-3)
        lockin.time_constant(10e-3)
        lockin.filter_slope(24)
        assert lockin.noise_bandwidth() == pytest.approx(5 / 64 / 10e-3)
        bench.clock.sleep(1)
        assert lockin.complex_voltage() == pytest.approx(peak(bench), rel=1e-5)
        assert (lockin.R(), lockin.P()) == pytest.approx((abs(peak(bench)), PHASE), rel=1e-5)
        lockin.buffer.capture_config("X,Y")
        lockin.buffer.capture_rate(lockin.buffer.capture_rate_max() / 64)
        captured = lockin.buffer.capture_samples(300)
        assert captured["X"] + 1j * captured["Y"] == pytest.approx([peak(bench)] * 300, rel=1e-5)
