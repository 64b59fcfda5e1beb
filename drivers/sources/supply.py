"""One channel of a bench supply. It has no modes: of its two set points, one is the level and one the compliance."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar

from pydantic import Field

from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.common.samples import Measured, Sample
from labctl.common.schema import Whole
from labctl.drivers import replies
from labctl.drivers.declared import InstrumentOptions
from labctl.drivers.errors import InstrumentError
from labctl.drivers.ieee488 import Ieee488
from labctl.drivers.settings import Quantity, State, Value
from labctl.drivers.sources.base import Source

_CONSTANT_CURRENT, _CONSTANT_VOLTAGE = 1, 2
_READBACK_ERROR = (2e-3, 0.025)  # of a voltage, generously: a share of it, and volts


class SupplyOptions(InstrumentOptions):
    """Each channel is an entry of its own on the bench, with the same address."""

    channel: Annotated[Whole, Field(ge=1, le=3)] = 1
    """The output: 1 is the 6 V one."""


class Supply(Source, Ieee488):
    """A model's `measure` asks for the voltage and the current."""

    Options = SupplyOptions
    derived = ("compliance", "mode")
    unsteady = ("mode",)
    ratings: ClassVar[Mapping[int, tuple[float, float]]]  # each channel's volts and amperes
    measure: ClassVar[str]
    read_time: ClassVar[float]
    _mode = ""

    def check(self, setting: str, value: Any) -> None:
        super().check(setting, value)
        value = self.settings[setting].accept(value)
        volts, amperes = self.ratings[self.options.channel]
        if volts < 0 and (setting, value) == ("mode", "current"):
            raise InputError(f"{self.name} is a negative output, which works in voltage mode only")
        unit = getattr(value, "unit", self.settings[setting].unit)
        if unit in ("V", "A"):
            low, high = (Quantity(end, unit) for end in sorted((0.0, volts if unit == "V" else amperes)))
            self._check_within(setting, value, (low, high), f"the range of channel {self.options.channel}")

    def time_to_read(self, state: State, readings: Sequence[str]) -> float:
        return self.read_time

    @property
    def _regulation_query(self) -> str:
        return f":STAT:QUES:INST:ISUM{self.options.channel}:COND?"

    def _present_mode(self) -> str:
        """Until one is set: what a live output holds constant, or else what the bench has limits for."""
        if self._mode:
            return self._mode
        if self._get("output"):
            regulation = self.link.ask(self._regulation_query, replies.whole)
            return "current" if regulation & 3 == _CONSTANT_CURRENT else "voltage"
        return "current" if "current" in self.limits and "voltage" not in self.limits else "voltage"

    def _apply(self, changes: State, wanted: State) -> None:
        super()._apply(changes, wanted)
        self._mode = wanted.get("mode", self._mode)

    def _get(self, name: str) -> Any:
        return self._present_mode() if name == "mode" else super()._get(name)

    def snapshot(self) -> dict[str, Value]:
        """The set point that serves as the compliance is no level."""
        found = super().snapshot()
        return found | {"voltage" if found["mode"] == "current" else "current": 0.0}

    def _set(self, name: str, value: Value) -> None:
        if name == "mode":
            self._mode = str(value)
        else:
            super()._set(name, value)

    def _read(self, readings: Sequence[str]) -> Sample:
        line = ";".join([self.measure.format(**self._fields), self._regulation_query])
        line += ";" + self.commands["voltage"].question(self._fields)
        parsers = [replies.finite, replies.finite, replies.whole, replies.finite]
        voltage, current, regulation, set_point = self._ask_confirmed(line, parsers, self.read_time)
        if self.supervisor:
            self.confirm()
        if not (self.is_on if self.supervisor else self._get("output")):
            raise InstrumentError(f"{self.name}: cannot be read with its output off")
        # The voltage is a second witness, since sources disagree on the meaning of the status bits.
        sags = abs(set_point) - abs(voltage) > _READBACK_ERROR[0] * abs(set_point) + _READBACK_ERROR[1]
        if self._present_mode() == "voltage":
            held = sags or regulation & 3 != _CONSTANT_VOLTAGE
        else:
            held = regulation & 3 != _CONSTANT_CURRENT or abs(voltage) >= abs(set_point)
        values = {"voltage": Measured(voltage, "V"), "current": Measured(current, "A")}
        return Sample({name: values[name] for name in readings}, Flag.COMPLIANCE if held else Flag.NONE)
