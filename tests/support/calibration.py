"""An analyser with error boxes and switch terms, solved wave by wave and so independent of the error-term algebra."""

import numpy as np

from labctl.datasets import network
from support import operate

LIGHT = 299_792_458.0
REFLECTIONS = {"open": 1.0, "short": -1.0, "match": 0.0}
LENGTHS = (0.0, 2e-3, 7e-3, 24e-3)
METHODS = ("solt", "unknown_thru", "one_path", "trl", "multiline_trl")


class Analyser:
    def __init__(self, frequency=None, *, seed=0, noise=0.0, cable=0.3e-9, loss_db=3.0, polarity=1):
        self.frequency = np.linspace(0.5e9, 8e9, 61) if frequency is None else np.asarray(frequency)
        self.random, self.noise = np.random.default_rng(seed), noise
        self.boxes = []
        for delay in (cable, 1.1 * cable):
            through = self.delayed(delay) * 10 ** (-loss_db / 20 * np.sqrt(self.frequency / self.frequency[-1]))
            outward = polarity * self.random.uniform(0.7, 1.1) * through
            self.boxes.append(self.two_port(self._ripple(0.08, cable), outward, through, self._ripple(0.2, cable)))
        self.switch = [polarity * self._ripple(0.2, cable), polarity * self._ripple(0.15, cable)]
        self.gamma = 2j * np.pi * self.frequency * np.sqrt(4.0) / LIGHT + 3.0 * np.sqrt(self.frequency / 1e9)
        self.amplifier = self.two_port(0.3j * self.delayed(1e-10), 0.02, 8 * self.delayed(2e-10), -0.4)

    def delayed(self, delay):
        return np.exp(-2j * np.pi * self.frequency * delay)

    def _ripple(self, size, cable):
        return size * np.exp(2j * np.pi * self.random.random()) * self.delayed(2 * cable * self.random.random())

    def two_port(self, s11, s12, s21, s22):
        return np.stack(np.broadcast_arrays(s11, s12, s21, s22, self.frequency + 0j)[:4], -1).reshape(-1, 2, 2) + 0j

    def line(self, length):
        through = np.exp(-self.gamma * length)
        return self.two_port(0, through, through, 0)

    def measure(self, device):
        (a, b), identity = self.boxes, np.eye(2)
        e00, e01, e10, e11 = (self.two_port(a[:, i, j], 0, 0, b[:, i, j]) for i in (0, 1) for j in (0, 1))
        s = e00 + e01 @ device @ np.linalg.inv(identity - e11 @ device) @ e10
        raw = np.empty_like(s)
        for port, idle in enumerate((self.two_port(0, 0, 0, self.switch[0]), self.two_port(self.switch[1], 0, 0, 0))):
            raw[..., port] = np.linalg.solve(identity - s @ idle, s)[..., port]
        noise = self.random.normal(size=(2, *raw.shape)) * self.noise / np.sqrt(2)
        return network(raw + noise[0] + 1j * noise[1], self.frequency)

    def reflect(self, first, second=None):
        return self.measure(self.two_port(first, 0, 0, first if second is None else second))

    def standards(self):
        adapter = 0.7 * self.delayed(0.25e-9)
        return {
            **{name: self.reflect(value) for name, value in REFLECTIONS.items()},
            **{f"line{n}": self.measure(self.line(length)) for n, length in enumerate(LENGTHS)},
            "thru": self.measure(self.line(0)),
            "adapter": self.measure(self.two_port(0.1, adapter, adapter, -0.15j)),
            "reflect": self.reflect(-0.98 * np.exp(-2 * self.gamma * 1e-3)),
            "switch": network(self.two_port(0, self.switch[1], self.switch[0], 0), self.frequency),
            "device": self.measure(self.amplifier),
            "flipped": self.measure(self.amplifier[:, ::-1, ::-1]),
        }


def keys(method):
    """The options that calibrate with `Analyser.standards`."""
    known = {name: name for name in REFLECTIONS}
    lines = [{"measured": f"line{n}", "length": f"{length} m"} for n, length in enumerate(LENGTHS)]
    trl = {"reflect": "reflect", "switch_terms": "switch", "permittivity_estimate": 4.3}
    return {
        "sol": known,
        "solt": {**known, "thru": "thru"},
        "one_path": {**known, "thru": "thru"},
        "unknown_thru": {**known, "thru": "adapter", "switch_terms": "switch"},
        "trl": {**trl, "thru": "thru", "line": lines[2]},
        "multiline_trl": {**trl, "lines": lines},
    }[method]


def calibrate(method, data, **changes):
    return operate(method, data, **keys(method) | changes)


def correct(calibration, data, /, **options):
    if calibration.attrs["calibration"] == "one_path" and "port" not in options:
        options = {"flipped": "flipped", **options}
    return operate("correct", {**data, "cal": calibration}, **{"input": "device", "calibration": "cal", **options})


def untrusted(dataset):
    """By frequency."""
    return dataset["flags"].values != 0 if "flags" in dataset else np.zeros(dataset.sizes["frequency"], bool)
