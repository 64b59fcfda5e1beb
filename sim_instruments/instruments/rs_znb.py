"""Rohde & Schwarz ZNB network analyser."""

from typing import ClassVar

from labctl.sim_instruments.instruments.base import SIMULATORS
from labctl.sim_instruments.instruments.commands import BOOLEAN, Choice, Integer, Real, command
from labctl.sim_instruments.instruments.rohde_schwarz import RohdeSchwarz
from labctl.sim_instruments.instruments.rs_channel import RsChannel


class ZnbChannel(RsChannel):
    forms = Choice("SDATa|FDATa|MDATa|NCData|UCData")

    @command("CALCulate#:DATA:TRACe?")
    def named_data(self, name: str, form: str) -> bytes:
        return self._data([self.traces[self.known(name)]], form)


@SIMULATORS.register("rs-znb")
class RsZnb(RohdeSchwarz):
    identity = "Rohde-Schwarz,{variant},1311601044{serial},2.86"
    ranges: ClassVar = {"ZNB8": (9e3, 8.5e9), "ZNB4": (9e3, 4.5e9), "ZNB20": (100e3, 20e9), "ZNB40": (10e6, 40e9)}
    variants = tuple(f"{model}-{ports}Port" for model in ranges for ports in (2, 4))
    parts = (ZnbChannel,)
    point_counts = Integer(1, 100001)
    bandwidths = Real(1, 1e6, "HZ")
    presets: ClassVar = {"power": -10.0}

    @command("INITiate:CONTinuous:ALL")
    def set_all_continuous(self, state: str) -> None:
        for channel in self.channels.values():
            channel.continuous = BOOLEAN.parse(state)

    @command("INITiate[:IMMediate]:ALL")
    def initiate_all(self) -> None:
        for channel in self.channels.values():
            channel.initiate()

    @command("INSTrument:TPORt:COUNt?")
    def test_ports(self) -> int:
        return self.port_count
