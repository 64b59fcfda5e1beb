"""An external probe's scale, model, distortion and loading."""

import itertools
import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.datasets import network
from support import operate
from support.waveforms import PS, against_frequency, filtered, gaussian, scan

TIME = np.arange(800) * 0.05 * PS
PULSE = gaussian(TIME, 8 * PS, PS)
GAINS = {2: -7.3, 3: -9.5, 5: -13.4, 7: -16.2}  # dB against µm


def litao3(frequency, height=3):
    return 10 ** (GAINS[height] / 20) / (1 - (frequency / 600e9) ** 2 + 1j * frequency / (3.2 * 600e9))


def reflection(gigahertz, gap, height):
    return -1j * gigahertz / 100 * np.exp(-height) * 10 / gap


def table(folder, first=0, rows=slice(None)):
    lines = []
    for f, gap, height in itertools.product(range(first, 1001, 50), (5, 10, 15), GAINS):
        s11, h = reflection(f, gap, height), litao3(f * 1e9, height)
        lines.append(f"{gap},{height},{f},{s11.real},{s11.imag},{h.real},{h.imag}")
    path = folder / "tip.csv"
    path.write_text("\n".join(["gap [um],height [um],frequency [GHz],S11.re,S11.im,H.re,H.im", *lines[rows]]))
    return str(path)


def deconvolve(output, response, **options):
    return operate("deconvolve", {"out": output, "h": response}, input="out", response="h", **options)


def measured(data, height=3e-6, **attrs):
    settings = {"z": {"position": height}, "line": {"position": data.x.size * 1e-3, "delay": 0.0}}
    return data.assign_attrs({"run_uuid": "a", "prompts_before": 1, "settings": json.dumps(settings)} | attrs)


def scale(data, reference=None, **options):
    reading = xr.Dataset({"x": ((), -2e-6, {"units": "V"}), "y": ((), 0.0, {"units": "V"})})
    datasets = {"data": data, "known": measured(reading) if reference is None else reference}
    return operate("probe_scale", datasets, input="data", reference="known", voltage="10 mV", **options)


def test_a_known_signal_gives_volts_and_their_sign():
    result, warnings = scale(measured(scan(TIME, -2e-4 * PULSE)))
    assert_allclose(result.x, PULSE, atol=1e-12)
    assert not warnings
    assert "do not show" in scale(scan(TIME, PULSE))[1][0]


def test_the_scale_is_void_once_the_probe_has_moved():
    data = scan(TIME, PULSE)
    swept = measured(data).expand_dims({"z.position": [3e-6, 4e-6]})
    for moved in (measured(data, height=4e-6), swept):
        with pytest.raises(InputError, match="z has moved"):
            scale(moved, undisturbed="on")
    for between in ({"prompts_before": 2}, {"run_uuid": "b"}):
        with pytest.raises(InputError, match="may be void"):
            scale(measured(data, **between))
        assert scale(measured(data, **between), undisturbed="on")[1] == []
    with pytest.raises(InputError, match="probe_position"):
        scale(data.assign_attrs(probe_position=2), xr.Dataset({"x": 1.0}, attrs={"probe_position": 1}))


def test_a_reference_at_each_height_scales_a_sweep_of_heights():
    gain = xr.DataArray([0.3, 0.1], {"z.position": [3e-6, 7e-6]}, attrs={"units": "V"})
    data = measured(scan(TIME, PULSE).assign(x=lambda d: (d.x * gain).assign_attrs(units="V")))
    result, _ = scale(data, measured(xr.Dataset({"x": gain.copy(data=gain.values * 0.01)})))
    assert_allclose(result.x.T, [PULSE, PULSE], atol=1e-12)


@pytest.mark.parametrize("first", [0, 50])
def test_a_picosecond_pulse_is_recovered_with_a_coarse_table(tmp_path, first):
    output = scan(TIME, filtered(TIME, PULSE, litao3) + np.random.default_rng(0).normal(0, 3e-4, TIME.size))
    model, _ = operate("probe_model", table=table(tmp_path, first), gap="10 um", height="3 um")
    result, warnings = deconvolve(output, model)
    before, after = (operate("pulse_figures", {"p": data}, input="p")[0] for data in (output, result))
    assert before.width < 0.95 * PS
    assert_allclose([after.width, after.peak, after.peak_time], [PS, 1, 8 * PS], rtol=0.02)
    assert result.attrs["band"] == pytest.approx([0, 1e12])
    assert len(warnings) == (first > 0)


def test_a_scaled_scan_is_not_divided_by_the_gain_again():
    frequency = np.arange(201) * 10e9
    volts, _ = scale(measured(scan(TIME, -2e-4 * filtered(TIME, PULSE, litao3) / litao3(0).real)))
    result, _ = deconvolve(volts, against_frequency(frequency, h=litao3(frequency)), regularization=1e-6)
    assert_allclose(result.x, gaussian(result.delay, 8 * PS, PS), atol=1e-3)


