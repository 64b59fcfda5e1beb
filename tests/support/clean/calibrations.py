from functools import partial

import numpy as np

from labctl.datasets import network
from support.calibration import LENGTHS, REFLECTIONS, Analyser, calibrate, correct, keys
from support.clean.cases import Case, cable, delayed, family, grid, noise_level

KNOWN, LINES = "standards polarity", "polarity thru line_phase reflect permittivity passivity root_sign reciprocity"
CHECKS = {
    "sol": f"{KNOWN} residuals",
    "one_path": f"{KNOWN} thru",
    "solt": f"{KNOWN} thru residuals",
    "unknown_thru": f"{KNOWN} thru root_sign passivity",
    "trl": f"{LINES} residuals",
    "multiline_trl": f"{LINES} residuals line_length",
}
LINE_BAND = 1.3e9  # from here to 9 GHz, the single line is 20° to 160° long


def analyser(random, frequency, **changes):
    options = {"noise": noise_level(random), "cable": cable(random), "loss_db": random.uniform(0, 10)}
    return Analyser(frequency, seed=random.integers(2**31), **options | changes)


def with_uneven_lines(vna, random, spread):
    """The standards, each line's delay for its length being anywhere within a range of this relative width."""
    factors = 1 + spread * random.uniform(-0.5, 0.5, len(LENGTHS))
    lines = {f"line{n}": vna.measure(vna.line(length * factors[n])) for n, length in enumerate(LENGTHS)}
    return vna.standards() | lines


def _kit(method, random):
    vna = analyser(random, grid(random, LINE_BAND if "trl" in method else 1e7))
    return Case(method, with_uneven_lines(vna, random, 0.02), keys(method))


for _method, _checks in CHECKS.items():
    family(_method, _checks)(partial(_kit, _method))


@family("trl, noisy and over several turns", "")
def noisy_single_line(random):
    """Not clean: where the line is near a multiple of 180°, the result is wrong. It shows what passes unflagged."""
    vna = analyser(random, np.linspace(1e9, 30e9, 291), noise=random.choice([1e-3, 3e-3, 6e-3]), loss_db=3.0)
    vna.gamma = random.uniform(0, 1) * vna.gamma.real + 1j * vna.gamma.imag
    device = vna.two_port(0.3j, 0.7, 0.7, -0.4)
    data = vna.standards() | {"device": vna.measure(device)}

    def error(calibration):
        return np.abs(correct(calibration, data)[0]["s"].values - device).max((1, 2))

    return Case("trl", data, keys("trl"), error)


@family("correct", "passivity")
def passive_device(random):
    vna = analyser(random, grid(random))
    through = delayed(vna.frequency, cable(random)) * random.choice([1, 0.9, 0.3])
    data = vna.standards() | {"device": vna.measure(vna.two_port(0, through, through, 0))}
    data["cal"] = calibrate("solt", data, skip_checks="polarity")[0]
    return Case("correct", data, {"input": "device", "calibration": "cal"})


@family("probe_head", "passivity root_sign")
def probe_head(random):
    frequency = grid(random)
    passed = random.uniform(0.5, 0.9) * delayed(frequency, random.uniform(20e-12, 200e-12))
    seen = {name: 0.05 + passed**2 * value / (1 - 0.05j * value) for name, value in REFLECTIONS.items()}
    data = {name: network(values[:, None, None], frequency) for name, values in seen.items()}
    return Case("probe_head", {"tip": calibrate("sol", data, skip_checks="polarity")[0]}, {"calibration": "tip"})
