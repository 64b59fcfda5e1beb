"""What lock-in amplifiers share: four equal poles in cascade, driven by the scene's signal and white noise."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from labctl.sim_instruments.instruments.base import Simulator
from labctl.sim_instruments.scenes.base import Phasors, Reals

_POLES = np.arange(4)
_FACTORIALS = np.array([1.0, 1.0, 2.0, 6.0])
_MEMORY = 45.0  # time constants, after which the past is below rounding
_FINEST_STEP = 0.5e-3  # seconds; resolves a picosecond on the fastest delay line
_NOISE_NODES = 32


def _impulse(age: Reals) -> Reals:
    """Each pole's response, as [pole, age], with ages in time constants."""
    return np.asarray(age ** _POLES[:, None] * np.exp(-age) / _FACTORIALS[:, None])


@lru_cache(maxsize=1)
def _quadrature() -> tuple[Reals, Reals]:
    nodes, weights = np.polynomial.legendre.leggauss(_NOISE_NODES)
    return (nodes + 1) / 2, weights / 2


@lru_cache(maxsize=256)
def _transition(span: float) -> tuple[Reals, Reals]:
    """How the state decays over a span, and a square root of the covariance that unit white noise adds in it."""
    decay = np.tril(_impulse(np.array([span]))[np.abs(_POLES[:, None] - _POLES), 0])
    (nodes, weights), reach = _quadrature(), min(span, _MEMORY / 2)
    return decay, _impulse(nodes * reach) * np.sqrt(weights * reach)


class Filter:
    """The noise has the right covariance between any two times, however they are spaced."""

    def __init__(self, lockin: Simulator, signal: Callable[[Reals], Phasors]) -> None:
        self._lockin = lockin
        self._signal = signal
        self.time = lockin.now()
        self.poles: Phasors = np.zeros(4, complex)

    def advance(self, time: float, time_constant: float, steady_from: float) -> None:
        if time <= self.time:
            return
        span = min((time - self.time) / time_constant, _MEMORY)
        steady = min(max(time - steady_from, 0.0) / time_constant, span)
        steps = min(math.ceil((span - steady) * max(16, time_constant / _FINEST_STEP)), 20000)
        # The signal counts as constant between these ages; each stretch is then integrated exactly.
        ages = np.concatenate(([0.0], steady + np.arange(steps + 1) * ((span - steady) / max(steps, 1))))
        forgotten = np.cumsum(_impulse(ages), axis=0)
        signal = self._signal(time - (ages[:-1] + ages[1:]) * (time_constant / 2))
        decay, spread = _transition(span)
        density = self._lockin.scene.noise_density / math.sqrt(2 * time_constant)
        noise = spread @ self._lockin.complex_noise(_NOISE_NODES) * density
        self.poles = decay @ self.poles + (forgotten[:, :-1] - forgotten[:, 1:]) @ signal + noise
        self.time = time
