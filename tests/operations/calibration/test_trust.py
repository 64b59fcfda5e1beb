"""Mistakes are named and flagged; good calibrations are left in peace."""

import numpy as np
import pytest

from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.datasets import network
from support import operate
from support.calibration import LIGHT, METHODS, REFLECTIONS, Analyser, calibrate, correct, keys, untrusted

VNA = Analyser(noise=1e-4)
DATA = VNA.standards() | {
    "open_again": VNA.reflect(1),
    "open_short": VNA.reflect(1, -1),
    "short_open": VNA.reflect(-1, 1),
}
SWAP = {"open": "short", "short": "open"}
HALF_SWAP = {"open": "open_short", "short": "short_open"}


def lines(number, **change):
    return {"lines": [line | change if n == number else line for n, line in enumerate(keys("multiline_trl")["lines"])]}


@pytest.mark.parametrize(
    ("method", "mistake", "cause"),
    [
        *((method, SWAP, "open and the short seem swapped") for method in ("sol", "solt", "one_path", "unknown_thru")),
        ("sol", SWAP | {"standards": [{"measured": "match", "definition": {"kind": "match"}}]}, "seem swapped"),
        ("solt", HALF_SWAP, "at port 2, the open and the short seem swapped"),
        ("unknown_thru", HALF_SWAP, "seem swapped"),
        *((method, {"short": "open"}, "open and the short measure alike") for method in ("sol", *METHODS[:3])),
        ("solt", {"short": "open_again"}, "open and the short measure alike"),
        ("solt", {"short": "open", "match": "open"}, "measure alike"),
        ("solt", {"open": "match", "match": "open"}, "match swapped"),
        ("sol", {"short": "match", "match": "short"}, "match swapped"),
        *((method, {"thru": "open_again"}, "is it connected") for method in METHODS[:4]),
        ("solt", {"thru": "match"}, "is it connected"),
        ("multiline_trl", lines(2, measured="open_again"), "7 mm line passes almost no signal"),
        ("multiline_trl", lines(2, length="9 mm"), "9 mm line behaves as if its length were"),
        ("multiline_trl", lines(3, length="20 mm"), "20 mm line behaves as if its length were 24"),
        ("multiline_trl", lines(1, measured="line2"), "2 mm line behaves as if"),
        ("multiline_trl", {"reflect": {"measured": "reflect", "estimate": "open"}}, "reflect seems to be no open"),
        ("multiline_trl", {"reflect": "match"}, "reflects too little"),
        ("multiline_trl", {"switch_terms": None}, "give switch_terms"),
        ("solt", {"thru": "line2"}, "thru disagrees"),
        ("trl", {"line": {"measured": "line2", "length": "10 mm"}}, "is a length or the estimate wrong"),
        ("trl", {"line": {"measured": "thru", "length": "7 mm"}}, "measured twice"),
    ],
)
def test_a_mistake_is_named_and_flags_everything(method, mistake, cause):
    calibration, warnings = calibrate(method, DATA, **mistake)
    result, more = correct(calibration, DATA)
    assert cause in warnings[0]
    assert cause in more[0]
    assert (result["flags"] == Flag.UNTRUSTED).all()


def test_a_band_where_all_lines_are_180_degrees_apart_is_named_and_the_rest_is_right():
    vna = Analyser(np.linspace(1e9, 9e9, 81))
    vna.gamma = 1j * vna.gamma.imag
    half_wave = LIGHT / 2 / 5e9 / 2
    data = vna.standards() | {f"line{n}": vna.measure(vna.line(n * half_wave)) for n in range(3)}
    kit = [{"measured": f"line{n}", "length": f"{n * half_wave} m"} for n in range(3)]
    calibration, warnings = calibrate("multiline_trl", data, lines=kit)
    result, more = correct(calibration, data)
    for (warning,) in (warnings, more):
        assert "at 4.8 GHz to 5.2 GHz:" in warning
        assert "all lines are close to a multiple of 180°" in warning
    assert untrusted(result).sum() == 5
    assert np.abs(result["s"].values - vna.amplifier)[~untrusted(result)].max() < 1e-6


@pytest.mark.parametrize(("seed", "start", "polarity"), [(1, 1.03e9, 1), (2, 1.5e9, -1), (3, 2.11e9, 1)])
@pytest.mark.parametrize("method", METHODS)
def test_noise_long_cables_and_loss_raise_no_alarm(method, seed, start, polarity):
    vna = Analyser(np.linspace(start, 8e9, 41), seed=seed, noise=3e-4, cable=11e-9, loss_db=12, polarity=polarity)
    data = vna.standards()
    # One path alone cannot tell an analyser that inverts from an ideal open and short that are swapped.
    calibration, warnings = calibrate(method, data, check_polarity=method != "one_path" or polarity > 0)
    assert warnings == correct(calibration, data)[1] == []


