"""Every operation maps over a sweep, and carries the uncertainty of a mean."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from labctl.datasets import network
from support import operate
from support.waveforms import PS, against_frequency, gaussian, scan

TIME = np.arange(64) * PS
FREQUENCY = np.arange(12) * 20e9
PULSES = gaussian(TIME, 12 * PS, 4 * PS) + 0.3 * gaussian(TIME, 40 * PS, 4 * PS)
SITES = np.arange(8) * 5e-4
WAVE = np.exp(-500j * SITES) + 0.5 * np.exp(500j * SITES)
INPUTS = {
    "scan": scan(TIME, PULSES, y=0.05 * PULSES),
    "spectrum": against_frequency(FREQUENCY, h=1 / (1 + 1j * FREQUENCY / 200e9)),
    "sweep": against_frequency(np.arange(1, 4) * 82e6 - 1e6, x=np.ones(3), y=np.ones(3)),
    "wave": xr.Dataset({"v": ("position", WAVE)}, {"position": ("position", SITES, {"units": "m"})}),
    "load": network(np.full((12, 1, 1), 0.2), FREQUENCY),
    "head": network(np.tile([[0.1, 0.9], [0.9, 0.1]], (12, 1, 1)), FREQUENCY),
    "known": xr.Dataset({"x": ((), 1e-3, {"units": "V"})}),
}
BAND = {"band": ["0 Hz", "100 GHz"]}
GATES = {"incident": ["0 ps", "26 ps"], "reflected": ["26 ps", "63 ps"]}
CASES = [
    ("spectrum", "scan", "x", {}),
    ("waveform", "spectrum", "h", {}),
    ("normalize", "spectrum", "h", {"band": ["20 GHz", "80 GHz"]}),
    ("baseline", "scan", "x", {"quiet": ["55 ps", "63 ps"], "slope": "on"}),
    ("gate", "scan", "x", {}),
    ("auto_phase", "scan", "x", {"phase": "3 deg"}),
    ("equivalent_time", "scan", "x", {"drive": "1 GHz", "offset": "-10 Hz"}),
    ("pulse_figures", "scan", "width", {}),
    ("scan_ratio", "scan", "ratio", {"reference": "scan", **BAND}),
    ("source_response", "scan", "v50", {"source": "load", "probe": "head", "termination": "load"}),
    ("probe_scale", "scan", "x", {"reference": "known", "voltage": "10 mV"}),
    ("deconvolve", "scan", "x", {"response": "spectrum"}),
    ("remove_loading", "load", "s", {"probe": "head"}),
    ("standing_wave", "wave", "s", {"frequency": "10 GHz"}),
    ("harmonic_ratio", "sweep", "ratio", {"reference": "sweep", "repetition_rate": "82 MHz"}),
    ("pulse_s_parameters", "scan", "s", {"s21": "scan", "s12": "scan", "s22": "scan", "gates": GATES, **BAND}),
]


@pytest.mark.parametrize(("op", "given", "name", "options"), CASES, ids=[case[0] for case in CASES])
def test_the_result_of_a_mean_matches_the_results_of_its_repeats(op, given, name, options):
    def run(data):
        key = "s11" if op == "pulse_s_parameters" else "input"
        return operate(op, INPUTS | {"data": data}, **{key: "data"}, **options)[0]

    random = np.random.default_rng(0)
    rows = [INPUTS[given].map(lambda v: v.copy(data=v.values + random.normal(0, 1e-5, v.shape))) for _ in range(4)]
    sweep = xr.concat(rows, "bias", data_vars="all").transpose(..., "bias")
    each = run(sweep)[name].transpose("bias", ...)
    result = run(operate("average", {"sweep": sweep}, input="sweep", over="bias")[0])
    scale = float(abs(each).max())
    assert_allclose(result[name], each.mean("bias"), atol=1e-6 * scale)
    assert_allclose(result[f"{name}_uncertainty"], each.std("bias", ddof=1) / 2, rtol=0.01, atol=1e-9 * scale)
