"""Every method against a synthetic analyser whose device is known."""

import numpy as np
import pytest
import skrf
import xarray as xr

from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.datasets import network
from support import operate
from support.calibration import LENGTHS, METHODS, Analyser, calibrate, correct, untrusted

VNA = Analyser()
DATA = VNA.standards()


def error(result, truth):
    return np.abs(result["s"].values - truth).max()


@pytest.mark.parametrize("method", METHODS)
def test_recovers_an_amplifier_without_alarm(method):
    calibration, warnings = calibrate(method, DATA)
    result, more = correct(calibration, DATA)
    assert calibration.attrs["calibration"] == method
    assert error(result, VNA.amplifier) < 1e-6
    assert warnings == more == []
    assert "flags" not in result


@pytest.mark.parametrize("method", METHODS)
def test_an_analyser_without_errors_is_left_alone(method):
    vna = Analyser(np.linspace(2e9, 8e9, 13))
    vna.boxes, vna.switch = [vna.two_port(0, 1, 1, 0)] * 2, [0, 0]
    data = vna.standards()
    assert error(correct(calibrate(method, data)[0], data)[0], vna.amplifier) < 1e-6


@pytest.mark.parametrize("port", [1, 2])
def test_one_port_from_offset_shorts(port):
    delays = (0, 25, 50, 75)
    data = {f"short{d}": VNA.reflect(-VNA.delayed(2e-12 * d)) for d in delays} | {"device": VNA.reflect(0.3j, -0.6)}
    kit = [{"measured": f"short{d}", "definition": {"kind": "short", "delay": f"{d} ps"}} for d in delays]
    calibration, warnings = operate("sol", data, standards=kit, port=port)
    assert error(correct(calibration, data)[0], (0.3j, -0.6)[port - 1]) < 1e-6
    assert warnings == []


def test_coefficients_in_both_conventions_agree_with_a_circuit_model():
    f = VNA.frequency
    omega, skin = 2 * np.pi * f, np.sqrt(f / 1e9)

    def behind_offset(load, delay, loss, z0):
        impedance = z0 + (1 - 1j) * loss * skin / (2 * omega)
        tangent = np.tanh(1j * omega * delay + (1 + 1j) * loss * delay * skin / (2 * z0))
        seen = impedance * (load + impedance * tangent) / (impedance + load * tangent)
        return (seen - 50) / (seen + 50)

    capacitance = 49.4e-15 - 310e-27 * f + 23e-36 * f**2 - 0.16e-45 * f**3
    inductance = 2.1e-12 - 108e-24 * f + 2.2e-33 * f**2 - 0.01e-42 * f**3
    data = DATA | {
        "open": VNA.reflect(behind_offset(1 / (1j * omega * capacitance), 29e-12, 2.2e9, 50)),
        "short": VNA.reflect(behind_offset(1j * omega * inductance, 32e-12, 2.4e9, 49), -VNA.delayed(60e-12)),
        "match": VNA.reflect(2 / 102),
        "thru": VNA.measure(VNA.two_port(0, VNA.delayed(80e-12), VNA.delayed(80e-12), 0)),
    }
    opened = {"c0": "49.4 fF", "c1": "-310e-27 F/Hz", "c2": "23e-36 F/Hz^2", "c3": "-0.16e-45 F/Hz³"}
    shorted = {"l0": "2.1 pH", "l1": "-0.108 pH/GHz", "l2": "0.0022 pH/GHz^2", "l3": "-0.00001 pH/GHz^3"}
    shorted |= {"delay": "32 ps", "loss": "2.4 Gohm/s", "z0": "49 ohm"}
    calibration, warnings = operate(
        "tosm",
        data,
        open={"measured": "open", "definition": opened | {"delay": "29 ps", "loss": "2.2 Gohm/s"}},
        short={"port1": "short", "port2": "short", "definition": shorted, "definition2": {"delay": "30 ps"}},
        match={"measured": "match", "definition": {"resistance": "52 ohm"}},
        thru={"measured": "thru", "definition": {"delay": "80 ps"}},
    )
    assert error(correct(calibration, data)[0], VNA.amplifier) < 1e-6
    assert warnings == []


