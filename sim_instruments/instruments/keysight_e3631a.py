"""Keysight E3631A supply, whose three outputs have one switch."""

from typing import Any, ClassVar

from labctl.sim_instruments.instruments.base import SIMULATORS
from labctl.sim_instruments.instruments.commands import Refusal, command
from labctl.sim_instruments.instruments.supply import Channel, Supply


@SIMULATORS.register("keysight-e3631a")
class E3631a(Supply):
    identity = "HEWLETT-PACKARD,E3631A,0,2.1-5.0-1.0"
    ranges = ((6.18, 5.15), (25.75, 1.03), (-25.75, 1.03))
    read_time = 0.1
    leftovers: ClassVar = {
        "tracking": ("OUTP:TRAC ON",),
        "levels": ("APPL P6V,5,1", "APPL P25V,20,1", "APPL N25V,-20,1"),
        "another channel selected": ("INST N25V",),
    }

    def power_on(self) -> None:
        self._remote = False
        super().power_on()

    def join(self, replies: list[bytes]) -> bytes:
        return b";".join(replies) + (b"\r\n" if self.serial else b"\n")

    def _execute(self, header: str, parameters: list[str]) -> Any:
        if self.serial and not self._remote and not header.startswith(("SYST:REM", "SYSTEM:REM")):
            raise Refusal(550, "Command not allowed in local")
        return super()._execute(header, parameters)

    def chosen(self, *which: str) -> list[Channel]:
        if which:
            raise Refusal(-108)
        return [self.channels[self.selected]]

    def switched_with(self, chosen: list[Channel]) -> list[Channel]:
        return self.channels

    @command("SYSTem:REMote")
    def go_remote(self) -> None:
        self._remote = True

    @command("SYSTem:LOCal")
    def go_local(self) -> None:
        self._remote = False
