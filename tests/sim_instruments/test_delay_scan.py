import numpy as np
import pytest

from support.wire import INSTRUMENTS, wired

MM_PER_PS = 1 / 6.67128


def test_stage_profile_and_refusals():
    with wired("photoreceiver") as bench:
        stage = bench.wire("stage")
        for message, code in (("1PA5", 113), ("1MO;1PA301", 106), ("1VA999", 110), ("PA1", 37), ("*IDN?", 6)):
            stage.send(message)
            assert stage.ask("TE?") == str(code)
        start = bench.clock.now()
        assert stage.ask("01 PA 25;1MD?") == "0"
        for seconds, position in ((0.125, 0.625), (0.625, 12.5), (0.625, 24.375)):
            bench.clock.sleep(seconds)
            assert float(stage.ask("1TP")) == pytest.approx(position, abs=1e-5)
        assert any(stage.ask("1MD?") == "1" for _ in range(50))
        assert bench.clock.now() - start == pytest.approx(1.5, abs=1e-5)
        stage.ask("1PA100;1MD?")
        bench.clock.sleep(1)
        assert stage.ask("1ST;1WS;1SN3;1TP") == "45000"


def test_two_axes_share_a_controller():
    axes = {name: {"driver": "newport-esp301", "address": "ASRL1", "axis": n} for n, name in enumerate("ab", 1)}
    axes["b"]["limits"] = {"position": (-0.1, 0.6)}
    with wired("photoreceiver", axes) as bench:
        assert bench.addresses["a"] == bench.addresses["b"]
        assert bench.wire("a").ask("2MO;2PA600;2WS;3ID?") == "Unknown"
        assert bench.report()["positions"] == {"a": 0, "b": 0.6}


@pytest.mark.parametrize(("passes", "sign"), [(2, 1), (4, -1)])
def test_the_pulse_is_where_the_geometry_puts_it(passes, sign):
    instruments = {**INSTRUMENTS, "stage": {**INSTRUMENTS["stage"], "passes": passes, "sign": sign}}
    with wired("photoreceiver", instruments) as bench:
        stage, lockin, volts = bench.wire("stage"), bench.wire("lockin"), []
        for picoseconds in (0, 48, 50, 52, 150):
            stage.ask(f"1MO;1PA{20 + sign * picoseconds * MM_PER_PS * 2 / passes};1WS5000;1TP")
            volts.append(float(lockin.ask("OUTP?1")))
    assert np.argmax(volts) == 2
    assert 4e-3 < volts[2] < 5e-3
    assert np.abs([volts[0], volts[4]]).max() < 1e-6


@pytest.mark.parametrize("slope", range(4))
def test_filter_lags_a_flying_scan_and_fills_the_buffer(slope):
    with wired("photoreceiver") as bench:
        stage, lockin = bench.wire("stage"), bench.wire("lockin")
        stage.ask("1MO;1PA20;1WS;1PA40;1TP")
        lockin.ask(f"OFLT 7;OFSL{slope};SRAT 11;SEND 0;REST;STRT;SPTS?")
        bench.clock.sleep(1)
        assert lockin.ask("PAUS;SPTS?") == "129"
        measured = lockin.numbers("TRCA?1,0,129")
        time = np.arange(4097) / 4096
        millimetres = np.where(time < 0.25, 40 * time**2, 20 * time - 2.5)
        expected = bench.scene.waveform(millimetres / MM_PER_PS * 1e-12)
        pole = np.exp(-time / 0.03) / 0.03 / 4096
        pole[0] /= 2  # the trapezoidal rule
        for _ in range(slope + 1):
            expected = np.convolve(expected, pole)[: len(time)]
        expected = expected[::32]
        assert measured == pytest.approx(expected, abs=1e-3 * expected.max())
        lockin.send("TRCB?1,0,129;TRCL?1,0,129")
        assert np.frombuffer(lockin.reader.read(516), "<f4") == pytest.approx(measured, rel=1e-5)
        mantissa, exponent = np.frombuffer(lockin.reader.read(516), "<i2").reshape(-1, 2).T
        assert mantissa * 2.0 ** (exponent - 124) == pytest.approx(measured, rel=1e-4)
        assert lockin.ask("*CLS;TRCA?1,1,129;*ESR?") == "16"


@pytest.mark.parametrize(("slope", "bandwidth", "correlation"), [(0, 1 / 4, 0.209), (3, 5 / 64, 0.793)])
def test_noise_has_the_manuals_bandwidth_and_the_filters_memory(slope, bandwidth, correlation):
    with wired("photoreceiver", noise="on") as bench:
        lockin = bench.wire("lockin")
        lockin.ask(f"OFLT6;OFSL{slope};SRAT10;STRT;SPTS?")
        bench.clock.sleep(50)
        noise = np.concatenate([lockin.numbers(f"TRCA?{channel},20,3000") for channel in (1, 2)])
    assert noise.std() == pytest.approx(2e-6 * np.sqrt(bandwidth / 0.01), rel=0.05)
    assert np.corrcoef(noise[1:], noise[:-1])[0, 1] == pytest.approx(correlation, abs=0.03)


def test_overload_latches_and_replies_follow_outx():
    with wired("photoreceiver", {"lockin": INSTRUMENTS["lockin"]}, phase="30 deg") as bench:
        lockin = bench.wire("lockin")
        lockin.ask("SENS 17;LIAS?")
        bench.clock.sleep(5)
        assert float(lockin.ask("OUTP?1")) < 1.1e-3
        assert lockin.ask("AGAN;APHS;PHAS?") == "30"
        assert [lockin.ask(query) for query in ("SENS?", "LIAS?2", "LIAS?")] == ["20", "1", "0"]
        lockin.send("OUTX 0;*IDN?")
        assert lockin.ask("OUTX 1;*CLS;FMOD 0;FREQ 10;*ESR?") == "16"
