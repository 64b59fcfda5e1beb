import numpy as np
import pytest
import skrf

from labctl.common.errors import InputError
from support.scans import scene
from support.wire import wired


@pytest.mark.parametrize(("end", "reflection"), [("open", 1), ("short", -1), ("resistor", -0.17925), ("75 ohm", 0.2)])
def test_the_sampled_voltage_follows_from_the_network_data(end, reflection):
    bench, frequency = scene(line_end=end), np.linspace(0, 60e9, 31)
    termination = bench.termination(frequency)
    assert termination[0] == pytest.approx(reflection, abs=1e-5)
    # The receiver is a matched generator behind a two-port that passes one way and reflects from the other side.
    receiver = np.zeros((31, 2, 2), complex)
    receiver[:, 1, 0], receiver[:, 1, 1] = 1, bench.source_reflection(frequency)
    chain = skrf.network.connect_s(receiver, 1, bench.probe_head(frequency), 0)
    volts = chain[:, 1, 0] * (1 + termination) / (1 - chain[:, 1, 1] * termination) * bench.v50_on_delay_axis(frequency)
    delay = np.arange(-100e-12, 4.5e-9, 0.5e-12)
    spectrum = np.exp(-2j * np.pi * frequency[:, None] * delay) @ bench.waveform(delay) * 0.5e-12
    assert spectrum == pytest.approx(volts, abs=1e-3 * abs(bench.v50(frequency)[0]))


def test_a_bad_line_end_is_refused():
    with pytest.raises(InputError, match="open, resistor, short or a resistance"):
        scene().operate({"line_end": "-3 ohm"})


def test_flicker_noise_has_equal_power_in_each_decade():
    bench = scene(amplitude="0 V", flicker_corner="2 Hz")
    noise = bench.signal("lockin", bench.clock.now() + np.arange(2**15) / 256).real
    window = np.hanning(noise.size)
    power = 2 * np.abs(np.fft.rfft(noise * window)) ** 2 / (noise.size * np.sum(window**2))
    frequency = np.fft.rfftfreq(noise.size, 1 / 256)
    for low in (0.87, 8.7):
        decade = power[(frequency > low) & (frequency < 10 * low)].sum()
        assert decade == pytest.approx(2e-6**2 * 2 * np.log(10), rel=0.02)


def test_the_sr860_keeps_its_own_syntax_and_tables():
    with wired("photoreceiver", {"lockin": {"driver": "srs-sr865a"}}) as bench:
        lockin = bench.wire("lockin")
        assert lockin.ask("*CLS;FREQINT 12.34 KHZ;FREQ?;RSRC EXT;RSRC?;FREQ?") == "12340;1;1370"
        for wrong in ("OUTP?0", "SCAL ?", "SENS 3"):
            lockin.send(wrong)
            assert lockin.ask("*ESR?") == "32"
        assert lockin.ask("OFLT 8;OFSL 3;ENBW?;CAPTURELEN 3;CAPTURELEN?") == "7.8125;4"
        assert lockin.ask("CAPTURESTART ONE,IMM;CAPTUREGET? 0,1;*ESR?") == "16"
        bench.clock.sleep(1)
        assert lockin.ask("CAPTURESTAT?;CAPTUREBYTES?;CAPTUREPROG?") == "6;4096;4"


def test_the_sr844_counts_its_outputs_and_status_bits_differently():
    with wired("photoreceiver", {"lockin": {"driver": "srs-sr844"}}, phase="30 deg") as bench:
        lockin = bench.wire("lockin")
        bench.clock.sleep(5)
        volts, dbm, theta = lockin.numbers("SNAP? 3,4,5")
        assert (dbm, theta) == pytest.approx((20 * np.log10(volts / 0.223607), 30), abs=1e-3)
        lockin.ask("FMOD 0;LIAS?")
        assert lockin.ask("LIAS?") == "3"  # the chopper is too slow for it
