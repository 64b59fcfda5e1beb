import numpy as np
import pytest
import xarray as xr

from labctl.common.errors import InputError
from labctl.common.flags import Flag
from support import operate
from support.lasers import random_laser, rate_equation_laser

CURRENT = np.linspace(0, 7e-3, 141)


def sweep(light, current=CURRENT, unit="W"):
    axes = ("laser", "bias.current")[-np.ndim(light) :]
    return xr.Dataset(
        {
            "meter.power": (axes, light, {"units": unit}),
            "bias.voltage": ("bias.current", 0.08 * np.log1p(np.abs(current) / 1e-12) + 60 * current, {"units": "V"}),
        },
        {"bias.current": ("bias.current", current, {"units": "A"})},
    )


def liv(data, **options):
    return operate("liv", {"curve": data}, input="curve", **options)


def sharp(current):
    return 0.5 * np.maximum(current - 0.9e-3, 0) + 0.01 * current


def test_the_published_rate_equation_laser():
    light, threshold = rate_equation_laser(CURRENT)
    assert (threshold, light[60]) == pytest.approx((0.472e-3, 1.825e-3), rel=2e-3)
    result, warnings = liv(sweep(light))
    assert float(result.threshold) == pytest.approx(0.472e-3, abs=2 * float(result.threshold_uncertainty))
    assert float(result.threshold) == pytest.approx(0.472e-3, rel=0.01)
    assert float(result.slope) == pytest.approx(0.718, rel=2e-3)
    assert float(result.dynamic_resistance) == pytest.approx(60 + 0.08 / 3.3e-3, rel=0.03)
    assert (result.slope.units, result.dynamic_resistance.units) == ("W/A", "ohm")
    assert np.isnan(result.rollover)
    assert not warnings
    np.testing.assert_array_equal(result.power, light)


@pytest.mark.parametrize("shape", ["rate", "soft", "sharp", "kinked"])
def test_thresholds_of_hot_noisy_lasers(shape):
    rng = np.random.default_rng(5)
    lights, thresholds = zip(*(random_laser(rng, CURRENT, shape) for _ in range(15)), strict=True)
    result, _ = liv(sweep(np.array(lights)))
    np.testing.assert_allclose(result.threshold, thresholds, rtol=0.05)
    assert "flags" not in result
    assert np.median(result.threshold_uncertainty / result.threshold) < 0.015


@pytest.mark.parametrize(("current", "noise"), [(CURRENT, 10), (CURRENT[::4], 5), (CURRENT[::10], 1)])
def test_a_wrong_threshold_is_never_passed_off_as_right(current, noise):
    rng, wrong = np.random.default_rng(2), 0
    for shape in ["rate", "soft", "kinked", "kinked"] * 5:
        light, threshold = random_laser(rng, current, shape, noise)
        result, warnings = liv(sweep(light, current))
        if not abs(float(result.threshold) / threshold - 1) <= 0.05:
            wrong += 1
            assert "threshold" in warnings[0]
        assert ("flags" in result) != bool(result.threshold_uncertainty <= 0.05 * result.threshold)
    assert wrong


def test_rollover_back_to_darkness():
    current = np.linspace(0, 16e-3, 161)
    light = 0.5 * np.maximum(current - 1e-3, 0) * np.maximum(1 - (current / 12e-3) ** 2, 0)
    result, _ = liv(sweep(light + np.random.default_rng(0).normal(0, 2e-6, 161), current))
    assert float(result.threshold) == pytest.approx(1e-3, rel=0.02)
    assert float(result.rollover) == pytest.approx((1 + np.sqrt(1 + 3 * 144)) / 3e3, rel=0.02)
    assert float(result.linear_to) == pytest.approx(12e-3 * np.sqrt(0.1), rel=0.15)
    assert result.linear_middle == (result.linear_from + result.linear_to) / 2


@pytest.mark.parametrize(
    "current",
    [
        CURRENT[::-1],
        CURRENT[::10],
        np.r_[CURRENT, CURRENT[::-1]],
        np.geomspace(1e-5, 7e-3, 30),
        np.random.default_rng(0).uniform(0, 7e-3, 60),
        np.linspace(-2e-3, 7e-3, 91),
        CURRENT[10:30],
    ],
    ids=["falling", "coarse", "there and back", "logarithmic", "unordered", "from reverse", "near threshold"],
)
def test_any_order_and_spacing(current):
    assert float(liv(sweep(sharp(current), current))[0].threshold) == pytest.approx(0.9e-3, rel=0.02)


def test_gaps_spikes_and_flagged_points_are_left_out():
    light, flags = sharp(CURRENT), np.zeros(141, np.uint16)
    light[[5, 20, 21]], light[9], light[24:30], flags[24:30] = np.nan, 5e-3, 0, Flag.OVERLOAD
    result, warnings = liv(sweep(light).assign(flags=("bias.current", flags)))
    assert float(result.threshold) == pytest.approx(0.9e-3, rel=0.01)
    assert warnings[0] == "flagged points are left out: 6 of 141"
    assert [warning.partition(" is far")[0] for warning in warnings[1:]] == ["the light at 450 uA"]
    assert result.power[9] == 5e-3
    assert "flags" not in result
    assert np.isnan(result.power[24:30]).all()


