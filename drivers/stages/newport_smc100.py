"""Newport SMC100 single-axis controllers."""

from collections.abc import Mapping
from typing import ClassVar

from labctl.drivers.instrument import DRIVERS
from labctl.drivers.settings import Command
from labctl.drivers.stages.newport_states import LETTERS, NewportStates
from labctl.drivers.transports import Framing

_XON_XOFF = 1


@DRIVERS.register("newport-smc100")
class NewportSmc100(NewportStates):
    """A Newport SMC100 with a linear stage that counts in millimetres. `axis` is its address on the chain."""

    identity_query = "1VE"
    identity_pattern = r"^\d+VE\s*SMC"
    framings: ClassVar[Mapping[str, Framing]] = {
        "serial": Framing(b"\r\n", serial={"baud_rate": 57600, "flow_control": _XON_XOFF}),
        "socket": Framing(b"\r\n"),
    }
    prefix = "{axis}"
    commands: ClassVar[Mapping[str, Command]] = {
        "position": Command("{axis}PA{}", "{axis}TP", scale=1e3),
        "speed": Command("{axis}VA{}", scale=1e3),
        "acceleration": Command("{axis}AC{}", scale=1e3),
    }
    status_pattern = "()([0-9A-F]{4})([0-9A-F]{2})"
    states: ClassVar[Mapping[str, range]] = {
        "not referenced": range(0x0A, 0x12),
        "homing": range(0x1E, 0x20),
        "moving": range(0x28, 0x29),
        "ready": range(0x32, 0x36),
        "disabled": range(0x3C, 0x3F),
    }
    letters: ClassVar[Mapping[str, str]] = {
        **LETTERS,
        "B": "wrong address",
        "C": "value out of range",
        "G": "the target is beyond its limits",
    }

    def _identify(self) -> str:
        return self.link.identify(f"{self.options.axis}VE", self.identity_pattern)
