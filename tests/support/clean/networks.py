import numpy as np
import skrf

from labctl.datasets import network
from support import operate
from support.clean.cases import Case, cable, delayed, echoes, family, grid, log_uniform, noise, noise_level
from support.multiports import circuit, device, measure_pairs, swept


def measured(random, s, frequency, level=None):
    return network(s + noise(random, s.shape, noise_level(random) if level is None else level), frequency)


def transmission(values):
    return values[:, None, None] * np.tri(2, k=-1)


@family("cmrr", "noise_floor")
def rejection(random):
    """Both modes stay 20 dB or more above the noise."""
    frequency = grid(random)
    path = log_uniform(random, 1e-3, 1) * delayed(frequency, cable(random))
    differential = path * echoes(random, frequency, 0.3)
    common = path * log_uniform(random, 1e-3, 0.1) * echoes(random, frequency, 0.8)
    s = np.zeros((frequency.size, 3, 3), complex)
    s[:, 2, 0], s[:, 2, 1] = (common + differential) / np.sqrt(2), (common - differential) / np.sqrt(2)
    data = measured(random, s, frequency, random.choice([0, 0.1]) * np.abs(common).min())
    return Case("cmrr", {"x": operate("mixed_mode", {"x": data}, input="x", balanced=[[1, 2]])[0]}, {"input": "x"})


@family("combine", "repeated_reflections magnification")
def pairs(random):
    frequency, ports = grid(random), int(random.integers(3, 6))
    s = device(ports, random.integers(2**31), frequency) * delayed(frequency, cable(random))[:, None, None]
    name, load = [("match", 0), ("open", 1), ("75 ohm", 0.2)][random.integers(3)]
    data = measure_pairs(s, load, frequency=frequency)
    data["s"] += noise(random, data["s"].shape, random.choice([0, 1e-3, 1e-2]))
    return Case("combine", {"x": data}, {"input": "x", "terminations": name})


@family("bandwidth", "rise")
def low_pass(random):
    frequency = grid(random)
    response = echoes(random, frequency, 0.1) / (1 + 1j * frequency / log_uniform(random, 1e9, 2e10))
    data = measured(random, transmission(response * delayed(frequency, cable(random))), frequency)
    return Case("bandwidth", {"x": data}, {"input": "x", "parameter": "S21"})


@family("linearity", "small_signal")
def compression(random):
    frequency, power = grid(random), np.linspace(-40, 10, random.integers(11, 52))
    data = swept(network(transmission(echoes(random, frequency, 0.3)), frequency), "power", power, "dBm")
    data["s"] /= np.sqrt(1 + 10 ** ((data["power"] - random.uniform(-5, 10)) / 10))
    data["s"] += noise(random, data["s"].shape, 10 * noise_level(random))
    return Case("linearity", {"x": data}, {"input": "x", "parameter": "S21"})


@family("tracking", "nominal_phase")
def hybrid(random):
    frequency = grid(random)
    s = np.zeros((frequency.size, 3, 3), complex)
    s[:, 2, 0] = 0.6 * delayed(frequency, cable(random))
    skew = delayed(frequency, random.uniform(-5e-12, 5e-12))
    s[:, 1, 0] = s[:, 2, 0] * 1j ** random.integers(4) * skew * echoes(random, frequency, 0.1)
    return Case("tracking", {"x": measured(random, s, frequency)}, {"input": "x"})


def _line(frequency, delay, impedance=50.0, decibels=0.0):
    """With a loss, at the highest frequency, that grows as its root and delays as the skin effect does."""
    gamma = 2j * np.pi * frequency * delay + (1 + 1j) * decibels / 8.686 * np.sqrt(frequency / frequency[-1])
    return _medium(frequency, z0=impedance, gamma=gamma).line(1, "m")


def _medium(frequency, **line):
    return skrf.media.DefinedGammaZ0(skrf.Frequency.from_f(frequency, unit="Hz"), z0_port=50, **line)


def _deviation_from(truth):
    return lambda result: np.abs(result["s"].values - truth.s).max((1, 2))


@family("deembed", "passivity magnification interpolation")
def known_fixture(random):
    """The fixture is known on a grid of its own, with at least twenty points for each turn of its echo."""
    frequency, line = grid(random), (log_uniform(random, 2e-11, 2e-9), random.uniform(45, 55), random.uniform(0, 6))
    own = np.linspace(frequency[0], frequency[-1], 21 + int(random.uniform(40, 200) * line[0] * frequency[-1]))
    bare = _line(frequency, cable(random), random.uniform(30, 70), random.choice([0, 1]))
    data = {
        "x": measured(random, (_line(frequency, *line) ** bare).s, frequency),
        "known": network(_line(own, *line).s, own),
    }
    return Case("deembed", data, {"input": "x", "fixtures": [{"ports": 1, "network": "known"}]}, _deviation_from(bare))


def _fixture(random, frequency, delay, mismatch, trace):
    """A lead, a pad, a pin and a bond, which reflect about `mismatch` at the top of the band, and then the trace."""
    lead, pin, omega = random.uniform(0, 0.15) * delay, random.uniform(0.02, 0.2) * delay, 2 * np.pi * frequency[-1]
    pad = _medium(frequency).shunt_capacitor(random.uniform(0, 2) * mismatch / 50 / omega)
    bond = _medium(frequency).inductor(random.uniform(0, 2) * mismatch * 50 / omega)
    launch = _line(frequency, lead) ** pad ** _line(frequency, pin, 50 * (1 + mismatch * random.uniform(-0.4, 0.4)))
    return launch**bond ** _line(frequency, delay - lead - pin, *trace)


def _back_to_back(random, alike):
    top, turns = random.choice([10e9, 20e9, 40e9]), log_uniform(random, 3, 50)
    points = int(turns * log_uniform(random, 5.5, 40))
    frequency = np.linspace(top / points * random.choice([1, 1, random.uniform(0.2, 1)]), top, points)
    kind = turns / top / 2, random.choice([0.03, 0.1, 0.3, 0.6]), (random.uniform(44, 56), random.uniform(0, 5))
    left = _fixture(random, frequency, *kind)
    right = (left if alike else _fixture(random, frequency, *kind)).flipped()
    bare = _line(frequency, random.uniform(0.5, 8) / top, random.uniform(30, 70), random.uniform(0, 3))
    level = noise_level(random)
    data = {"x": measured(random, (left**bare**right).s, frequency, level)}
    data["thru"] = measured(random, (left**right).s, frequency, level)
    return Case("two_x_thru", data, {"input": "x", "thru": "thru"}, _deviation_from(bare))


family("two_x_thru", "split passivity magnification")(lambda random: _back_to_back(random, alike=True))
family("two_x_thru, unlike launches", "")(lambda random: _back_to_back(random, alike=False))


@family("open_short", "standards polarity passivity")
def pads_and_leads(random):
    frequency = grid(random)
    jw = 2j * np.pi * frequency
    pad, lead = 1 / (jw * random.uniform(1e-14, 1e-13)), random.uniform(0, 3) + jw * random.uniform(1e-11, 2e-10)
    dummy = [(1, 0, pad), (2, 0, pad), (1, 3, lead), (2, 4, lead)]
    inside = {"input": [(3, 4, log_uniform(random, 1, 1e3))], "open": [], "short": [(3, 0, 1e-6), (4, 0, 1e-6)]}
    data = {
        key: measured(random, circuit(2, dummy + part, frequency).s.values, frequency) for key, part in inside.items()
    }
    return Case("open_short", data, {key: key for key in data})
