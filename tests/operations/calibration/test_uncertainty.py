"""The uncertainty that is carried, against the scatter of many whole calibrations."""

import numpy as np
import pytest
import xarray as xr

from labctl.analysis.calibration.lines import Kit, solve_lines
from labctl.analysis.calibration.terms import reflections, without_switch
from labctl.datasets import NETWORK_AXES
from support import operate
from support.calibration import LENGTHS, Analyser, calibrate, correct

NOISE = 1e-3
FREQUENCY = np.linspace(3e9, 6e9, 6)


def scatter(method, trials=60):
    """Frequencies are solved apart, so the trials can be one sweep that visits each many times."""
    vna = Analyser(np.repeat(FREQUENCY, trials) + np.tile(np.arange(trials), FREQUENCY.size), noise=NOISE)
    data = vna.standards()
    miss = correct(calibrate(method, data)[0], data)[0]["s"].values - vna.amplifier
    return np.sqrt((np.abs(miss) ** 2).mean(0))


def carried(method, data):
    result = correct(calibrate(method, data)[0], data)[0]
    return np.sqrt((result["s_uncertainty"].values ** 2).mean(0))


@pytest.mark.parametrize("method", ["solt", "unknown_thru", "one_path", "multiline_trl"])
def test_given_uncertainties_match_brute_force(method):
    data = Analyser(FREQUENCY).standards()
    data |= {
        name: d.assign(s_uncertainty=xr.full_like(d["s"].real, NOISE)) for name, d in data.items() if name != "switch"
    }
    np.testing.assert_allclose(carried(method, data), scatter(method), rtol=0.15)


def test_repeats_are_averaged_and_match_brute_force():
    vna = Analyser(FREQUENCY, noise=NOISE * np.sqrt(16))
    repeats = [vna.standards() for _ in range(16)]
    data = {
        name: xr.concat([one[name] for one in repeats], "repeat")
        for name in ("open", "short", "match", "thru", "device")
    }
    data["device"] = operate("average", data, input="device")[0]
    np.testing.assert_allclose(carried("solt", data), scatter("solt"), rtol=0.2)


def test_the_calibrations_error_is_common_to_a_sweep_and_does_not_average_away():
    data = Analyser(FREQUENCY).standards()
    data["match"] = data["match"].assign(s_uncertainty=xr.full_like(data["match"]["s"].real, NOISE))
    data["device"] = data["device"].expand_dims(bias=[1.0, 2.0, 3.0])
    result = correct(calibrate("sol", data)[0], data)[0]
    assert result["s_uncertainty"].dims == ("bias", *NETWORK_AXES)
    assert result["s_uncertainty"].min() > NOISE / 2
    np.testing.assert_allclose(result["s_uncertainty"][0], result["s_uncertainty"][2])


def test_the_small_step_for_draws_agrees_with_solving_each_in_full():
    vna = Analyser(FREQUENCY, noise=1e-5)
    draws = [vna.standards() for _ in range(2)]
    switch = np.stack(vna.switch, -1)
    lines = np.array([[without_switch(d[f"line{n}"]["s"].values, switch) for n in range(4)] for d in draws])
    kit = Kit(FREQUENCY, np.array(LENGTHS), lines, np.array([reflections(d["reflect"]["s"].values) for d in draws]))
    stepped = solve_lines(kit, 4, -1, 0)
    full = [solve_lines(kit._replace(lines=kit.lines[n], reflect=kit.reflect[n]), 4, -1, 0) for n in range(2)]
    for part in (lambda s: s.boxes[..., 0, 0], lambda s: s.boxes[..., 1, 1], lambda s: s.gamma):
        change = part(full[1]) - part(full[0])
        assert np.linalg.norm(part(stepped)[1] - part(stepped)[0] - change) < 0.15 * np.linalg.norm(change)
