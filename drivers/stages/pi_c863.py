"""PI C-863 Mercury controllers in GCS 2.0, after the C-863.12 manual, MS249E."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeVar

from labctl.drivers import replies
from labctl.drivers.instrument import DRIVERS
from labctl.drivers.settings import Command
from labctl.drivers.stages.referenced import Condition, Referenced, decimal
from labctl.drivers.transports import Framing

T = TypeVar("T")

_ON_TARGET, _REFERENCING, _MOVING, _SERVO_ON = 1 << 15, 1 << 14, 1 << 13, 1 << 12
_STOPPED, _MOTION_ERROR = 10, -1024
_ERRORS = {
    1: "syntax error",
    2: "unknown command",
    5: "it has not been homed, or its servo is off",
    7: "the target is beyond its limits",
    8: "the speed is out of range",
    _STOPPED: "it was stopped by a command",
    15: "no such axis",
    17: "value out of range",
    45: "homing failed",
    93: "refused, as it is moving",
    216: "it has run onto a limit switch",
    _MOTION_ERROR: "motion error",
}
_FAULTS = (45, 216, _MOTION_ERROR)  # these can explain a lost reference, or a servo that is off


@DRIVERS.register("pi-c863")
class PiC863(Referenced):
    """A PI C-863.11 or .12 with a stage that counts in millimetres. `axis` is its address on a daisy chain."""

    identity_pattern = r"\bC-863(?!\.10)"
    framings: ClassVar[Mapping[str, Framing]] = {"serial": Framing(serial={"baud_rate": 38400})}
    commands: ClassVar[Mapping[str, Command]] = {
        "position": Command("MOV 1", "POS? 1", scale=1e3),
        "speed": Command("VEL 1", "VEL? 1", scale=1e3),
        "acceleration": Command("SPA 1 0xB", "SPA? 1 0xB", scale=1e3),
    }
    _stopping = False  # the next error 10 is from our own stop

    @property
    def _address(self) -> str:
        return f"{self.options.axis} " if self.options.axis > 1 else ""

    def _identify(self) -> str:
        return self.link.identify(self._address + self.identity_query, self.identity_pattern)

    def _ask(self, query: str, parse: Callable[[str], T]) -> T:
        """A reply repeats the arguments of its query, before an equals sign."""
        arguments = query.partition(" ")[2]
        echo = (f"0 {self._address}" if self._address else "") + (f"{arguments}=" if arguments else "")

        def after_echo(reply: str) -> T:
            if not reply.lower().startswith(echo.lower()):
                raise ValueError(f"it does not begin with {echo}")
            return parse(reply[len(echo) :])

        return self.link.ask(self._address + query, after_echo)

    def _get(self, name: str) -> Any:
        if name == "delay":
            return super()._get(name)
        return self._ask(self.commands[name].query, replies.finite) / self.commands[name].scale

    def _order(self, name: str, value: float) -> None:
        self._tell(f"{self.commands[name].write} {decimal(value * self.commands[name].scale)}")

    def _tell(self, command: str) -> None:
        self.link.write(self._address + command)

    def _condition(self) -> Condition:
        status = self._ask("SRG? 1 1", lambda text: int(text, 16))
        homed, enabled = self._ask("FRF? 1", replies.switch), bool(status & _SERVO_ON)
        moving = bool(status & _MOVING) or (enabled and homed and not status & _ON_TARGET)
        return Condition(homed, bool(status & _REFERENCING), moving, enabled)

    def _refusal(self) -> str:
        code = self._ask("ERR?", replies.whole)
        error = f"{_ERRORS.get(code, 'error')} ({code})" if code else ""
        if code in _FAULTS:
            self._faults += (error,)
        if code == _STOPPED and self.identity and not self._stopping:  # not one from before we first connected
            self._intervene("it was stopped by somebody else")
        self._stopping = False
        return error

    def _enable(self) -> None:
        self._tell("SVO 1 1")

    def _stop(self) -> None:
        self._refusal()  # only the latest error is kept, and the stop leaves one of its own
        self._stopping = True
        self._tell("HLT 1")
        self._refusal()

    def _start_homing(self) -> None:
        self._tell("FRF 1")
