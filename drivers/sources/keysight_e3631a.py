"""Keysight (Agilent, HP) E3631A triple-output supply, after chapter 4 of its user's guide.

One switch serves all three outputs. So a channel also counts as off while it is parked, at 0 V and 0 A: the others are
parked before the switch closes, and it opens with the last channel.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

from labctl.common.errors import InputError
from labctl.drivers import replies
from labctl.drivers.errors import InstrumentError
from labctl.drivers.instrument import DRIVERS
from labctl.drivers.settings import Command, State, Value
from labctl.drivers.sources.supply import Supply
from labctl.drivers.transports import TWO_STOP_BITS, Framing

_VOLTAGE, _CURRENT = (Command(":INST:NSEL {channel};" + header) for header in (":VOLT", ":CURR"))
_DTR_DSR = 4  # as VISA numbers it


@DRIVERS.register("keysight-e3631a")
class KeysightE3631a(Supply):
    """One channel of a Keysight E3631A supply. Channel 3 is negative."""

    checked_with = ("PyMeasure KeysightE3631A",)
    identity_pattern = r"^(HEWLETT-PACKARD|Agilent|Keysight).*,\s*E3631A\b"
    framings: ClassVar[Mapping[str, Framing]] = {
        "serial": Framing(
            serial={"baud_rate": 9600, "stop_bits": TWO_STOP_BITS, "flow_control": _DTR_DSR}, greeting="SYST:REM"
        )
    }
    ratings: ClassVar[Mapping[int, tuple[float, float]]] = {1: (6.18, 5.15), 2: (25.75, 1.03), 3: (-25.75, 1.03)}
    commands: ClassVar[Mapping[str, Command]] = {
        "voltage": _VOLTAGE,
        "current": _CURRENT,
        "current_compliance": _VOLTAGE,
        "voltage_compliance": _CURRENT,
        "output": Command(":OUTP"),
    }
    setup = (":OUTP:TRAC 0",)  # or channels 2 and 3 would follow each other
    measure = ":INST:NSEL {channel};:MEAS:VOLT?;:MEAS:CURR?"
    read_time = 0.2

    def check_state(self, state: State) -> None:
        super().check_state(state)
        if state.get("output") and "compliance" not in state:
            raise InputError(f"{self.name}: set `compliance` to switch the output on")

    def _switch_is_closed(self) -> bool:
        return bool(super()._get("output"))

    def _set_points(self, channel: int) -> list[float]:
        return self._ask_confirmed(f":INST:NSEL {channel};:VOLT?;:CURR?", [replies.finite] * 2)

    def _others(self) -> dict[int, list[float]]:
        return {channel: self._set_points(channel) for channel in self.ratings if channel != self.options.channel}

    def _park(self, channel: int) -> None:
        self._send(f":INST:NSEL {channel};:VOLT 0;:CURR 0")
        if any(self._set_points(channel)):
            raise InstrumentError(f"{self.name}: channel {channel} does not go to zero")

    def _get(self, name: str) -> Any:
        if name == "output":
            return self._switch_is_closed() and any(self._set_points(self.options.channel))
        return super()._get(name)

    def _protect(self, mode: str, wanted: State) -> None:
        if wanted.get("output") or self._get("output") or not self._switch_is_closed():  # else it must stay parked
            super()._protect(mode, wanted)

    def _put(self, name: str, value: Value) -> None:
        if name == "output" and value and not self._switch_is_closed():
            for channel, (volts, amperes) in self._others().items():
                self._park(channel)
                if volts and amperes:
                    self._warn(f"channel {channel} would have come on at {volts:g} V too, and was set to zero")
        if name == "output" and not value and self._switch_is_closed() and any(map(any, self._others().values())):
            self._park(self.options.channel)
        else:
            super()._put(name, value)

    def _make_safe(self) -> None:
        super()._make_safe()
        if self._switch_is_closed() and not any(volts for volts, _ in self._others().values()):
            super()._put("output", False)
            self._confirm()
