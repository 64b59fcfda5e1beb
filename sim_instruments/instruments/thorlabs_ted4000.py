"""Thorlabs TED4015, or an ITC4000 of which the bench uses only the cooler."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from labctl.sim_instruments.instruments.base import SIMULATORS
from labctl.sim_instruments.instruments.thorlabs_cooler import cooler_leftovers
from labctl.sim_instruments.instruments.thorlabs_itc4000 import Itc4000


@SIMULATORS.register("thorlabs-ted4000")
class Ted4000(Itc4000):
    variants = ("TED4015", "ITC4001", "ITC4005", "ITC4020")
    ailments = ()
    also_serves = ()
    leftovers: ClassVar = cooler_leftovers("", "")

    def build(self) -> None:
        super().build()
        if self.has_laser:
            vars(self)["leftovers"] = cooler_leftovers("2", "3")

    def attach(self, name: str, entry: Mapping[str, Any]) -> None:
        self.scene.mounts[name] = self.cooler.mount

    def live(self) -> bool:
        return self.cooler.on

    def off_key(self) -> Sequence[str]:
        return ("OUTP2 0" if self.has_laser else "OUTP 0",)