def test_a_signal_beyond_the_band_is_reported():
    frequency = np.arange(31) * 10e9
    _, warnings = deconvolve(
        scan(TIME, filtered(TIME, PULSE, litao3)), against_frequency(frequency, h=litao3(frequency))
    )
    assert "0 Hz to 300 GHz" in warnings[0]


def fibre_link():
    """A first-order low pass behind 50 ns of fibre, as an analyser sees it, with port 3 as the output."""
    frequency = np.arange(1, 2001) * 2e6
    s = np.zeros((frequency.size, 3, 3), dtype=complex)
    s[:, 2, 0] = -0.05 * np.exp(-2j * np.pi * frequency * 50e-9) / (1 + 1j * frequency / 1e9)
    return network(s, frequency)


def test_an_input_step_is_recovered_from_a_delayed_record():
    time = np.arange(400) * 50 * PS
    fine = np.arange(-4000, 4000) * 50 * PS

    def step(t):
        return np.tanh((t - 8e-9) / 0.5e-9) - np.tanh((t - 100e-9) / 0.5e-9)

    output = filtered(fine, step(fine), lambda f: -0.05 / (1 + 1j * f / 1e9))[4000:4400]
    result, _ = deconvolve(scan(time + 50e-9, output, axis="time"), fibre_link(), ports=[3, 1])
    assert abs(result.time[0]) < 0.2e-9
    assert_allclose(result.x, step(result.time), atol=2e-3)
    with pytest.raises(InputError, match="give ports"):
        deconvolve(scan(time, output), fibre_link())


def test_whole_periods_and_the_flags_of_the_band_used():
    time = np.arange(400) * 50 * PS
    link = fibre_link()
    link["flags"] = (link.frequency > 3e9) * np.uint16(Flag.UNTRUSTED)
    phase = 2 * np.pi * 250e6 * time
    output = scan(time, (link.s.sel(frequency=250e6).values[2, 0] * np.exp(1j * phase)).real)
    result, _ = deconvolve(output, link, ports=[3, 1], periodic="on", band=["0 Hz", "2 GHz"])
    assert_allclose(result.x, np.cos(phase), atol=1e-3)
    assert "flags" not in result
    assert deconvolve(output, link, ports=[3, 1], periodic="on")[0].flags == Flag.UNTRUSTED


def test_the_model_interpolates_and_warns(tmp_path):
    model, warnings = operate("probe_model", table=table(tmp_path), gap="10 um", height="4 um")
    assert_allclose(model.s11, reflection(model.frequency / 1e9, 10, 4), atol=1e-12)
    assert model.attrs["bandwidth"] == pytest.approx(336.3e9, rel=0.01)  # the root of |H / H(0)| = 3 dB
    assert "invasive" in warnings[0]
    assert "550 GHz to 1 THz" in warnings[0]
    for width, count in ((5 * PS, 0), (PS, 2)):
        signal = {"signal": scan(TIME, gaussian(TIME, 20 * PS, width))}
        _, warnings = operate("probe_model", signal, table=table(tmp_path), gap="5 um", height="4 um", signal="signal")
        assert len(warnings) == count
    assert "beyond the probe's bandwidth" in warnings[0]


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        (slice(None), {"height": "8 um"}, "outside the table, 2 um to 7 um"),
        (slice(None), {}, "give height"),
        (slice(None), {"height": "3 um", "strip": "15 um"}, "depends on strip"),
        (slice(1, None), {"height": "3 um"}, "has 0 for gap 5 um, height 2 um"),
    ],
)
def test_the_model_refuses_what_its_table_does_not_cover(tmp_path, rows, keys, message):
    with pytest.raises(InputError, match=message):
        operate("probe_model", table=table(tmp_path, rows=rows), gap="10 um", **keys)


def test_loading_by_a_shunt_capacitance_goes():
    frequency = np.arange(1, 11) * 10e9
    probe, device = 2j * np.pi * frequency * 10e-15 * 50, 50 / (20 + 30j)  # admittances, in units of 1 / 50 Ω
    s11, s21 = -probe / (2 + probe), 2 / (2 + probe)
    loaded = network(((1 - probe - device) / (1 + probe + device))[:, None, None], frequency)
    two_port = network(np.moveaxis([[s11, s21], [s21, s11]], -1, 0), frequency)
    for tip in (against_frequency(frequency, s11=s11, s21=s21), two_port):
        result, warnings = operate("remove_loading", {"m": loaded, "tip": tip}, input="m", probe="tip")
        assert_allclose(result.s, (1 - device) / (1 + device))
        assert "70 GHz to 100 GHz" in warnings[0]
