"""Rohde & Schwarz SMB100A, after the vendor's examples and the manuals of the SMA100B and SMC100A."""

from collections.abc import Mapping
from typing import Any, ClassVar

from labctl.common.units import show
from labctl.drivers import replies
from labctl.drivers.errors import InstrumentError
from labctl.drivers.instrument import DRIVERS
from labctl.drivers.settings import Command, Value
from labctl.drivers.synthesizers.base import Synthesizer


@DRIVERS.register("rs-smb100a")
class RsSmb100a(Synthesizer):
    """Rohde & Schwarz SMB100A signal generator, up to 40 GHz."""

    identity_pattern = r"^Rohde.Schwarz,\s*SMB100A"
    commands: ClassVar[Mapping[str, Command]] = {
        "reference": Command("ROSC:SOUR", codes={"internal": "INT", "external": "EXT"}),
        "frequency": Command("FREQ", bounds=(9e3, 40e9)),
        "pulse_modulation": Command("PULM:STAT"),
        "power": Command("POW"),
        "output": Command("OUTP"),
    }
    family_range: ClassVar[Mapping[str, tuple[float, float]]] = {"power": (-145, 30)}  # with every option
    setup = ("FREQ:MODE CW",)

    # POW is the output plus POW:OFFS, and does not show that POW:LIM caps it. Both are somebody's choice, and stay.

    def _put(self, name: str, value: Value) -> None:
        if name == "power":
            offset, cap = self._numbers("POW:OFFS?", "POW:LIM?")
            if float(value) > cap:
                asked, most = show(value, "dBm"), show(cap, "dBm")
                raise InstrumentError(f"{self.name}: {asked} is above its own level limit (POW:LIM), {most}")
            if offset:
                self._warn(f"its display adds a level offset of {show(offset, 'dB')}; power is that at the connector")
            value = round(float(value) + offset, 9)
        super()._put(name, value)

    def _get(self, name: str) -> Any:
        if name != "power":
            return super()._get(name)
        shown, offset, cap = self._numbers("POW?", "POW:OFFS?", "POW:LIM?")
        return min(round(shown - offset, 9), cap)

    def _frequency_range(self) -> tuple[float, float]:
        low, high = self._numbers("FREQ? MIN", "FREQ? MAX")
        return low, high

    def _tripped(self) -> str:
        tripped = self.link.ask("OUTP:PROT:TRIP?", replies.switch)
        return "reverse power has tripped its output; find the cause, then reset it" if tripped else ""

    def _lower_power(self) -> None:
        self.link.write("POW MIN")

    def _numbers(self, *queries: str) -> list[float]:
        return self.link.ask(";:".join(queries), replies.fields([replies.finite] * len(queries), ";"))
