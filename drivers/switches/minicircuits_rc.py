"""Mini-Circuits RC series over its telnet port, as in TCPIP::host::23::SOCKET. SP4T models need firmware C8."""

import re
from collections.abc import Mapping
from typing import ClassVar

from labctl.drivers import replies
from labctl.drivers.errors import InstrumentError
from labctl.drivers.instrument import DRIVERS
from labctl.drivers.switches.base import Positions, Switch
from labctl.drivers.transports import Framing

_LETTERS = "ABCDEFGH"
_HIGHEST = {"SPDT": 1, "SP4T": 4, "SP6T": 6}


@DRIVERS.register("minicircuits-rc")
class MinicircuitsRc(Switch):
    """Mini-Circuits RC box of SPDT, SP4T or SP6T switches."""

    identity_query = "MN?"
    identity_pattern = r"^MN=RC-([1-8])(SPDT|SP4T|SP6T)"
    framings: ClassVar[Mapping[str, Framing]] = {"socket": Framing(b"\r\n")}

    _type = ""

    def _identify(self) -> str:
        model = super()._identify()
        count, self._type = re.findall(self.identity_pattern, model.upper())[0]
        self.can_open = self._type != "SPDT"
        for path, positions in self.options.paths.items():
            for switch, position in positions.items():
                if switch not in _LETTERS[: int(count)] or position > _HIGHEST[self._type]:
                    raise InstrumentError(f"{self.name}: an {model[3:]} has no {switch}: {position}, as in path {path}")
        return f"Mini-Circuits,{model[3:]},{self.link.ask('SN?', _serial_number)}"

    def _positions(self) -> dict[str, int]:
        if self._type == "SPDT":
            mask = self.link.ask("SWPORT?", replies.register)
            return {switch: mask >> _LETTERS.index(switch) & 1 for switch in self._opened()}
        return {switch: self.link.ask(f"{self._type}{switch}:STATE?", replies.register) for switch in self._opened()}

    def _move(self, target: Positions) -> None:
        for switch, position in target.items():
            command = f"SET{switch}={position}" if self._type == "SPDT" else f"{self._type}{switch}:STATE:{position}"
            if self.link.ask(command, replies.whole) != 1:
                raise InstrumentError(f"{self.name}: it refused {command}")


def _serial_number(reply: str) -> str:
    if not re.fullmatch(r"SN=\d+", reply):
        raise ValueError("not a serial number")
    return reply[3:]
