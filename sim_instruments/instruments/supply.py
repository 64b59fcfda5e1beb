"""What Keysight's triple-output supplies share."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from labctl.common.errors import InputError
from labctl.sim_instruments.instruments.commands import BOOLEAN, Choice, Integer, Real, command
from labctl.sim_instruments.instruments.scpi import Scpi
from labctl.sim_instruments.instruments.source import OperatingPoint, force_voltage

_LEVEL = "[:LEVel][:IMMediate][:AMPLitude]"
_NAMES = ("P6V", "P25V", "N25V")


@dataclass
class Channel:
    volts: Real
    amperes: Real
    current: float
    voltage: float = 0.0
    on: bool = False
    point: OperatingPoint = field(default_factory=OperatingPoint)
    settled: tuple[object, ...] = ()


class Supply(Scpi):
    """A command's last parameters, if any, say which channels it is for; else it is for the selected one."""

    no_error = '+0,"No error"'
    queue_length = 20
    ranges: ClassVar[tuple[tuple[float, float], ...]]  # the most volts and amperes of each channel
    read_time: ClassVar[float]

    def build(self) -> None:
        self._wired: dict[int, str] = {}  # the bench's name for each channel that it uses

    def attach(self, name: str, entry: Mapping[str, Any]) -> None:
        index = entry.get("channel", 1) - 1
        if self._wired.setdefault(index, name) != name:
            raise InputError(f"{name} and {self._wired[index]} are the same channel of one supply")

    def reset(self) -> None:
        super().reset()
        self.selected = 0
        self.channels = [
            Channel(Real(min(volts, 0), max(volts, 0), "V"), Real(0, amperes, "A"), float(int(amperes)))
            for volts, amperes in self.ranges
        ]

    def chosen(self, *which: str) -> list[Channel]:
        raise NotImplementedError

    def index_of(self, name: str) -> int:
        return _NAMES.index(Choice("|".join(_NAMES)).parse(name))

    def live(self) -> bool:
        return any(channel.on for channel in self.channels)

    def show_real(self, value: float) -> str:
        return f"{value:+.8E}"

    def settle(self) -> None:
        for index, channel in enumerate(self.channels):
            if channel.settled != (state := (channel.on, channel.voltage, channel.current)):
                channel.settled, name = state, self._wired.get(index)
                channel.point = OperatingPoint(channel.on * channel.voltage)
                if name:
                    if channel.on:
                        channel.point = force_voltage(self.scene.load(name), channel.voltage, channel.current)
                    self.scene.drive(name, channel.point.current)

    @command("INSTrument[:SELect]")
    def select(self, name: str) -> None:
        self.selected = self.index_of(name)

    @command("INSTrument:NSELect")
    def select_number(self, number: str) -> None:
        self.selected = Integer(1, 3).parse(number) - 1

    @command("INSTrument:NSELect?")
    def selected_number(self) -> int:
        return self.selected + 1

    @command(f"[SOURce]:VOLTage{_LEVEL}")
    def set_voltage(self, value: str, *which: str) -> None:
        for channel in self.chosen(*which):
            channel.voltage = _level(channel.volts, value)

    @command(f"[SOURce]:CURRent{_LEVEL}")
    def set_current(self, value: str, *which: str) -> None:
        for channel in self.chosen(*which):
            channel.current = _level(channel.amperes, value)

    @command(f"[SOURce]:VOLTage{_LEVEL}?")
    def voltage(self, *which: str) -> list[float]:
        if which and which[0][:1].upper() == "M":
            return [_level(channel.volts, which[0]) for channel in self.chosen(*which[1:])]
        return [channel.voltage for channel in self.chosen(*which)]

    @command(f"[SOURce]:CURRent{_LEVEL}?")
    def current(self, *which: str) -> list[float]:
        if which and which[0][:1].upper() == "M":
            return [_level(channel.amperes, which[0]) for channel in self.chosen(*which[1:])]
        return [channel.current for channel in self.chosen(*which)]

    @command("APPLy")
    def apply(self, name: str, voltage: str, current: str = "") -> None:
        channel = self.channels[self.index_of(name)]
        levels = _level(channel.volts, voltage), _level(channel.amperes, current) if current else channel.current
        channel.voltage, channel.current = levels
        self.select(name)

    @command("APPLy?")
    def applied(self, name: str = "") -> str:
        channel = self.channels[self.index_of(name) if name else self.selected]
        return f'"{channel.voltage:.6f},{channel.current:.6f}"'

    @command("OUTPut[:STATe]")
    def set_output(self, state: str, *which: str) -> None:
        for channel in self.chosen(*which):
            channel.on = BOOLEAN.parse(state)

    @command("OUTPut[:STATe]?")
    def output(self, *which: str) -> list[bool]:
        return [channel.on for channel in self.chosen(*which)]

    @command("MEASure[:SCALar][:VOLTage][:DC]?")
    def measure_voltage(self, *which: str) -> list[float]:
        return [channel.point.voltage + self.noise(1e-4) for channel in self._measured(*which)]

    @command("MEASure[:SCALar]:CURRent[:DC]?")
    def measure_current(self, *which: str) -> list[float]:
        return [channel.point.current + self.noise(1e-5) for channel in self._measured(*which)]

    @command("STATus:QUEStionable:INSTrument:ISUMmary#:CONDition?")
    def regulation(self, number: int) -> int:
        channel = self.channels[Integer(1, 3).parse(str(number)) - 1]
        return 0 if not channel.on else 1 if channel.point.limited else 2

    def _measured(self, *which: str) -> list[Channel]:
        self.wait(self.read_time)
        if which and not which[0].startswith("("):
            return [self.channels[self.index_of(which[0])]]
        return self.chosen(*which)


def _level(span: Real, text: str) -> float:
    """The maximum of a negative output is its most negative value."""
    if span.low < 0 and text[:3].upper() in ("MIN", "MAX"):
        return span.low if text[:3].upper() == "MAX" else 0.0
    return span.parse(text) + 0.0
