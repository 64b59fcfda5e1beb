"""S-parameters from pulses and standing waves, and synchronous sampling."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from labctl.common.errors import InputError
from labctl.common.flags import Flag
from support import operate
from support.waveforms import PS, C, filtered, gaussian, scan

TIME = np.arange(600) * 0.2 * PS
SLOWNESS = np.sqrt(7.1) / C
GATES = {"incident": ["2 ps", "20 ps"], "reflected": ["20 ps", "110 ps"]}
FREQUENCY = np.array([10e9, 25e9, 40e9])
GAMMA = 30 + 2j * np.pi * FREQUENCY * SLOWNESS
REFLECTION = np.array([0.5j, -0.9, 0.1 + 0.1j])
RATE = 82e6


def device(frequency):
    """A series 30 Ω and then a shunt 40 fF, from its chain matrix."""
    b, c = 30 / 50, 2j * np.pi * frequency * 40e-15 * 50
    a = 1 + b * c
    return np.array([[a + b - c - 1, 2 + 0 * c], [2 + 0 * c, -a + b - c + 1]]) / (a + b + c + 1)


def pulse_s(sites=(1.5e-3, 2e-3), **options):
    incident, scans = gaussian(TIME, 10 * PS, 2 * PS), {}
    for out, into in np.ndindex(2, 2):
        delay = (sites[out] + sites[into]) * SLOWNESS
        wave = filtered(TIME, incident, lambda f: device(f)[out, into] * np.exp(-2j * np.pi * f * delay))  # noqa: B023
        noise = np.random.default_rng([out, into]).normal(0, 5e-4, TIME.size)
        scans[f"s{out + 1}{into + 1}"] = scan(TIME, (1 + into) * (wave + incident * (out == into)) + noise)
    return operate("pulse_s_parameters", scans, **{name: name for name in scans}, **({"gates": GATES} | options))


def test_four_pulse_scans_give_the_device():
    result, warnings = pulse_s(distances=["1.5 mm", "2 mm"], permittivity=7.1, band=["0 Hz", "250 GHz"])
    assert_allclose(result.s, np.moveaxis(device(result.frequency.values), -1, 0), atol=0.02)
    assert not warnings
    assert "flags" not in result
    assert pulse_s()[0].flags[-1] == Flag.OUT_OF_BAND


def test_gates_that_cannot_part_the_pulses_are_refused_or_flagged():
    with pytest.raises(InputError, match="do not part the pulses at site 1"):
        pulse_s(sites=(0.55e-3, 2e-3))
    with pytest.raises(InputError, match="inside the incident gate"):
        pulse_s(sites=(0.1e-3, 2e-3), distances=["0.1 mm", "2 mm"], permittivity=7.1)
    with pytest.raises(ValueError, match="must begin after"):
        pulse_s(gates=GATES | {"reflected": ["15 ps", "90 ps"]})
    for options in ({"sites": (0.1e-3, 0.1e-3)}, {"gates": GATES | {"reflected": ["20 ps", "42 ps"]}}):
        result, warnings = pulse_s(**options)
        assert (result.flags & Flag.UNTRUSTED).all()
        assert "of the incident peak" in warnings[0]


def standing(z, sign=1, **options):
    """The device is at 12 mm."""
    voltage = 2j * (np.exp(-np.outer(GAMMA, z)) + REFLECTION[:, None] * np.exp(np.outer(GAMMA, z)))
    noise = np.random.default_rng(3).normal(0, 3e-3, (2, *voltage.shape))
    axes = ("synth.frequency", "along.position")
    coords = {axes[0]: FREQUENCY, axes[1]: (axes[1], 12e-3 + sign * np.array(z), {"units": "m"})}
    data = xr.Dataset(
        {"lockin.x": (axes, voltage.real + noise[0]), "lockin.y": (axes, voltage.imag + noise[1])}, coords
    )
    return operate("standing_wave", {"data": data}, input="data", plane="12 mm", **options)


@pytest.mark.parametrize(
    "line", [{}, {"permittivity": 7.1, "loss": "0.2606 dB/mm"}, {"permittivity": 6, "fit_gamma": "on"}]
)
@pytest.mark.parametrize(("sign", "towards"), [(1, "rising"), (-1, "falling")])
def test_a_standing_wave_gives_the_reflection(line, sign, towards):
    result, warnings = standing(np.linspace(-8e-3, -0.5e-3, 16), sign, towards=towards, **line)
    assert_allclose(result.s.squeeze(), REFLECTION, atol=0.02)
    assert_allclose(result.gamma, GAMMA, rtol=0.005)
    assert not warnings


def test_sites_half_a_wavelength_apart_are_flagged():
    result, warnings = standing(-np.arange(1, 4) / (2 * 25e9 * SLOWNESS), permittivity=7.1, loss="0.001 dB/mm")
    assert result.flags[1] == Flag.UNTRUSTED
    assert "half a wavelength apart, at 25 GHz" in warnings[0]
    with pytest.raises(InputError, match="four"):
        standing([-1e-3, -2e-3, -3e-3])


def test_a_wrong_line_or_direction_is_flagged():
    z = np.linspace(-8e-3, -0.5e-3, 16)
    assert "do not fit" in standing(z, permittivity=4)[1][0]
    assert "more returns" in standing(z, towards="falling")[1][0]


def mixed(harmonics, offsets, response):
    """What a lock-in at |offset| reads from the product of the drive and a harmonic that has a phase of its own."""
    drive, turn = np.array(harmonics) * RATE + offsets, np.linspace(0, 2 * np.pi, 16, endpoint=False)
    phasor = response(drive) * np.exp(1j * np.array(harmonics) ** 2.0)
    beat = (phasor[:, None] * np.exp(1j * np.outer(np.sign(offsets), turn))).real
    reading = 2 * (beat * np.exp(-1j * turn)).mean(axis=1)
    return xr.Dataset(
        {"x": ("rf.frequency", reading.real), "y": ("rf.frequency", reading.imag)}, {"rf.frequency": drive}
    )


def test_harmonic_mixing_on_both_sides_of_a_harmonic():
    offsets = np.array([2e6, -2e6, 2e6, -2e6])
    data = {
        "dut": mixed([10, 200, 500, 500], offsets, lambda f: 0.3 / (1 + 1j * f / 20e9)),
        "thru": mixed([500, 500, 200, 50, 10], np.array([2e6, -2e6, -2e6, 2e6, 2e6]), lambda f: 0.3 + 0 * f),
    }
    result, warnings = operate("harmonic_ratio", data, input="dut", reference="thru", repetition_rate="82 MHz")
    assert_allclose(result.ratio, 1 / (1 + 1j * result.frequency / 20e9))
    assert (result.harmonic.values.tolist(), warnings) == ([10, 200, 500, 500], [])
    with pytest.raises(InputError, match="lacks harmonic 50"):
        operate("harmonic_ratio", data, input="thru", reference="dut", repetition_rate="82 MHz")


@pytest.mark.parametrize("offset", [50, -50])
def test_equivalent_time_undoes_the_stretch(offset):
    def wave(time):
        return np.sin(2 * np.pi * drive * time) + np.cos(4 * np.pi * drive * time + 1)

    drive, pulses = 100 * RATE + offset, np.arange(200) * 10_000 / RATE
    data = {"slow": scan(pulses, wave(pulses), axis="time")}
    result, _ = operate("equivalent_time", data, input="slow", drive=f"{drive} Hz", offset=f"{offset} Hz")
    assert_allclose(result.x, wave(result.delay), atol=1e-5)
    assert 0 < result.delay[-1] - result.delay[0] < 2 / drive
