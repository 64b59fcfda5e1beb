"""Two-ports from standing waves and from pulses that overlap, against the circuits of support.lines."""

import numpy as np
import pytest
import xarray as xr

from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.datasets import flags_of
from support import lines, operate
from support.clean import case_of, run
from support.waveforms import PS, gaussian

FREQUENCY = np.array([10e9, 25e9, 40e9])
GAMMA = 30 + 2j * np.pi * FREQUENCY * lines.SLOWNESS
LINE = {"permittivity": 7.1, "loss": "0.2606 dB/mm"}
DISTANCE = np.linspace(0.5e-3, 6e-3, 9)
ONE_WAY = np.array([[[0.3j, 0.05], [2 - 1j, -0.4]], [[0, 0], [0.7j, 0]], [[-0.9, 0.1j], [0.3, 0.5]]])
ENDS = np.array([[0.5, -0.4j], [0, 0], [-0.3, 0.6]])


def drives(distance=DISTANCE, noise=3e-3, seed=0):
    return lines.two_drives(np.random.default_rng(seed), FREQUENCY, ONE_WAY, ENDS, GAMMA, distance, noise)


def from_waves(data, **options):
    keys = {"forward": "forward", "reverse": "reverse", "planes": ["0 mm", "0 mm"]}
    return operate("standing_wave_two_port", data, **keys | options)


@pytest.mark.parametrize("line", [{}, LINE, {"permittivity": 6, "fit_gamma": "on"}])
def test_standing_waves_give_a_one_way_device_between_mismatched_ends(line):
    result, warnings = from_waves(drives(), **line)
    assert abs(result.s - ONE_WAY).max() < 0.02
    np.testing.assert_allclose(result.gamma, GAMMA, rtol=0.005)
    assert not warnings
    assert abs(from_waves(drives(noise=0), **line)[0].s - ONE_WAY).max() < 1e-4


def test_sides_may_come_apart_differ_in_their_sites_and_run_backwards():
    data = {}
    for name, whole in drives().items():
        moved = 0.01 - whole.position - 0.001 * (whole.position > 0)  # the device is 1 mm long
        whole = whole.assign_coords(position=moved.assign_attrs(units="m"))
        data[f"{name}1"], data[f"{name}2"] = whole.isel(position=slice(9)), whole.isel(position=slice(10, None))
    data["forward1"].x[1, 3] = np.nan
    keys = {"forward": ["forward1", "forward2"], "reverse": ["reverse2", "reverse1"], "planes": ["10 mm", "9 mm"]}
    result, warnings = from_waves(data, towards="falling", **keys)
    assert abs(result.s - ONE_WAY).max() < 0.02
    assert not warnings


@pytest.mark.parametrize("line", [{}, LINE])
def test_the_scatter_is_that_of_repeated_measurements_and_uncertainty_is_carried(line):
    repeats = [drives(noise=0.01, seed=seed) for seed in range(150)]
    data = {name: xr.concat([each[name] for each in repeats], "trial") for name in repeats[0]}
    result, _ = from_waves(data, **line)
    seen = (result.s.std("trial") / np.maximum(1, abs(ONE_WAY))).max(("port_out", "port_in"))
    np.testing.assert_allclose(np.sqrt((result.scatter**2).mean("trial")), seen, rtol=0.2)
    uncertain = {name: each.assign(x_uncertainty=1e-3 + 0 * each.x) for name, each in repeats[0].items()}
    assert (from_waves(uncertain, **line)[0].s_uncertainty > 0).all()


def test_what_is_ill_conditioned_is_flagged_with_its_cause():
    result, warnings = from_waves(drives(np.arange(1, 5) * np.pi / GAMMA[1].imag), permittivity=7.1)
    assert result.flags[1] == Flag.UNTRUSTED
    assert "half a wavelength apart, at 25 GHz" in warnings[0]
    result, warnings = from_waves(drives(), reverse="forward", **LINE)
    assert result.flags.all()
    assert "nearly the same waves" in warnings[0]
    assert "standard error of over" in from_waves(drives(noise=0.06), **LINE)[1][0]
    assert "do not fit" in " ".join(from_waves(drives(), permittivity=4)[1])
    conjugated = {name: data.assign(y=-data.y) for name, data in drives().items()}
    assert from_waves(conjugated)[0].flags.all()


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda d: d.isel(position=slice(9)), {}, "reverse has no sites on the side of port 2"),
        (lambda d: d.isel(position=slice(12)), {}, "two sites of reverse on the side of port 2.*there are 3"),
        (lambda d: d.isel(frequency=[0, 1]), {}, "differ along an axis"),
        (lambda d: d.isel(position=0), {}, "reverse: the dataset has no axis 'position'"),
        (lambda d: d, {"planes": ["-1 mm", "1 mm"]}, "the site at -500 um is on the device"),
        (lambda d: d, {"planes": ["1 mm", "0 mm"]}, "give towards: falling"),
        (lambda d: d, {"reverse": ["forward", "reverse"]}, "two datasets with sites"),
    ],
)
def test_standing_waves_of_the_wrong_shape_are_refused(change, options, cause):
    data = drives()
    with pytest.raises((InputError, ValueError), match=cause):
        from_waves(data | {"reverse": change(data["reverse"])}, **options)


