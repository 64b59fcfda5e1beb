"""A calibration for each path of a switch."""

import numpy as np
import pytest
import xarray as xr

from labctl.common.errors import InputError
from labctl.datasets import FLAGS, network
from support import operate

FREQUENCY = np.linspace(1e8, 2e9, 6)
GAINS = {"1-2": 0.9, "1-3": 0.7, "2-3": 0.5}
IDEALS = {"open": np.eye(2), "short": -np.eye(2), "match": np.zeros((2, 2)), "thru": 1 - np.eye(2)}
DEVICE = np.array([[0.1, 0.2j], [0.6, -0.3]])
SOLT = {name: {"measured": name} for name in IDEALS}


def behind_pads(s, gains=GAINS, noise=None):
    values = np.tile(s, (len(FREQUENCY), 1, 1)).astype(complex)
    parts = [network(values * gain, FREQUENCY) for gain in gains.values()]
    data = xr.concat(parts, "pair").assign_coords(pair=list(gains))
    if noise is None:
        return data
    return xr.concat([data + noise.normal(0, 1e-3, data["s"].shape) for _ in range(8)], "repeat")


def test_each_pair_gets_its_own_terms_and_uncertainty():
    noise = np.random.default_rng(0)
    kit = {name: behind_pads(s, noise=noise).assign_coords(repeat=range(8)) for name, s in IDEALS.items()}
    paths, _ = operate("solt", kit, **SOLT)
    raw = behind_pads(DEVICE, {"2-3": 0.5, "1-2": 0.9})
    result, warnings = operate("correct", {"raw": raw, "paths": paths}, input="raw", calibration="paths")
    assert not warnings
    assert result["s"].dims == raw["s"].dims
    assert result["s"].values == pytest.approx(np.broadcast_to(DEVICE, raw["s"].shape), abs=5e-3)
    weak, strong = result["s_uncertainty"].mean(["frequency", "port_out", "port_in"]).values
    assert weak / strong == pytest.approx(0.9 / 0.5, rel=0.25)


def test_one_bad_path_is_named_and_flagged_alone():
    kit = {name: behind_pads(s) for name, s in IDEALS.items()}
    kit["thru"] = behind_pads(IDEALS["thru"], GAINS | {"1-3": 1e-4})
    paths, warnings = operate("solt", kit, **SOLT)
    result, more = operate("correct", {"raw": behind_pads(DEVICE), "paths": paths}, input="raw", calibration="paths")
    assert (
        {warning.split(":")[0] for warning in warnings} == {warning.split(":")[0] for warning in more} == {"pair 1-3"}
    )
    assert [bool(flags.any()) for flags in result[FLAGS].transpose("pair", ...)] == [False, True, False]


def test_data_without_a_calibrated_path_are_refused():
    paths, _ = operate("solt", {name: behind_pads(s) for name, s in IDEALS.items()}, **SOLT)
    other = behind_pads(DEVICE, {"2-1": 1})
    for raw, cause in (other, "must have the pair 2-1"), (other.isel(pair=0, drop=True), "only data with an axis"):
        with pytest.raises(InputError, match=cause):
            operate("correct", {"raw": raw, "paths": paths}, input="raw", calibration="paths")
