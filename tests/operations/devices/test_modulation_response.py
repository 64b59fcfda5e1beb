from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import xarray as xr

import labctl.sequences
from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.datasets import flags_of, network
from labctl.sim_instruments.scenes.laser import Laser
from support import operate

F = np.linspace(0.05e9, 20e9, 201)
CURRENTS = np.array([1, 1.5, 2, 3, 4, 6]) * 1e-3
D, THRESHOLD, K, OFFSET = 5e9 / np.sqrt(1e-3), 0.6e-3, 0.25e-9, 4e9
PACKAGE = 0.05 * (1 + 0.2 * np.sin(F / 1e9)) / (1 + 1j * F / 12e9) ** 2  # with ripple, which no pole describes
TRUTH = {"d_factor": D, "apparent_threshold": THRESHOLD, "k_factor": K, "damping_offset": OFFSET}
TRUTH["relaxation_frequency"] = D * np.sqrt(CURRENTS - THRESHOLD)
TRUTH["damping"] = K * TRUTH["relaxation_frequency"] ** 2 + OFFSET


def measured(around=PACKAGE, noise=1e-4, seed=0):
    omega, s = 2 * np.pi * TRUTH["relaxation_frequency"][:, None], 2j * np.pi * F
    matrices = np.random.default_rng(seed).normal(0, noise, (CURRENTS.size, F.size, 2, 2, 2)).view(complex)[..., 0]
    matrices[..., 1, 0] += (
        around * omega**2 / (s**2 + s * TRUTH["damping"][:, None] + omega**2) * (1 - 30 * CURRENTS[:, None])
    )
    data = xr.concat([network(matrix, F) for matrix in matrices], "bias.current", data_vars="all")
    return data.assign_coords({"bias.current": ("bias.current", CURRENTS, {"units": "A"})})


def analysed(data, **options):
    return operate("modulation_response", {"laser": data}, input="laser", **options)


def test_the_ratio_of_biases_cancels_any_package():
    result, warnings = analysed(measured(noise=0))
    for name, value in TRUTH.items():
        np.testing.assert_allclose(result[name], value, rtol=1e-4, err_msg=name)
    assert result.damping_limit.item() == pytest.approx(35.54e9, rel=1e-3)
    assert (warnings, "flags" in result) == ([], False)


def scores(parasitics, seeds):
    """For each figure, its errors in standard uncertainties."""
    around = PACKAGE if parasitics == "common" else 0.05 / (1 + 1j * F / 9e9)
    results = [analysed(measured(around, 3e-4, seed), parasitics=parasitics)[0] for seed in range(seeds)]
    return {n: np.ravel([(r[n] - v) / r[f"{n}_uncertainty"] for r in results]) for n, v in TRUTH.items()}


@pytest.mark.parametrize(("parasitics", "seeds"), [("common", 20), ("pole", 6)])
def test_the_errors_are_as_large_as_the_uncertainties_say(parasitics, seeds):
    for name, z in scores(parasitics, seeds).items():
        low, high = scipy.stats.chi2.interval(0.999, z.size)
        assert low < (z**2).sum() < high, name


def test_one_curve_is_fitted_with_a_pole_and_doubted_where_that_is_wrong():
    result, warnings = analysed(measured(0.05 / (1 + 1j * F / 9e9)).isel({"bias.current": 2}))
    assert result.relaxation_frequency.item() == pytest.approx(TRUTH["relaxation_frequency"][2], rel=0.005)
    assert result.parasitic_pole.item() == pytest.approx(9e9, rel=0.02)
    assert (warnings, "k_factor" in result) == ([], False)
    result, warnings = analysed(measured().isel({"bias.current": 2}))
    assert result["flags"] == Flag.UNTRUSTED
    assert any("the model misses the curve by over 3 %" in warning for warning in warnings)
    assert "flags" not in analysed(measured().isel({"bias.current": 2}), skip_checks="determinacy")[0]


def test_a_resonance_beyond_the_band_is_flagged():
    result, warnings = analysed(measured(noise=1e-6), band=["0 Hz", "8.5 GHz"])
    assert flags_of(result).values.tolist() == [0, 0, 0, 0, Flag.OUT_OF_BAND, Flag.OUT_OF_BAND]
    assert "the resonance is extrapolated" in warnings[0]