DEVICE = lines.random_device(np.random.default_rng(5))


def overlapping(tail, distance=0.45e-3):
    """A pulse of 2 ps at 12 ps, whose reflection comes 8 ps later."""

    def pulse(time):
        core = gaussian(time, 12 * PS, 2 * PS)
        return core + tail * lines.tail(time, core, 10 * PS)

    return lines.pulse_scans(DEVICE, pulse, distance, noise=3e-4)


def from_pulses(scans, **options):
    keys = {"fit": ["4 ps", "17 ps"], "distances": ["0.45 mm"] * 2, "permittivity": 7.1, "band": ["0 Hz", "500 GHz"]}
    result, warnings = operate("overlapping_pulses", scans, **{name: name for name in scans}, **keys | options)
    return result, abs(result.s - DEVICE(result.frequency.values)).max(("port_out", "port_in")), warnings


@pytest.mark.parametrize(
    ("tail", "shape", "band"), [(0.02, "gaussian", (120, 300)), (0.2, "gaussian_with_tail", (100, 400))]
)
def test_overlapping_pulses_hold_over_the_band_that_they_state(tail, shape, band):
    result, error, warnings = from_pulses(overlapping(tail), shape=shape)
    low, high = result.attrs["band"]
    assert low <= band[0] * 1e9 < band[1] * 1e9 <= high
    assert error.sel(frequency=slice(low, high)).max() < 0.05
    assert ((result.flags == Flag.OUT_OF_BAND) == ((result.frequency < low) | (result.frequency > high))).all()
    assert result.frequency.units == "Hz"
    assert "it holds from" in warnings[-1]


def test_a_misassigned_tail_spoils_the_low_end_as_the_estimate_says():
    result, error, _ = from_pulses(overlapping(0.05))
    assert error[1] > 0.1
    assert (error <= result.error_estimate)[1:].all()
    result, _, warnings = from_pulses(overlapping(0.4))
    assert result.flags.all()
    assert "band" not in result.attrs
    assert "sample further from the device" in warnings[-1]


def test_gaussians_that_overlap_in_their_flanks_are_parted():
    options = {"fit": ["4 ps", "12.6 ps"], "distances": ["0.2 mm"] * 2, "band": ["10 GHz", "300 GHz"]}
    assert from_pulses(overlapping(0, 0.2e-3), **options)[1].max() < 0.02


@pytest.mark.parametrize("family", ["overlapping_pulses", "overlapping_pulses_with_tail"])
def test_no_point_of_other_devices_and_tails_is_wrong_and_unflagged(family):
    trusted = 0
    for seed in range(6):
        case = case_of(family, seed)
        result = run(case)[0]
        unflagged = (flags_of(result) == 0).values
        assert (case.error(result)[unflagged] < 0.05).all()
        trusted += unflagged.sum()
    assert trusted > 50


def test_overlapping_pulses_map_over_a_sweep_and_carry_uncertainty():
    scans, options = overlapping(0.02), {"band": ["150 GHz", "250 GHz"], "step": "50 GHz"}
    alone = from_pulses(scans, **options)[0]
    swept = {name: xr.concat([scan, -2 * scan, np.nan * scan], "bias") for name, scan in scans.items()}
    result = from_pulses(swept, **options)[0]
    np.testing.assert_allclose(result.s[:2], [alone.s] * 2, atol=1e-6)
    assert result.flags.any("frequency").values.tolist() == [False, False, True]
    scans["s11"]["x_uncertainty"] = 3e-4 + 0 * scans["s11"].x
    assert 0 < from_pulses(scans, **options)[0].s_uncertainty[:, 0, 0].max() < 0.005


@pytest.mark.parametrize(
    ("fit", "cause"),
    [
        (["4 ps", "25 ps"], "the reflection returns to site 1 at 20.*inside the span"),
        (["11 ps", "12.1 ps"], "holds 6 points; it needs 10"),
        (["4 ps", "11 ps"], "does not hold the peak"),
        (["100 ps", "110 ps"], "fewer than two points"),
    ],
)
def test_a_span_that_cannot_give_the_incident_pulse_is_refused(fit, cause):
    with pytest.raises(InputError, match=cause):
        from_pulses(overlapping(0.02), fit=fit)
