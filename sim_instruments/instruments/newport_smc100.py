"""A chain of Newport SMC100 controllers. Each answers only to its own address."""

from collections.abc import Mapping
from typing import ClassVar

from labctl.sim_instruments.instruments.base import SIMULATORS
from labctl.sim_instruments.instruments.newport_states import NewportStates


@SIMULATORS.register("newport-smc100")
class NewportSmc100(NewportStates):
    version = " SMC_CC - Controller-driver version  3. 1. 2"
    stage = "ILS250CC"
    profile = (20.0, 80.0)
    top_speed = 100.0
    most_axes = 31
    default_address = 0
    fault_digits = 4
    states: ClassVar[Mapping[str, int]] = {
        "not referenced": 0x0A,
        "search broken off": 0x0B,
        "homing": 0x1E,
        "moving": 0x28,
        "ready": 0x32,
        "disabled": 0x3C,
    }
    letters: ClassVar[Mapping[str, str]] = {
        "unknown": "A",
        "value": "C",
        "already homing": "E",
        "beyond limits": "G",
        "not referenced": "H",
        "disabled": "J",
        "ready": "K",
        "homing": "L",
        "moving": "M",
    }
