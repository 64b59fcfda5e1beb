"""A hybrid whose two outputs are not quite alike."""

from typing import Annotated

import numpy as np
from pydantic import Field

from labctl.common.clock import Clock
from labctl.common.schema import Angle, Decibels, Time
from labctl.sim_instruments.scenes.base import SCENES, Phasors, Reals
from labctl.sim_instruments.scenes.cabling import NetworkScene, NetworkSpec

_DELAY = 400e-12
_ISOLATION = 0.03


@SCENES.register("hybrid")
class Hybrid(NetworkScene):
    """Port 1 is the input, and 2 and 3 are the outputs. The fourth port is terminated inside."""

    class Options(NetworkSpec):
        """A power splitter, quadrature hybrid or balun."""

        phase: Angle = 180.0
        """By which port 2 should lead port 3."""
        imbalance: Annotated[Decibels, Field(ge=-3, le=3)] = 0.2
        """How much stronger port 2 is at 1 GHz. It grows as the root of frequency."""
        skew: Time = 2e-12
        """How much later port 3 is."""

    options: Options

    def __init__(self, options: Options, clock: Clock) -> None:
        super().__init__(options, clock, 3)

    def device(self, frequency: Reals) -> Phasors:
        options, root = self.options, np.sqrt(frequency / 1e9)
        ratio = 10 ** (-options.imbalance * root / 20)
        passed = 10 ** (-(0.3 + 0.3 * root) / 20) * np.exp(-2j * np.pi * frequency * _DELAY)
        lag = np.exp(-1j * (np.radians(options.phase) + 2 * np.pi * frequency * options.skew))
        s = np.zeros((len(frequency), 3, 3), complex)
        s[:, 1, 0] = passed / np.hypot(1, ratio)
        s[:, 2, 0] = s[:, 1, 0] * ratio * lag
        s[:, 2, 1] = _ISOLATION * passed
        return np.asarray(s + s.transpose(0, 2, 1))