def test_dark_missing_and_flagged_curves_spoil_no_others():
    data = xr.concat([measured(seed=seed) for seed in range(3)], "temperature", data_vars="all")
    flags = np.zeros((3, CURRENTS.size, F.size), np.uint16)
    data.s[0, 0] = measured(0).s[0]
    data.s[0, 2, 40:60], flags[0, 2, 40:60] = 1, Flag.OVERLOAD
    data.s[1, 4], flags[1, 4] = data.s[1, 3].values, Flag.COMPLIANCE
    data.s[1, 5], flags[1, 5] = np.nan, Flag.NOT_MEASURED
    data.s[2], flags[2] = np.nan, Flag.GAP
    result, warnings = analysed(data.assign(flags=(data.s.dims[:3], flags)).isel(frequency=slice(None, None, -1)))
    expected = np.tile(TRUTH["relaxation_frequency"], (3, 1))
    expected[0, 0] = expected[1, 4:] = expected[2] = np.nan
    np.testing.assert_allclose(result.relaxation_frequency, expected, rtol=0.005)
    np.testing.assert_allclose(result.d_factor, [D, D, np.nan], rtol=0.005)
    np.testing.assert_allclose(result.k_factor, [K, K, np.nan], rtol=0.02)
    assert result["flags"].values.tolist() == [[0] * 6, [0] * 4 + [Flag.COMPLIANCE, Flag.NOT_MEASURED], [Flag.GAP] * 6]
    assert any("no response above the noise to fit (at temperature = 0 and bias.current = 1 mA)" in w for w in warnings)


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_curves_that_do_not_follow_the_bias_give_no_trusted_figure(noise):
    data = measured(0, noise)
    data.s[..., 1, 0] += PACKAGE
    result, _ = analysed(data)
    assert (result["flags"] & Flag.UNTRUSTED).all()
    assert np.isnan([result.d_factor, result.k_factor]).all()


def test_negative_currents_and_an_infinite_reading():
    data = measured().assign_coords({"bias.current": ("bias.current", -CURRENTS, {"units": "A"})})
    data.s[1, 5] = np.inf
    assert analysed(data)[0].d_factor.item() == pytest.approx(D, rel=0.005)


def test_a_level_in_decibels_along_another_axis_gives_k_without_d():
    level = (20 * np.log10(abs(measured().s[..., 1, 0]))).reset_coords(drop=True).rename({"bias.current": "step"})
    result, _ = analysed(level.assign_attrs(units="dB").to_dataset(name="response"), along="step")
    assert result.k_factor.item() == pytest.approx(K, rel=0.02)
    assert "d_factor" not in result


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (network(np.ones((201, 3, 3)), F), {}, "say which parameter"),
        (network(np.ones((5, 2, 2)), F[:5]), {}, "needs 10 frequencies or more, but laser has 5"),
        (network(np.ones((201, 2, 2)), F), {"parasitics": "common"}, "needs a bias sweep"),
        (network(np.ones((201, 2, 2)), F), {"along": "bias"}, "no axis 'bias'"),
        (network(np.ones((201, 2, 2)), F), {"current": "frequency"}, "expected it in A"),
        (measured().isel({"bias.current": []}), {}, "needs at least one point"),
        (xr.Dataset({"power": ("current", [1.0])}), {}, "has no frequency axis"),
    ],
)
def test_data_of_the_wrong_shape(data, options, cause):
    with pytest.raises(InputError, match=cause):
        analysed(data, **options)


def test_the_starter_finds_the_scenes_laser(lab):
    shipped = Path(next(iter(labctl.sequences.__path__)))
    lab.bench = shipped / "bench-fast-vcsel.yaml"
    outcome = lab.run(shipped / "modulation-response.yaml")
    assert (outcome.status, outcome.warnings) == ("done", [])
    result = lab.load("resonance")
    for current in result["bias.current"].values:  # 1/H is a quadratic in jω, whose coefficients are the poles'
        inverse = 1 / Laser(rollover=12e-3).response(current, np.array([0, 1e9]))
        ratio, omega = inverse[1] / inverse[0], 2 * np.pi * 1e9
        squared = omega**2 / (1 - ratio.real)
        found = result.sel({"bias.current": current})
        assert found.relaxation_frequency.item() == pytest.approx(np.sqrt(squared) / 2 / np.pi, rel=0.002)
        assert found.damping.item() == pytest.approx(ratio.imag * squared / omega, rel=0.005)
    # From the published constants, in centimetres: D = √(vg a / qV) / 2π, and K = 4π² photon lifetimes.
    speed, length = 2.998e10 / 3.55, 2 * 850e-7 / 3.55
    d = np.sqrt(speed * 3.5e-16 / (1.602e-19 * np.pi * 2e-4**2 * length)) / 2 / np.pi
    assert result.d_factor.item() == pytest.approx(d, rel=0.02)
    assert result.k_factor.item() == pytest.approx(4 * np.pi**2 / speed / (np.log(1 / 0.97) / length + 10), rel=0.02)
