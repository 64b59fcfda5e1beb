"""Newport ESP300 and ESP301 motion controllers, after the ESP300 user's manual."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from pydantic import Field

from labctl.common.schema import Whole
from labctl.drivers import replies
from labctl.drivers.errors import InstrumentError, UnknownCommand
from labctl.drivers.instrument import DRIVERS
from labctl.drivers.settings import Command, Value
from labctl.drivers.stages.base import Stage, StageOptions
from labctl.drivers.transports import RTS_CTS, Framing

_MILLIMETRES = 2
_IN_MILLIMETRES = {2: 1.0, 3: 1e-3, 4: 25.4, 5: 25.4e-3, 6: 25.4e-6}  # by the code of the axis's unit
_ERROR_ENTRY = r"(\d+)\s*,\s*-?\d+\s*,\s*(.+)"  # code, ticks since power-on, text


class Esp301Options(StageOptions):
    """Bench keys of an ESP301's axis."""

    trigger_bit: Annotated[Whole, Field(ge=0, le=15)] = 0
    """The digital line that a lock-in's trigger cable comes from. Its whole port, 0-7 or 8-15, becomes an output."""


@DRIVERS.register("newport-esp301")
class NewportEsp301(Stage):
    """One axis of a Newport ESP300 or ESP301. Its USB port needs `baud_rate: 921600`."""

    Options = Esp301Options
    checked_with = ("PyMeasure ESP300",)
    identity_query = "VE?"
    identity_pattern = r"^ESP30[01]\b"
    framings: ClassVar[Mapping[str, Framing]] = {
        "serial": Framing(b"\r", serial={"baud_rate": 19200, "flow_control": RTS_CTS}),
        **dict.fromkeys(("socket", "gpib", "other"), Framing(b"\r")),
    }
    commands: ClassVar[Mapping[str, Command]] = {
        "position": Command("{axis}PA{}", "{axis}TP?", scale=1e3),
        "speed": Command("{axis}VA{}", scale=1e3),
        "acceleration": Command("{axis}AC{}", scale=1e3),
    }
    _powered = False  # the motor was on when last seen; a restart leaves it off, with no error queued
    _unit = _MILLIMETRES

    def snapshot(self) -> dict[str, Value]:
        return super().snapshot() if self._unit in _IN_MILLIMETRES else {}

    def _ask(self, query: str) -> int:
        return self.link.ask(f"{self.options.axis}{query}", replies.register)

    def _forget_past(self) -> bool:
        errors, powered = self._queued_errors(), bool(self._ask("MO?"))
        restarted = self._powered and not powered and self._unexplained(errors)
        self._lost |= restarted
        self._powered = powered
        self._unit = self._ask("SN?")
        return restarted

    def _confirm(self) -> None:
        errors, powered = self._queued_errors(), bool(self._ask("MO?"))
        dropped, self._powered = self._powered and not powered, powered
        self._prepared &= powered
        if dropped and self._unexplained(errors):
            self._lost = True
            raise self._restarted()
        if errors:
            unknown = all(error.endswith("(6)") for error in errors)
            kind = UnknownCommand if unknown else InstrumentError
            raise kind(f"{self.name}: {'; '.join(errors)}")

    def _note_restart(self) -> None:
        self.link.restarted(True)
        super()._note_restart()

    def _unexplained(self, errors: list[str]) -> bool:
        """Whether the motor went off through a restart. A refusal for want of power is a result, not a cause."""
        return all(re.search(r"\(\d13\)$", error) for error in errors) or self._at_origin()

    def _at_origin(self) -> bool:
        """Where a restart leaves the count, wherever the stage is. With its motor off it may creep a little."""
        return bool(abs(self._get("position")) <= self.options.tolerance)

    def _queued_errors(self) -> list[str]:
        return [error.lower() for error in self.link.ask_errors("TB?", _ERROR_ENTRY)]

    def _prepare(self) -> None:
        self._confirm()
        if self._powered:
            return
        self._send("{axis}MO")
        if not self._powered:
            raise self._restarted()
        if not self._lost and self._at_origin():
            self._lost = self._may_home
            if not self._lost:
                self._warn("its motor was off at position zero, as after a restart; check that it has been homed")

    def _get(self, name: str) -> Any:
        return super()._get(name) if name == "delay" else self._millimetres() * super()._get(name)

    def _millimetres(self) -> float:
        """In one unit of the axis. That unit is never changed: SN only relabels the numbers, and converts none."""
        if self._unit not in _IN_MILLIMETRES:
            raise InstrumentError(f"{self.name}: its axis does not count in a length; set it up for its stage first")
        return _IN_MILLIMETRES[self._unit]

    def _put(self, name: str, value: Value) -> None:
        """Plain decimals: the manual shows no exponents."""
        super()._put(name, f"{float(value) * 1e3 / self._millimetres():.12f}".rstrip("0").rstrip("."))

    def _signal_motion(self, edge: str) -> None:
        if not self._knows(f"{{axis}}BM{{trigger_bit}},{edge == 'falling':d}", "{axis}BN1"):
            self._warn("it does not know BM and BN, so its in-motion output is left as it is")
            return
        outputs = self.link.ask("BO?", lambda reply: int(reply.removesuffix("H"), 16))
        outputs |= 1 << self.options.trigger_bit // 8
        self._send(f"BO0{outputs:X}H")

    def _at_rest(self) -> bool:
        return self.link.ask(f"{self.options.axis}MD?", replies.switch)

    def _stop(self) -> None:
        self.link.write(f"{self.options.axis}ST")

    def _start_homing(self) -> None:
        self.link.write(f"{self.options.axis}OR")