def test_a_definition_is_referred_to_z0_and_limits_the_band():
    defined = network(np.full((2, 1, 1), -0.2), [1e9, 6e9], z0=75)  # 50 ohm
    calibration, warnings = calibrate(
        "solt", DATA | {"load": defined}, match={"measured": "match", "definition": "load"}
    )
    result, more = correct(calibration, DATA)
    assert error(result, VNA.amplifier[(VNA.frequency >= 1e9) & (VNA.frequency <= 6e9)]) < 1e-6
    assert "cut to 1 GHz to 6 GHz" in warnings[0]
    assert "cut to 1 GHz to 6 GHz" in more[0]
    assert calibration.attrs["interpolated"] == ["load"]


@pytest.mark.parametrize("method", ["solt", "one_path"])
def test_isolation_removes_leakage(method):
    leak = VNA.two_port(0, 0.01j, 0.02, 0)
    data = {name: dataset.assign(s=dataset["s"] + leak) for name, dataset in DATA.items()}
    assert error(correct(calibrate(method, data, isolation="match")[0], data)[0], VNA.amplifier) < 1e-6


def test_lines_are_renormalised_with_pseudo_waves_and_give_the_probe():
    impedance = VNA.gamma / (2j * np.pi * VNA.frequency * 160e-12)
    data = dict(DATA)
    for n, length in enumerate(LENGTHS):
        cosh, sinh = np.cosh(VNA.gamma * length), np.sinh(VNA.gamma * length)
        data[f"line{n}"] = VNA.measure(skrf.network.a2s(VNA.two_port(cosh, impedance * sinh, sinh / impedance, cosh)))
    calibration, warnings = calibrate("multiline_trl", data, capacitance="1.6 pF/cm")
    assert warnings == []
    assert error(correct(calibration, data)[0], VNA.amplifier) < 1e-6
    np.testing.assert_allclose(calibration["gamma"], VNA.gamma, rtol=1e-8)
    np.testing.assert_allclose(calibration["permittivity"][-1], 4, rtol=1e-3)

    probe, warnings = operate("probe_head", {"cal": calibration}, calibration="cal", port=2)
    box = VNA.boxes[1]
    through = box[:, 1, 0] * np.sqrt(box[:, 0, 1] / box[:, 1, 0])
    assert error(probe, VNA.two_port(box[:, 0, 0], through, through, box[:, 1, 1])) < 1e-6


@pytest.mark.parametrize(("start", "delay"), [(0.5e9, None), (7e9, "410 ps")])
def test_probe_head_between_two_tiers(start, delay):
    vna = Analyser(np.linspace(start, 8e9, 61))
    through = 0.8 * vna.delayed(0.4e-9)
    tip = {name: vna.reflect(0.1 + through**2 * g / (1 - 0.05j * g)) for name, g in (("open", 1), ("short", -1))}
    tiers = {"one": calibrate("sol", vna.standards())[0], "two": calibrate("sol", tip | {"match": vna.reflect(0.1)})[0]}
    probe, warnings = operate("probe_head", tiers, calibration="two", first_tier="one", delay=delay)
    assert error(probe, vna.two_port(0.1, through, through, 0.05j)) < 1e-6
    assert warnings == []
    assert "right order" in operate("probe_head", tiers, calibration="one", first_tier="two")[1][-1]


def test_a_coarse_sweep_needs_the_delay_of_an_unknown_thru():
    vna = Analyser(np.linspace(1e9, 17e9, 6))  # at steps of 3 GHz, rounding would decide which way the phase turns
    data = vna.standards()
    assert "delay" in calibrate("unknown_thru", data)[1][0]
    calibration, warnings = calibrate("unknown_thru", data, thru={"measured": "adapter", "delay": "240 ps"})
    assert error(correct(calibration, data)[0], vna.amplifier) < 1e-6
    assert warnings == []


def test_correct_maps_over_other_axes_and_keeps_their_flags_and_variables():
    gains = xr.DataArray([0.5, 1.0, 2.0], dims="bias.current", attrs={"units": "A"})
    sweep = xr.concat([VNA.measure(VNA.amplifier * gain) for gain in gains.values], gains).rename(s="vna.s")
    sweep = sweep.assign({"bias.voltage": 2 * gains, "flags": ("bias.current", np.uint16([0, Flag.OVERLOAD, 0]))})
    result, _ = correct(calibrate("solt", DATA)[0], {"device": sweep})
    assert error(result, VNA.amplifier * gains.values[:, None, None, None]) < 1e-6
    assert result["flags"].values.tolist() == [0, Flag.OVERLOAD, 0]
    assert result["bias.voltage"].values.tolist() == [1, 2, 4]


