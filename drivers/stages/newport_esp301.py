"""Newport ESP300 and ESP301 motion controllers, after the ESP300 user's manual."""

import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, NamedTuple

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
_ERROR_ENTRY = r"(\d+)\s*,\s*(-?\d+)\s*,\s*(.+)"  # code, ticks since power-on, text
_QUEUE_DEPTH = 10
_FAULTS = (2, 3, 4, 5)  # of an axis: amplifier, following error, either limit switch
_TICK, _TICKS_WRAP = 400e-6, 2**32


class _Uptime(NamedTuple):
    ticks: int
    when: float  # by our clock


def _error_entry(reply: str) -> tuple[int, int, str]:
    if not (entry := re.fullmatch(_ERROR_ENTRY, reply)):
        raise ValueError("not an error entry")
    return int(entry[1]), int(entry[2]) % _TICKS_WRAP, entry[3].lower()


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
    _uptime: _Uptime | None = None
    _ever_enabled = False
    _unit = _MILLIMETRES

    def snapshot(self) -> dict[str, Value]:
        return super().snapshot() if self._unit in _IN_MILLIMETRES else {}

    def _ask(self, query: str) -> int:
        return self.link.ask(f"{self.options.axis}{query}", replies.register)

    def _forget_past(self) -> bool:
        self._unit = self._ask("SN?")
        return super()._forget_past()

    def _look(self) -> bool:
        uptime, enabled = self._read_errors(), bool(self._ask("MO?"))
        if not enabled:
            uptime = self._read_errors()  # the cause may have come between the two queries
        restarted = self._counts_anew(uptime, enabled)
        if restarted and enabled and self._enabled:
            self._intervene("it was restarted and somebody has switched its motor on, so it may have to be homed")
        self._uptime = uptime
        self._lost |= restarted
        self._ever_enabled |= enabled
        self._account_for(enabled=enabled, restarted=restarted)
        return restarted

    def _read_errors(self) -> _Uptime:
        """The entry that ends the queue bears the present time."""
        for _ in range(_QUEUE_DEPTH + 1):
            code, ticks, text = self.link.ask("TB?", _error_entry)
            if not code:
                break
            if code - 100 * self.options.axis in _FAULTS:
                self._faults += (f"{text} ({code})",)
            else:
                self._refusals += (f"{text} ({code})",)
        return _Uptime(ticks, self.clock.now())

    def _counts_anew(self, now: _Uptime, enabled: bool) -> bool:
        """Its ticks are the only sign of a restart: one queues no error, and the Stop key too leaves the motor off."""
        before = self._uptime
        if before is None or now.ticks == before.ticks:
            return False
        if (now.ticks - before.ticks) % _TICKS_WRAP > _TICKS_WRAP // 2:
            return True
        # Restarted early in a long wait, it has passed its old count again, but lacks the ticks that it had then.
        behind = now.ticks + 1 < 0.999 * (now.when - before.when) / _TICK + before.ticks / 2
        return behind and not enabled and self._at_origin()

    def _failure(self, errors: Sequence[str]) -> InstrumentError:
        failure = super()._failure(errors)
        return UnknownCommand(str(failure)) if all(error.endswith("(6)") for error in errors) else failure

    def _prepare(self) -> None:
        """It does not say whether it was homed before we met it. Off at zero is how power-on leaves it."""
        self._confirm()
        if not self._ever_enabled and not self._lost and self._at_origin():
            self._lost = self._may_home
            if not self._lost:
                self._warn("its motor was off at position zero, as after a restart; check that it has been homed")

    def _enable(self) -> None:
        self.link.write(f"{self.options.axis}MO")

    def _found_home(self) -> bool:
        """A search ends by setting the count to the home preset, which is usually zero."""
        found = self._get("position")
        if self._near(found, 0.0):
            return True
        preset = self.link.ask(f"{self.options.axis}SH?", replies.finite)
        return self._near(found, preset * self._millimetres() / 1e3)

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
