"""Keysight E36312A triple-output supply."""

from collections.abc import Mapping
from typing import ClassVar

from labctl.drivers.instrument import DRIVERS
from labctl.drivers.settings import Command
from labctl.drivers.sources.supply import Supply


def _per_channel(header: str) -> Command:
    return Command(header + " {},(@{channel})", header + "? (@{channel})")


@DRIVERS.register("keysight-e36312a")
class KeysightE36312a(Supply):
    """One channel of a Keysight E36312A supply."""

    checked_with = ("PyMeasure KeysightE36312A",)
    identity_pattern = r"^Keysight.*,\s*E36312A\b"
    ratings: ClassVar[Mapping[int, tuple[float, float]]] = {1: (6, 5), 2: (25, 1), 3: (25, 1)}
    commands: ClassVar[Mapping[str, Command]] = {
        "voltage": _per_channel(":VOLT"),
        "current": _per_channel(":CURR"),
        "current_compliance": _per_channel(":VOLT"),
        "voltage_compliance": _per_channel(":CURR"),
        "output": _per_channel(":OUTP"),
    }
    measure = ":MEAS:VOLT? (@{channel});:MEAS:CURR? (@{channel})"
    read_time = 0.1
