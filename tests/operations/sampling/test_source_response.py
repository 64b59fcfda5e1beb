import numpy as np
import pytest
from numpy.testing import assert_allclose

from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.datasets import network
from support import operate
from support.waveforms import PS, filtered, gaussian, gaussian_spectrum, scan

TIME = np.arange(512) * 2 * PS
FREQUENCY = np.arange(1, 81) * 0.5e9
SOURCE, END, LINE = 120.0, 34.8, 30 * PS
THEVENIN = gaussian_spectrum(FREQUENCY, 100 * PS, 10 * PS)


def sampled(late=0.0):
    """The voltage at the end of a 50 Ω line that a Thévenin source drives, from the line's chain matrix."""

    def divider(frequency):
        cos, sin = np.cos(2 * np.pi * frequency * LINE), 1j * np.sin(2 * np.pi * frequency * LINE)
        return 1 / (cos + 50 * sin / END + SOURCE * (sin / 50 + cos / END))

    return filtered(TIME, gaussian(TIME, 100 * PS + late, 10 * PS), divider)


def one_port(impedance, z0=50.0, frequency=FREQUENCY):
    return network(np.full((len(frequency), 1, 1), (impedance - z0) / (impedance + z0)), frequency, z0=z0)


def correct(**changed):
    line = np.exp(-2j * np.pi * FREQUENCY * LINE)[:, None, None] * (1 - np.eye(2))
    data = {"input": scan(TIME, sampled()), "source": one_port(SOURCE), "termination": one_port(END)}
    data |= {"probe": network(line, FREQUENCY), **changed}
    return operate("source_response", data, **{name: name for name in data})


def test_the_equivalents_of_a_known_circuit_whatever_the_reference_impedance():
    result, warnings = correct(source=one_port(SOURCE, z0=75.0))
    v50 = THEVENIN * 50 / (50 + SOURCE)
    assert_allclose([result.v50, result.thevenin, result.norton], [v50, THEVENIN, THEVENIN / SOURCE], rtol=1e-6)
    assert_allclose([result.magnitude, result.phase], [abs(v50), -360 * FREQUENCY * 100 * PS], rtol=1e-6)
    assert (result.v50.units, result.norton.units, warnings) == ("V/Hz", "A/Hz", [])


def test_the_band_is_what_the_networks_cover_and_the_scan_supports():
    coarse = scan(TIME[::8], sampled()[::8])
    result, warnings = correct(input=coarse, termination=one_port(END, frequency=[2e9, 20e9, 50e9]))
    assert result.frequency.values[[0, -1]].tolist() == [2e9, 31e9]
    assert "half its sampling rate" in warnings[1]


def test_drift_shows_in_the_phase_and_adds_to_the_networks_uncertainty():
    late = np.random.default_rng(0).normal(0, 0.1 * PS, 12)
    scans = scan(TIME, [sampled(shift) for shift in late])
    result, _ = correct(input=scans)
    assert_allclose(result.phase_uncertainty, 360 * FREQUENCY * late.std(ddof=1) / np.sqrt(12), rtol=0.01)
    assert (result.magnitude_uncertainty < 0.05 * result.v50_uncertainty).all()
    end = one_port(END)
    both, _ = correct(input=scans, termination=end.assign(s_uncertainty=abs(end.s) * 1e-3))
    assert both.v50_uncertainty[0] > 1.5 * result.v50_uncertainty[0]
    assert both.v50_uncertainty[-1] == pytest.approx(result.v50_uncertainty[-1].item(), rel=0.05, abs=0)


@pytest.mark.parametrize("echoes", [0, 1])
def test_echoes_that_the_scan_missed_are_named_and_counted_in_the_uncertainty(echoes):
    kept = (165 + 60 * echoes) * PS > TIME  # the pulse comes at 130 ps, and an echo every 60 ps
    scans = sampled()[kept] + np.random.default_rng(0).normal(0, 1e-6, (4, kept.sum()))
    result, warnings = correct(input=scan(TIME[kept], scans))
    error = abs(result.v50 - THEVENIN * 50 / (50 + SOURCE))
    assert_allclose(result.v50_uncertainty, error, rtol=0.1)
    assert any("ends before the echoes do" in warning for warning in warnings)


def test_doubtful_inputs_are_named():
    assert (correct(termination=one_port(0.1))[0].flags == Flag.UNTRUSTED).all()
    assert "not at zero" in correct(input=scan(TIME, sampled() + 0.1))[1][0]
    assert "auto_phase" in correct(input=scan(TIME, sampled(), y=sampled()))[1][0]
    flipping = np.where(FREQUENCY > 20e9, -1, 1)[:, None, None] * (1 - np.eye(2))
    assert "changes sign" in correct(probe=network(flipping, FREQUENCY))[1][0]
    with pytest.raises(InputError, match="probe: expected a 2-port"):
        correct(probe=one_port(50))


@pytest.mark.parametrize(
    ("time", "x", "cause"),
    [
        (TIME, sampled() + 1e-3, "baseline"),
        (TIME[::5], sampled()[::5], "aliasing"),
        (TIME[:85], sampled()[:85], "echoes"),
    ],
)
def test_what_a_poor_scan_gets_wrong_is_flagged(time, x, cause):
    result, warnings = correct(input=scan(time, x))
    wrong = abs(result.thevenin / THEVENIN - 1) > 0.05
    assert wrong.any()
    assert (result.flags == Flag.UNTRUSTED)[wrong].all()
    assert any(cause in warning for warning in warnings)


def test_a_time_axis_without_a_unit_is_not_silently_taken_as_seconds():
    bare = scan(TIME, sampled()).assign_coords(delay=TIME)
    assert "delay has no unit" in operate("spectrum", {"scan": bare}, input="scan")[1][0]
