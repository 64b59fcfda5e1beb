import numpy as np
import xarray as xr

from support.circuits import MODELS, capacitor, resistor, two_port, with_noise
from support.clean.cases import Case, family, grid, log_uniform, noise_level
from support.lasers import random_laser


@family("liv", "threshold spikes")
def laser(random):
    current = [np.linspace(0, 7e-3, 141), np.linspace(0, 7e-3, 71), np.geomspace(5e-5, 7e-3, 81)][random.integers(3)]
    light, _ = random_laser(random, current, random.choice(["rate", "soft", "sharp"]), random.choice([0, 1]))
    data = xr.Dataset({"power": ("current", light, {"units": "W"})}, {"current": ("current", current, {"units": "A"})})
    return Case("liv", {"x": data}, {"input": "x"})


@family("component", "mounting")
def part(random):
    frequency = grid(random)
    z = capacitor(frequency, log_uniform(random, 1e-13, 1e-6))
    return Case("component", {"x": with_noise(two_port(frequency, z), noise_level(random), random)}, {"input": "x"})


@family("fit", "residuals determinacy")
def model(random):
    frequency = grid(random, fewest=11)
    truth = {"R": random.uniform(300, 800), "L": 0.4308e-9, "C": 0.0796e-12, "Lpad": 0.184e-9}
    data = with_noise(two_port(frequency, resistor(frequency, truth["R"])), noise_level(random), random)

    def deserved(result):
        return {"determinacy" for name, value in truth.items() if abs(result[name] / value - 1) > 0.1}

    return Case("fit", {"x": data}, {"input": "x", "netlist": str(MODELS / "resistor.cir")}, deserved=deserved)


@family("compare", "agreement")
def same_twice(random):
    """Two measurements of one curve, each with the uncertainty that it has."""
    frequency = grid(random)

    def measurement():
        variables = {"y": 1 + random.normal(0, 0.01, frequency.size), "y_uncertainty": np.full(frequency.size, 0.01)}
        return xr.Dataset({name: ("frequency", values) for name, values in variables.items()}, {"frequency": frequency})

    return Case("compare", {"a": measurement(), "b": measurement()}, {"inputs": ["a", "b"]})