def test_a_voltage_sweep_with_measured_current_and_light_in_dbm():
    data = xr.Dataset(
        {
            "smu.current": ("smu.voltage", CURRENT, {"units": "A"}),
            "light": ("smu.voltage", 10 * np.log10(sharp(CURRENT) / 1e-3 + 1e-6), {"units": "dBm"}),
        },
        {"smu.voltage": ("smu.voltage", 1.5 + 70 * CURRENT, {"units": "V"})},
    )
    result, _ = liv(data, power="light")
    found = [float(result[name]) for name in ("threshold", "slope", "dynamic_resistance")]
    assert found == pytest.approx([0.9e-3, 0.51, 70], rel=0.01)
    assert "dynamic_resistance" not in liv(data.drop_vars("smu.voltage"), power="light")[0]


PART = CURRENT / 7e-3


@pytest.mark.parametrize(
    ("current", "light"),
    [
        (CURRENT, 0 * PART),
        (CURRENT, np.nan * PART),
        (CURRENT, PART / (1 + PART)),
        (CURRENT, PART**2),
        (CURRENT, (np.sqrt(1 + 100 * PART) - 1) ** 2 * (1 - PART / 2) / 80),
        (CURRENT + 2e-3, 300 * rate_equation_laser(CURRENT + 2e-3, heating=80)[0]),
        (PART * 0.33e-3, 5e4 * rate_equation_laser(PART * 0.33e-3)[0]),
        (PART * 0.40e-3, 5e4 * rate_equation_laser(PART * 0.40e-3)[0]),
    ],
    ids=["dead", "unmeasured", "LED", "square law", "LED with droop", "all above", "all below", "nearly there"],
)
def test_says_when_there_is_no_threshold(current, light):
    noise = np.array([[0], [3e-3], [2e-2]]) * np.random.default_rng(1).normal(size=(3, 141))
    result, warnings = liv(sweep(1e-3 * (light + noise), current))
    assert result.threshold.isnull().all()
    assert (result["flags"] == Flag.UNTRUSTED).all()
    assert "no threshold" in warnings[0]


def test_only_the_dead_laser_is_flagged_and_named():
    result, warnings = liv(sweep(np.array([sharp(CURRENT), 0 * CURRENT])).assign_coords(laser=["good", "dead"]))
    assert result["flags"].values.tolist() == [0, Flag.UNTRUSTED]
    assert warnings[0].endswith("(at laser = dead)")


def test_wrong_variables_are_refused():
    with pytest.raises(InputError, match="no variable 'power'"):
        liv(sweep(CURRENT).drop_vars("meter.power"))
    with pytest.raises(InputError, match="is a voltage"):
        liv(sweep(CURRENT), current="voltage")


def test_the_plain_line_of_a_datasheet():
    light = 0.4 * np.maximum(CURRENT - 1e-3, 0) + 0.02 * CURRENT  # above threshold, 0.42 I - 0.4 mW
    result, _ = liv(sweep(light))
    assert [result.line_threshold, result.line_slope] == pytest.approx([0.4e-3 / 0.42, 0.42])
    assert (result.line_threshold.units, result.line_slope.units) == ("A", "W/A")
    bent = light - 20 * np.maximum(CURRENT - 3e-3, 0) ** 2
    assert liv(sweep(bent), line_range=["1.5 mA", "3 mA"])[0].line_threshold == pytest.approx(0.4e-3 / 0.42)


def test_a_spike_stays_in_the_fits_if_that_check_is_off():
    light = sharp(CURRENT)
    light[60] += 1e-3
    assert liv(sweep(light))[0].line_slope == pytest.approx(0.51)
    result, warnings = liv(sweep(light), skip_checks="spikes", line_range=["2 mA", "6 mA"])
    assert result.line_slope == pytest.approx(np.polyfit(CURRENT[40:121], light[40:121], 1)[0])
    assert not any("neighbours" in warning for warning in warnings)


@pytest.mark.parametrize("width", [0.002, 0.015])
@pytest.mark.parametrize("knee", [0.85, 0.9, 0.94, 0.97])
def test_a_late_knee_is_placed_or_said_to_be_late(knee, width):
    current = np.linspace(0, 0.5, 126)
    light = 1e-3 * current + 0.01 * current**2 + 0.1 * width * np.logaddexp(0, (2 * current - knee) / width)
    result, warnings = liv(sweep(light, current))
    if np.isnan(result.threshold):
        assert "too near the end" in warnings[0]
        assert knee > 0.9
    else:
        assert result.threshold == pytest.approx(knee / 2, rel=0.02)
