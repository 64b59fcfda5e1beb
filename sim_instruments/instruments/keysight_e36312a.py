"""Keysight E36312A supply."""

import re

from labctl.sim_instruments.instruments.base import SIMULATORS
from labctl.sim_instruments.instruments.commands import Refusal
from labctl.sim_instruments.instruments.supply import Channel, Supply


@SIMULATORS.register("keysight-e36312a")
class E36312a(Supply):
    identity = "Keysight Technologies,E36312A,MY59{serial},2.1.3-1.0.4-1.14"
    ranges = ((6.18, 5.15), (25.75, 1.03), (25.75, 1.03))
    read_time = 0.05

    def index_of(self, name: str) -> int:
        return int(name[2]) - 1 if re.fullmatch("CH[123]", name.upper()) else super().index_of(name)

    def off_key(self) -> list[str]:
        return ["OUTP OFF,(@1,2,3)"]

    def chosen(self, *which: str) -> list[Channel]:
        if not which:
            return [self.channels[self.selected]]
        if len(which) > 1 or not re.fullmatch(r"\(@[123](:[123])?(, ?[123](:[123])?)*\)", which[0]):
            raise Refusal(-224)
        spans = re.findall(r"(\d)(?::(\d))?", which[0])
        return [channel for first, last in spans for channel in self.channels[int(first) - 1 : int(last or first)]]
