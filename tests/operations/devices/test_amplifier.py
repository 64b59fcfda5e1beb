import numpy as np
import pytest
import skrf
import xarray as xr

from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.datasets import network
from support import operate

F = np.linspace(0.1e9, 8e9, 80)


def amplifier(data, **options):
    return operate("amplifier", {"part": data}, input="part", **options)


def linear(level):
    return 10 ** (level.values / 10)


def unilateral_fet(frequency, gm=0.1, cgs=1e-12, ri=4.0, gds=5e-3):
    """For this circuit fT = gm / 2πCgs and fmax = fT / 2√(Ri gds), exactly."""
    jw = 2j * np.pi * frequency
    y = np.zeros((frequency.size, 2, 2), complex)
    y[:, 0, 0], y[:, 1, 0], y[:, 1, 1] = jw * cgs / (1 + jw * cgs * ri), gm / (1 + jw * cgs * ri), gds + jw * 1e-13
    s = skrf.network.y2s(y)
    s[:, 0, 1] = 0
    return s


FT = 0.1 / (2 * np.pi * 1e-12)
FMAX = FT / (2 * np.sqrt(4.0 * 5e-3))


@pytest.mark.parametrize("z0", [[50.0, 50.0], [25.0, 75.0]])
def test_it_agrees_with_scikit_rf(z0):
    random = np.random.default_rng(0)
    frequency = np.geomspace(1e8, 2e10, 400)
    s = random.uniform(0.05, 0.8, (400, 2, 2)) * np.exp(2j * np.pi * random.random((400, 2, 2))) * [[1, 0.2], [8, 1]]
    theirs = skrf.Network(frequency=skrf.Frequency.from_f(frequency, unit="Hz"), s=s, z0=np.tile(z0, (400, 1)))
    ours, _ = amplifier(network(s, frequency, z0=z0))
    assert 50 < (ours.mu > 1).sum() < 350
    small_determinant = abs(np.linalg.det(s)) < 1
    np.testing.assert_array_equal(ours.mu > 1, (theirs.stability > 1) & small_determinant)
    np.testing.assert_allclose(ours.k, theirs.stability, rtol=1e-9)
    maximum = np.where(small_determinant, theirs.max_gain, theirs.max_stable_gain)
    np.testing.assert_allclose(linear(ours.max_gain), maximum, rtol=1e-9)
    np.testing.assert_allclose(linear(ours.h21), abs(theirs.h[:, 1, 0]) ** 2, rtol=1e-9)
    # As their group_delay, which weighs uneven steps so only from scikit-rf 2.2 on.
    delay = -np.gradient(theirs.s_rad_unwrap[:, 1, 0], theirs.frequency.w)
    np.testing.assert_allclose(ours.group_delay, delay, rtol=1e-9)
    mason = theirs.unilateral_gain
    np.testing.assert_allclose(linear(ours.unilateral_gain), np.where(mason > 0, mason, np.nan), rtol=1e-9)


def test_k_above_one_is_not_enough_for_stability():
    result, _ = amplifier(network([[[1.5, 0.05], [2, 1.5]]], [1e9]))
    assert result.k.item() > 1 > result.mu.item()
    assert linear(result.max_gain) == pytest.approx(2 / 0.05)


@pytest.mark.parametrize(("stop", "beyond"), [(8e9, (True, True)), (30e9, (False, True)), (90e9, (False, False))])
def test_cut_offs_within_the_sweep_and_beyond_it(stop, beyond):
    frequency = np.linspace(0, stop, 41)
    s = unilateral_fet(frequency)
    result, warnings = amplifier(network(s, frequency))
    assert (result.ft.item(), result.fmax.item()) == pytest.approx((FT, FMAX), rel=1e-9)
    assert (result.ft_extrapolated, result.fmax_extrapolated) == beyond
    assert sum("extrapolated" in warning for warning in warnings) == sum(beyond)
    matched = abs(s[1:, 1, 0]) ** 2 / (1 - abs(s[1:, 0, 0]) ** 2) / (1 - abs(s[1:, 1, 1]) ** 2)
    np.testing.assert_allclose(linear(result.max_gain)[1:], matched, rtol=1e-9)


def test_a_cable_has_a_delay_but_no_cut_off_and_a_gap_does_not_slip_its_phase():
    s = np.zeros((F.size, 2, 2), complex)
    s[:, 0, 1] = s[:, 1, 0] = 0.1 * np.exp(-2j * np.pi * F * 2e-9)
    s[30:37] = np.nan
    result, warnings = amplifier(network(s[::-1], F[::-1]))
    np.testing.assert_allclose(result.group_delay.dropna("frequency"), np.full(73, 2e-9), rtol=1e-9)
    assert np.isnan(result.fmax)
    assert any("there is no fmax" in warning for warning in warnings)


def test_a_ragged_bias_sweep_keeps_its_flags_and_a_flagged_point_spoils_no_other():
    data = xr.concat([network(unilateral_fet(F, gm), F) for gm in (0.1, 0.2, 0.3)], "gate", data_vars="all")
    data = data.assign_coords(gate=[-3.0, -2.0, -1.0])
    flags = np.zeros((3, F.size), np.uint16)
    data.s[0, 66:], flags[0, 66:] = 0.5, Flag.OVERLOAD
    flags[1] = Flag.COMPLIANCE
    data.s[2], flags[2] = np.nan, Flag.NOT_MEASURED
    result, warnings = amplifier(data.assign(flags=(("gate", "frequency"), flags)))
    np.testing.assert_allclose(result.ft, [FT, 2 * FT, np.nan], rtol=1e-9)
    np.testing.assert_array_equal(result["flags"], flags)
    assert result.group_delay.values[0, 65] == pytest.approx(result.group_delay.values[0, 64], rel=0.05)
    assert not any("there is no" in warning for warning in warnings)


def test_uncertainty_is_carried():
    data = network(unilateral_fet(F), F)
    result, _ = amplifier(data.assign(s_uncertainty=(data.s.dims, np.full(data.s.shape, 1e-3))))
    expected = 20 / np.log(10) * 1e-3 / np.sqrt(2) / abs(data.s.values[:, 1, 0])
    assert np.mean(result.gain_uncertainty / expected) == pytest.approx(1, abs=0.05)
    assert 0 < result.ft_uncertainty < 0.01 * FT


def test_two_ports_of_several_are_chosen():
    s = np.zeros((F.size, 3, 3), complex)
    s[np.ix_(range(F.size), [2, 0], [2, 0])] = unilateral_fet(F)
    assert amplifier(network(s, F), ports=[3, 1])[0].ft == pytest.approx(FT)
    with pytest.raises(InputError, match=r"has the ports 1, 2, 3; give two as ports"):
        amplifier(network(s, F))
    with pytest.raises(InputError, match="has one port"):
        amplifier(network(s[:, :1, :1], F))
    with pytest.raises(InputError, match="no variable 's'"):
        amplifier(xr.Dataset({"power": ("current", [1.0])}))
