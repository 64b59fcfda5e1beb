"""Newport DL delay line, which must be initialised before it can be homed."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

from labctl.sim_instruments.instruments.base import SIMULATORS
from labctl.sim_instruments.instruments.newport_states import NewportStates


@SIMULATORS.register("newport-dl")
class NewportDl(NewportStates):
    version = " DL Controller/Driver version 1.0"  # a stand-in: no capture of the real text is known
    stage = "DL325"
    profile = (100.0, 1000.0)
    top_speed = 500.0
    most_axes = 1
    default_address = 1
    fault_digits = 6  # the first is for the end switches
    leftovers: ClassVar[Mapping[str, Sequence[str]]] = {"being configured": ["PW1"], "initialising": ["IE"]}
    states: ClassVar[Mapping[str, int]] = {
        "not initialised": 0x0A,
        "initialising": 0x1E,
        "not referenced": 0x28,
        "configuration": 0x14,
        "homing": 0x32,
        "moving": 0x3C,
        "ready": 0x46,
        "disabled": 0x50,
    }
    letters: ClassVar[Mapping[str, str]] = {
        "unknown": "A",
        "value": "B",
        "already homing": "E",
        "beyond limits": "O",
        "not initialised": "F",
        "initialising": "G",
        "not referenced": "H",
        "configuration": "I",
        "disabled": "J",
        "ready": "K",
        "homing": "L",
        "moving": "M",
    }