def test_the_polarity_check_can_be_turned_off():
    data = Analyser(polarity=-1).standards()
    assert "skip_checks: polarity" in calibrate("sol", data)[1][0]
    assert calibrate("sol", data, check_polarity="off")[1] == calibrate("sol", data, skip_checks="polarity")[1] == []


def test_flags_and_gaps_in_a_standard_reach_the_corrected_data():
    bits = np.where(np.arange(61) == 4, Flag.OVERLOAD, 0).astype(np.uint16)
    for method, name in (("solt", "thru"), ("multiline_trl", "line1")):
        broken = DATA[name].copy(deep=True).assign(flags=("frequency", bits))
        broken["s"][20] = np.nan
        result, warnings = correct(calibrate(method, DATA | {name: broken})[0], DATA)
        assert np.flatnonzero(untrusted(result)).tolist() == [4, 20]
        assert f"at 1 GHz: in the calibration cal, {name} is flagged overload" in warnings[0]


def test_gain_is_flagged_in_a_device_that_is_passive():
    calibration = calibrate("solt", DATA)[0]
    through = np.where(VNA.frequency > 7e9, 1.2, 0.9)
    data = DATA | {"cable": VNA.measure(VNA.two_port(0, through, through, 0))}
    result, warnings = correct(calibration, data, input="cable")
    assert (untrusted(result) == (VNA.frequency > 7e9)).all()
    assert "7.125 GHz to 8 GHz: with cable corrected, it shows gain" in warnings[0]
    assert correct(calibration, data, input="cable", passive="off")[1] == []
    assert untrusted(correct(calibration, data, passive="on")[0]).all()


def test_verify_names_the_band_that_misses():
    result = correct(calibrate("solt", DATA)[0], DATA)[0]
    reference = result.assign(s=result["s"].copy(data=VNA.amplifier + 0.1 * (VNA.frequency > 7e9)[:, None, None]))
    verdict, warnings = operate("verify", {"a": result, "b": reference}, input="a", reference="b", tolerance=0.05)
    np.testing.assert_allclose(verdict["deviation"], 0.1 * (VNA.frequency > 7e9), atol=0.02)
    assert (untrusted(verdict) == (VNA.frequency > 7e9)).all()
    assert "7.125 GHz to 8 GHz" in warnings[0]


def with_receiver_phases():
    vna = Analyser(cable=2e-9)
    vna.boxes[0][:, 0, 1] *= np.exp(2j)
    vna.boxes[1][:, 1, 0] *= np.exp(-1.1j)
    return vna


@pytest.mark.parametrize("method", ["solt", "unknown_thru", "multiline_trl"])
def test_receivers_with_a_phase_of_their_own_are_not_taken_for_a_swap(method):
    assert calibrate(method, with_receiver_phases().standards())[1] == []


def test_a_swap_shows_in_the_asymmetry_of_a_real_kit_where_the_signs_cannot_tell():
    vna = with_receiver_phases()
    data = vna.standards() | {"short": vna.reflect(-vna.delayed(10e-12))}
    kit = {"short": {"measured": "short", "definition": {"delay": "5 ps"}}}
    assert calibrate("solt", data, **kit)[1] == []
    assert "seem swapped" in calibrate("solt", data, open="short", short=kit["short"] | {"measured": "open"})[1][0]


def test_a_thru_of_the_wrong_delay_is_flagged_also_where_it_turns_by_180_degrees():
    data = DATA | {"thru": VNA.measure(VNA.two_port(0, VNA.delayed(125e-12), VNA.delayed(125e-12), 0))}
    assert untrusted(calibrate("solt", data)[0]).all()


def test_the_reference_is_that_of_the_raw_data_which_must_have_only_one():
    at_75 = {name: data.assign_coords(z0=data["z0"] * 1.5) for name, data in DATA.items()}
    calibration = calibrate("solt", at_75)[0]
    assert (correct(calibration, at_75)[0]["z0"] == 75).all()
    with pytest.raises(InputError, match="device is referred to 50 ohm, but the standards of cal to 75 ohm"):
        correct(calibration, DATA)
    with pytest.raises(InputError, match="match is referred to 75 ohm, but open to 50 ohm"):
        calibrate("solt", DATA | {"match": at_75["match"]})


@pytest.mark.parametrize("delay", [2e-9, *np.linspace(44e-9, 80e-9, 10), 150e-9])
def test_a_long_cable_on_a_coarse_grid_is_not_taken_for_a_swap(delay):
    frequency = np.linspace(1e9, 10e9, 201)
    tracking, match = 0.7 * np.exp(-2j * np.pi * frequency * delay), 0.05 * np.exp(-2j * np.pi * frequency * 1e-9)
    raw = {name: 0.02 + tracking * value / (1 - match * value) for name, value in REFLECTIONS.items()}
    data = {name: network(values[:, None, None], frequency) for name, values in raw.items()}
    assert calibrate("sol", data)[1] == []
    if delay < 40e-9:
        assert "seem swapped" in calibrate("sol", data, **SWAP)[1][0]
