"""What the families share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Case(NamedTuple):
    op: str
    datasets: dict
    options: dict
    error: Callable | None = None
    """Of a result, by frequency, where the method may fail on a sound input. An alarm is then not false."""
    deserved: Callable = lambda result: set()
    """Of a result, the checks that are right to speak, since the truth shows that it is as poor as they would say."""


class Family(NamedTuple):
    make: Callable
    checks: tuple[str, ...]
    """Those that look at it."""


FAMILIES = {}


def family(name, checks):
    def register(make):
        FAMILIES[name] = Family(make, tuple(checks.split()))
        return make

    return register


def log_uniform(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def grid(random, lowest=1e7, top=9e9, fewest=3):
    """Even from the lowest frequency, even over the top of the band, logarithmic, or of few points."""
    points = int(random.choice([51, 101, 201, 401]))
    grids = [
        np.linspace(lowest, top, points),
        np.linspace(max(lowest, random.uniform(0.1, 0.8) * top), top, points),
        np.geomspace(lowest, top, points),
        np.linspace(lowest, top, random.integers(fewest, 22)),
    ]
    return grids[random.integers(len(grids))]


def delayed(frequency, delay):
    return np.exp(-2j * np.pi * frequency * delay)


def cable(random):
    """A delay: 2 cm to 8 m."""
    return log_uniform(random, 0.1e-9, 40e-9)


def echoes(random, frequency, strongest):
    """A direct path of size one, and up to three echoes."""
    sizes = random.uniform(-strongest, strongest, random.integers(4))
    return 1 + sum(size / sizes.size * delayed(frequency, cable(random)) for size in sizes) + 0j * frequency


def noise(random, shape, rms):
    return rms / np.sqrt(2) * (random.normal(size=shape) + 1j * random.normal(size=shape))


def noise_level(random):
    """None, that of a good analyser, or that of a poor one."""
    return random.choice([0, 1e-4, 1e-3])