def test_one_path_pairs_become_an_n_port():
    truth = np.arange(1, 10).reshape(3, 3) * 0.05 * VNA.delayed(1e-10)[:, None, None]
    pairs = [(0, 1), (1, 0), (2, 0), (1, 2), (0, 2), (2, 1)]
    labels = xr.DataArray([f"{a + 1}-{b + 1}" for a, b in pairs], dims="pair")
    raw = xr.concat([VNA.measure(truth[:, pair][:, :, pair]) for pair in pairs], labels)
    calibration = calibrate("one_path", DATA)[0]
    corrected, _ = correct(calibration, {"device": raw}, flipped=None)
    assert error(operate("combine", {"pairs": corrected}, input="pairs")[0], truth) < 1e-6
    with pytest.raises(InputError, match="pair 2-3 turned round"):
        correct(calibration, {"device": raw.isel(pair=slice(5))}, flipped=None)


def test_interpolation_is_recorded_and_flagged_when_the_calibration_is_too_coarse():
    for cable, trusted in ((0.1e-9, True), (3e-9, False)):
        vna, between = (Analyser(np.linspace(0.5e9, 8e9, points), cable=cable) for points in (61, 121))
        result, warnings = correct(calibrate("solt", vna.standards())[0], between.standards())
        wrong = np.abs(result["s"].values - between.amplifier).max((1, 2)) > 0.01
        assert result.attrs["interpolated"] == ["the calibration cal"]
        assert (wrong.any(), bool(warnings)) == (not trusted, not trusted)
        assert untrusted(result)[wrong].all()
        assert not untrusted(result)[::2].any()


@pytest.mark.parametrize(
    ("method", "changes", "message"),
    [
        ("sol", {"match": None}, "at least three"),
        ("sol", {"standards": ["thru"]}, "needs a definition"),
        ("sol", {"port": 3}, "no port 3"),
        ("sol", {"open": {"measured": "open", "definition": {"l0": "1 pH"}}}, "takes no l0"),
        ("sol", {"open": {"measured": "open", "definition": {"c2": "1e-36 F/Hz"}}}, "F/Hz\\^2"),
        ("sol", {"open": {"measured": "open", "definition": {"data": "open", "delay": "1 ps"}}}, "takes no delay"),
        ("sol", {"open": {"measured": "open", "definition": "thru"}}, "must be a 1-port"),
        ("sol", {"open": "swept"}, "has an axis bias"),
        ("solt", {"open": {"port1": "open"}}, "port1 and port2"),
        ("solt", {"thru": {"measured": "thru", "definition": "open"}}, "does not transmit"),
        ("multiline_trl", {"lines": [{"measured": "thru", "length": "0 m"}] * 2}, "two different lengths"),
    ],
)
def test_bad_kits_are_refused(method, changes, message):
    with pytest.raises(ValueError, match=message):
        calibrate(method, DATA | {"swept": DATA["open"].expand_dims(bias=2)}, **changes)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("solt", {"calibration": "open"}, "not a calibration"),
        ("solt", {"input": "cal"}, "no S-parameters"),
        ("solt", {"input": "one"}, "which port"),
        ("solt", {"input": "half"}, "no S12 or S22"),
        ("solt", {"input": "far"}, "no point in common"),
        ("solt", {"flipped": "flipped"}, "only for"),
        ("sol", {"port": 2}, "is for port 1"),
        ("one_path", {"flipped": None}, "both ways round"),
        ("one_path", {"flipped": "far"}, "differ along frequency"),
    ],
)
def test_data_that_cannot_be_corrected_are_refused(method, options, message):
    s = DATA["device"]["s"].values
    odd = {"one": network(s[:, :1, :1], VNA.frequency), "half": network(s * [1, 0], VNA.frequency)}
    with pytest.raises(InputError, match=message):
        correct(calibrate(method, DATA)[0], DATA | odd | {"far": network(s, 100 * VNA.frequency)}, **options)
