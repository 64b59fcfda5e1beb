import numpy as np
import pytest
import xarray as xr

from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.datasets import network
from support import operate

X = np.linspace(0, 1, 11)


def curve(values, x=X, unit="V", name="v", axis="current", uncertainty=None):
    data = xr.Dataset({name: (axis, values, {"units": unit})}, {axis: (axis, x, {"units": "A"})})
    if uncertainty is not None:
        data[f"{name}_uncertainty"] = (axis, np.full(len(x), uncertainty), {"units": unit})
    return data


def compare(datasets, **options):
    return operate("compare", datasets, **{"inputs": list(datasets), **options})


def test_overlay_difference_and_repeatability():
    other = curve(X + 2, name="bias.v", axis="bias.current")
    result, warnings = compare({"a": curve(X), "b": curve(X + 1), "c": other}, reference="b", along="sample")
    np.testing.assert_allclose(result.v.sel(sample="c"), X + 2)
    np.testing.assert_allclose(result.v_difference.mean("current"), [-1, 0, 1])
    np.testing.assert_allclose(result.v_repeatability, 1)
    assert result.v_difference.units == "V"
    assert "agreement" not in result
    assert not warnings


def test_agreement_within_the_stated_uncertainties():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 4000)
    a, b = (curve(rng.normal(0, u, x.size), x, uncertainty=u) for u in (0.3, 0.4))
    result, warnings = compare({"a": a, "b": b})
    assert float(result.agreement) == pytest.approx(0.9545, abs=0.01)
    np.testing.assert_allclose(result.v_difference_uncertainty.sel(source="b"), 0.5)
    assert not warnings
    result, warnings = compare({"a": a, "b": b, "c": curve(3 + 0 * x, x)})
    assert result.agreement == 0
    assert "c agrees with the reference at 0 %" in warnings[0]


def test_single_figures_under_other_names_and_numbers_as_labels():
    a = xr.Dataset({"threshold": 1.0, "threshold_uncertainty": 0.1})
    inputs = {1: {"dataset": "a", "variable": "threshold"}, 2: {"dataset": "b", "variable": "knee"}}
    result, _ = compare({"a": a, "b": xr.Dataset({"knee": 1.15})}, inputs=inputs, reference=2)
    assert float(result.knee_deviation.sel(source="1")) == pytest.approx(1.5)
    assert result.agreement == 1


def test_other_grids_meet_over_their_common_range_with_their_flags():
    x = np.linspace(1.45, 0.45, 11)
    b = curve(2 * x, x).assign(flags=("current", (np.arange(11) == 10) * np.uint16(Flag.OVERLOAD)))
    result, warnings = compare({"a": curve(2 * X), "b": b})
    np.testing.assert_allclose(result.current, X[5:])
    np.testing.assert_allclose(result.v_difference, 0, atol=1e-12)
    assert result["flags"].transpose("source", ...).values.tolist() == [[0] * 6, [1, 0, 0, 0, 0, 0]]
    assert "500 mA to 1 A" in warnings[0]
    assert result.attrs["interpolated"] == ["b"]


def test_networks_against_bias_and_a_single_reference():
    def line(frequency, **options):
        return network(np.exp(-2j * np.pi * frequency * 1e-9)[:, None, None], frequency, **options)

    f = np.linspace(1e9, 2e9, 21)
    swept = line(np.linspace(0.5e9, 3e9, 38)).expand_dims(bias=[1.0, 2.0])
    result, _ = compare({"a": line(f), "b": swept})
    assert result.s.dims == ("source", "bias", "frequency", "port_out", "port_in")
    assert abs(result.s_difference).max() < 1e-9
    assert result.s_repeatability.dtype == float
    with pytest.raises(InputError, match="reference impedance"):
        compare({"a": line(f), "b": line(f, z0=75.0)})


def test_angles_wrap_and_levels_differ_in_db():
    result, _ = compare({"a": curve(179 + 0 * X, unit="deg"), "b": curve(-179 + 0 * X, unit="deg")})
    np.testing.assert_allclose(result.v_difference[1], 2)
    assert compare({"a": curve(X, unit="dBm"), "b": curve(X, unit="dBm")})[0].v_difference.units == "dB"


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        (curve(X, unit="W"), {}, "a power .W. in b but a voltage"),
        (curve(X, X + 2), {}, "no current in common"),
        (curve(X, name="w"), {}, "share no variable"),
        (curve(X, axis="time"), {}, "lies along"),
        (curve(X, X // 0.5), {}, "repeats values"),
        (curve(X), {"along": "current"}, "choose another name"),
        (curve(X), {"reference": "c"}, "no input is labelled"),
        (curve(X), {"inputs": ["a"]}, "at least two"),
    ],
)
def test_what_cannot_be_compared(other, options, message):
    with pytest.raises(ValueError, match=message):
        compare({"a": curve(X), "b": other}, **options)
