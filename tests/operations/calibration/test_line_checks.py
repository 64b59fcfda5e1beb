"""The thresholds of the TRL checks, on kits whose truth is known."""

import numpy as np
import pytest

from support.calibration import Analyser, calibrate, correct, keys, untrusted
from support.clean.calibrations import with_uneven_lines


def single_line(noise, seed):
    """A corrected device's error, its flags, and the sine of the line's phase, by frequency."""
    vna = Analyser(np.linspace(1e9, 25e9, 241), seed=seed, noise=noise)
    vna.gamma = 1j * vna.gamma.imag
    device = vna.two_port(0.3j, 0.7, 0.7, -0.4)
    data = vna.standards() | {"device": vna.measure(device)}
    calibration, _ = calibrate("trl", data, skip_checks=["passivity", "reciprocity", "residuals"])
    error = np.abs(correct(calibration, data)[0]["s"].values - device).max((1, 2))
    return error, untrusted(calibration), np.abs(np.sin(vna.gamma.imag * 7e-3))


@pytest.mark.parametrize("seed", range(3))
def test_noise_widens_the_band_in_which_a_single_line_is_flagged(seed):
    error, flagged, sine = single_line(1.5e-2, seed)
    beyond_the_rule = sine > np.sin(np.radians(20))
    assert error[beyond_the_rule & flagged].max() > 0.1
    assert np.mean(error[~flagged] > 0.1) < 0.05
    error, flagged, _ = single_line(1e-3, seed)
    assert not flagged[beyond_the_rule].any()
    assert error[~flagged].max() < 0.02


@pytest.mark.parametrize("start", [1e9, 7e9])
@pytest.mark.parametrize("seed", range(4))
def test_lines_that_differ_by_two_percent_in_delay_raise_no_alarm(seed, start):
    vna = Analyser(np.linspace(start, 9e9, 41), seed=seed, noise=3e-4, cable=10.0**-seed * 1e-8)
    assert calibrate("multiline_trl", with_uneven_lines(vna, np.random.default_rng(seed), 0.02))[1] == []


@pytest.mark.parametrize("factor", [0.92, 1.08])
@pytest.mark.parametrize("seed", range(3))
def test_among_such_lines_a_length_that_is_out_by_eight_percent_is_named(seed, factor):
    vna = Analyser(np.linspace(1e9, 40e9, 101), seed=seed, noise=3e-4)
    *sound, longest = keys("multiline_trl")["lines"]
    lines = [*sound, longest | {"length": f"{24 * factor} mm"}]
    warnings = calibrate("multiline_trl", with_uneven_lines(vna, np.random.default_rng(seed), 0.02), lines=lines)[1]
    assert "behaves as if its length were" in warnings[0]
