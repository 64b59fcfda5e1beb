"""Keithley 2400 SourceMeter, after the Series 2400 user's manual."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, ClassVar

from labctl.common.flags import Flag
from labctl.common.samples import Measured, Sample
from labctl.drivers import replies
from labctl.drivers.errors import InstrumentError
from labctl.drivers.ieee488 import Ieee488
from labctl.drivers.instrument import DRIVERS
from labctl.drivers.settings import Command, Quantity, State, Value
from labctl.drivers.sources.base import Output, Source
from labctl.drivers.transports import Framing

_OVER_RANGE = 1 << 0
_HELD_DOWN = 1 << 3 | 1 << 4 | 1 << 16  # compliance, over-voltage limit, range compliance
_READING = replies.fields([replies.number, replies.number, partial(replies.register, bits=24)])
_OUTPUT = ("mode", "output", "current", "voltage")
_SENSED = {"current_compliance": "VOLT", "voltage_compliance": "CURR"}
_TOO_SMALL_FOR_RANGE = "(822)"
_SOURCING = {"voltage": 1 << 14, "current": 1 << 15}
_ACCURACY = 1e-3  # of the highest level allowed; a reading further from the level is worth asking for the level


@DRIVERS.register("keithley-2400")
class Keithley2400(Source, Ieee488):
    """Keithley 2400 SourceMeter."""

    checked_with = ("PyMeasure Keithley2400",)
    identity_pattern = r"^KEITHLEY.*,\s*MODEL 2400\b"
    framings: ClassVar[Mapping[str, Framing]] = {"serial": Framing(b"\r", b"\r\n", {"baud_rate": 9600})}
    commands: ClassVar[Mapping[str, Command]] = {
        "mode": Command(":SOUR:FUNC", codes={"current": "CURR", "voltage": "VOLT"}),
        "current": Command(":SOUR:CURR", bounds=(-1.05, 1.05)),
        "voltage": Command(":SOUR:VOLT", bounds=(-210, 210)),
        "current_compliance": Command(":SENS:VOLT:PROT", bounds=(0, 210)),
        "voltage_compliance": Command(":SENS:CURR:PROT", bounds=(0, 1.05)),
        "current_range": Command(':SOUR:CURR:RANG {};:SENS:FUNC "VOLT";:SENS:VOLT:RANG:AUTO 1'),
        "voltage_range": Command(':SOUR:VOLT:RANG {};:SENS:FUNC "CURR";:SENS:CURR:RANG:AUTO 1'),
        "output": Command(":OUTP"),
        "nplc": Command(":SENS:CURR:NPLC", bounds=(0.01, 10)),  # one value serves every function
    }
    resets = (
        ':SENS:FUNC:OFF "RES"',  # first, since measuring ohms can take over the source
        ":SENS:FUNC:CONC 1",
        ":SOUR:CURR:MODE FIX",  # or :READ? would run a sweep that was left in it
        ":SOUR:VOLT:MODE FIX",
        ":SOUR:CLE:AUTO 0",
        ":ARM:COUN 1",
        ":FORM:DATA ASC",
    )
    setup = (':SENS:FUNC "VOLT";:SENS:FUNC "CURR"', ":TRIG:COUN 1;:FORM:ELEM VOLT,CURR,STAT")
    _known_on = False

    def time_to_read(self, state: State, readings: Sequence[str]) -> float:
        return 3 * float(state.get("nplc", 1)) / 50 + 2e-3  # signal, reference and zero, at 50 Hz

    def _make_safe(self) -> None:
        self.link.write(":ABOR")
        super()._make_safe()

    def _set(self, name: str, value: Value) -> None:
        try:
            super()._set(name, value)
        except InstrumentError as error:
            if name not in _SENSED or not str(error).endswith(_TOO_SMALL_FOR_RANGE):
                raise
            # A compliance must be 0.1 % of the measuring range or more. A lower range only holds the output down.
            self._send(f":SENS:{_SENSED[name]}:RANG {float(value)!r}")
            super()._set(name, value)
            self._send(f":SENS:{_SENSED[name]}:RANG:AUTO 1")

    @cached_property
    def _output_query(self) -> tuple[str, list[Callable[[str], Value]]]:
        line = ";".join(self.commands[name].question(self._fields) for name in _OUTPUT)
        return line, [self._decoder(name) for name in _OUTPUT]

    def _output(self) -> Output:
        return self._output_from(*self._ask_confirmed(*self._output_query))

    def _output_from(self, mode: str, on: bool, current: float, voltage: float) -> Output:
        self._known_on = on
        return Output(mode, on, current if mode == "current" else voltage)

    def _ask_with_compliance(
        self, line: str, parsers: list[Callable[[str], Any]], extra_time: float = 0.0
    ) -> tuple[list[Any], State]:
        """While a compliance is held, it is asked for in the same round trip."""
        held = self.held.get("compliance")
        if not self.supervisor or not isinstance(held, Quantity):
            return self._ask_confirmed(line, parsers, extra_time), {}
        query = self.commands["current_compliance" if held.unit == "V" else "voltage_compliance"].question({})
        *values, compliance = self._ask_confirmed(f"{line};{query}", [*parsers, replies.finite], extra_time)
        return values, {"compliance": Quantity(compliance, held.unit)}

    def confirm(self) -> None:
        values, compliance = self._ask_with_compliance(*self._output_query)
        self._expect_output(self._output_from(*values))
        self._expect(compliance)

    def _vouch_by(self, values: Mapping[str, Measured], status: int) -> None:
        """A reading shows that the output is on, in which mode, and at about which level."""
        mode = str(self.held.get("mode"))
        level = self.held.get(mode)
        near = level is not None and abs(values[mode].value - level) <= _ACCURACY * max(map(abs, self.limits[mode]))
        if near and status & _SOURCING[mode] and not self.key_pressed:
            self._expect({"output": True, "mode": mode, mode: level})
        else:
            self.confirm()

    def _put_level(self, mode: str, level: float) -> float:
        command = self.commands[mode]
        line = f"{command.order(level, self._fields)};{command.question(self._fields)}"
        return float(self._ask_confirmed(line, [replies.finite])[0])

    def _read(self, readings: Sequence[str]) -> Sample:
        # With the output off :READ? is not answered, which would cost a timeout and hide the cause.
        if not (self._known_on and self.is_on) and not self._output().on:
            self._expect({"output": False})
            raise InstrumentError(f"{self.name}: cannot be read with its output off")
        self._known_on = False
        longest = self.time_to_read({"nplc": 10}, ())
        [[voltage, current, status]], compliance = self._ask_with_compliance(":READ?", [_READING], longest)
        self._known_on = True
        values = {"voltage": Measured(voltage, "V"), "current": Measured(current, "A")}
        if self.supervisor:
            self._vouch_by(values, status)
            self._expect(compliance)
        flags = Flag.COMPLIANCE if status & _HELD_DOWN else Flag.NONE
        if status & _OVER_RANGE or any(math.isnan(values[name].value) for name in readings):
            flags |= Flag.OVERLOAD
        return Sample({name: values[name] for name in readings}, flags)
