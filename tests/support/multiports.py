"""N-ports and measurements of them, worked out without labctl's own algebra."""

from itertools import combinations

import numpy as np
import xarray as xr

from labctl.datasets import network

FREQUENCY = np.linspace(1e8, 4e9, 40)


def noise(shape, size, seed=0):
    """Complex, with this rms."""
    random = np.random.default_rng(seed)
    return size / np.sqrt(2) * (random.normal(size=shape) + 1j * random.normal(size=shape))


def device(ports, seed=0, frequency=FREQUENCY):
    """Smooth, passive and not reciprocal."""
    random = np.random.default_rng(seed)
    delays, phases, sizes = random.uniform(size=(3, ports, ports))
    return (0.5 + 0.45 * sizes) / ports * np.exp(2j * np.pi * (phases - 4e-10 * delays * frequency[:, None, None]))


def terminated(s, kept, loads):
    """The network seen at some ports while the others end in these reflections."""
    idle = [port for port in range(s.shape[-1]) if port not in kept]
    gamma = np.diag(np.broadcast_to(loads, s.shape[-1])[idle])
    inner = gamma @ np.linalg.inv(np.eye(len(idle)) - s[..., idle, :][..., idle] @ gamma)
    return s[..., kept, :][..., kept] + s[..., kept, :][..., idle] @ inner @ s[..., idle, :][..., kept]


def measure_pairs(s, loads=0, pairs=None, frequency=FREQUENCY):
    pairs = pairs or list(combinations(range(1, s.shape[-1] + 1), 2))
    each = [network(terminated(s, [a - 1, b - 1], loads), frequency) for a, b in pairs]
    return xr.concat(each, "pair").assign_coords(pair=[f"{a}-{b}" for a, b in pairs])


def swept(dataset, axis, values, unit=""):
    """A writable copy at each value of a new axis."""
    return (
        dataset.expand_dims({axis: len(values)}).assign_coords({axis: (axis, values, {"units": unit})}).copy(deep=True)
    )


def circuit(ports, branches, frequency=FREQUENCY):
    """By nodal analysis. A branch is (node, node, impedance); node 0 is ground, and the ports come first."""
    nodes = max(max(a, b) for a, b, _ in branches)
    y = np.zeros((len(frequency), nodes + 1, nodes + 1), dtype=complex)
    for a, b, impedance in [*branches, *((port, 0, 50) for port in range(1, ports + 1))]:
        for row, column, sign in ((a, a, 1), (b, b, 1), (a, b, -1), (b, a, -1)):
            y[:, row, column] += sign / impedance
    return network(np.linalg.inv(y[:, 1:, 1:])[:, :ports, :ports] / 25 - np.eye(ports), frequency)


def laser(imbalance, frequency=FREQUENCY, gain=0.5):
    """Anode, cathode and photodetector, with a CMRR of 1/imbalance."""
    s = np.zeros((len(frequency), 3, 3), dtype=complex)
    s[:, :2, :2], s[:, 2, 2] = [[0.4, 0.5], [0.5, 0.4]], -0.1
    s[:, 2, :2] = gain * np.exp(-2j * np.pi * frequency[:, None] * 2e-10) * [imbalance + 1, imbalance - 1]
    return s
