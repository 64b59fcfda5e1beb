"""Thorlabs LDC4000 and ITC4000 laser diode controllers, after the Series 4000 SCPI reference."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

from labctl.common.flags import Flag
from labctl.common.samples import Measured, Sample
from labctl.common.units import show
from labctl.drivers import replies
from labctl.drivers.errors import InstrumentError, Intervention
from labctl.drivers.ieee488 import Ieee488
from labctl.drivers.instrument import DRIVERS
from labctl.drivers.settings import Command, Quantity, Reading, State, Value
from labctl.drivers.sources.base import Output, Source

_COMPLIANCE, _INTERLOCK, _CURRENT_LIMIT, _INHIBITED = (1 << bit for bit in (1, 2, 3, 4))
_CAUSES = {
    1 << 0: "the key switch is locked",
    _COMPLIANCE: "the compliance voltage was reached, or the laser is not connected",
    _INTERLOCK: "the interlock is open",
    _INHIBITED: "the enable input is low",
    1 << 5: "the power limit was reached",
    1 << 8: "the temperature protection is active",
    1 << 14: "the controller is too hot",
}
_REGISTER = partial(replies.register, bits=16)
_USUAL_DELAY = 2.0  # seconds from switching on to emission; for estimates only
_DELAY_MARGIN = 0.1
_READ_TIME = 5e-3


def _causes(bits: int) -> str:
    return " and ".join(cause for bit, cause in _CAUSES.items() if bits & bit)


@DRIVERS.register("thorlabs-itc4000")
class ThorlabsItc4000(Source, Ieee488):
    """Thorlabs LDC4000 or ITC4000 laser diode controller, in constant current. Its cooler is never touched."""

    identity_pattern = r"^THORLABS,\s*(ITC|LDC)40\d\d"
    readings: ClassVar[Mapping[str, Reading]] = {
        **Source.readings,
        "interlock": Reading(
            "1 while the interlock is closed, 0 while it is open. Can be read with the output off.", standing=True
        ),
    }
    commands: ClassVar[Mapping[str, Command]] = {
        "mode": Command(":SOUR:FUNC:MODE", codes={"current": "CURR"}),
        "current": Command(":SOUR:CURR", bounds=(0, float("inf"))),  # the unit is asked for its rating
        "current_compliance": Command(":OUTP:PROT:VOLT"),
        "current_limit": Command(":SOUR:CURR:LIM"),
        "output": Command(":OUTP"),
    }
    # The current of a 4020, and the voltage of the models for quantum cascade lasers.
    family_range: ClassVar[Mapping[str, tuple[float, float]]] = {"current": (0, 20), "compliance": (0, 20)}
    setup = (":SOUR:AM:STAT 0",)  # modulation would add to the level
    stays_off = True
    _lit = False  # it has been seen on, and we have not switched it off
    _trip = ""  # outlasts `make_safe` and `connect`, so that no recovery brings the laser back
    _trip_reported = False
    _condition = 0
    _dark_until = 0.0  # its switch-on delay; a ramp begun sooner would reach the laser as a step
    _rating = float("inf")

    def check_readable(self, state: State, readings: Sequence[str]) -> None:
        if set(readings) != {"interlock"}:
            super().check_readable(state, readings)

    def time_to_apply(self, state: State, changes: State) -> float:
        coming_on = bool(changes.get("output") and not state.get("output"))
        return super().time_to_apply(state, changes) + coming_on * (_USUAL_DELAY + _DELAY_MARGIN)

    def time_to_read(self, state: State, readings: Sequence[str]) -> float:
        return _READ_TIME * len(set(readings) - {"interlock"})

    def confirm(self) -> None:
        found = self._output()
        self._refuse_after_trip()
        self._expect_output_and_compliance(found)

    def _refuse_after_trip(self) -> None:
        if self._trip:
            self._trip_reported = True
            advice = "it stays off until the run is resumed, or `output` is set off and on"
            raise Intervention(self.name, f"the laser went off: {self._trip}; {advice}")

    def _note_restart(self) -> None:
        super()._note_restart()
        if self._lit:
            self._lit, self._trip = False, "the controller was restarted, so check its cooler"

    def _output(self) -> Output:
        parsers: list[Callable[[str], Any]] = [str.strip, replies.switch, replies.finite, _REGISTER]
        line = ":SOUR:FUNC:MODE?;:OUTP?;:SOUR:CURR?;:STAT:MEAS:COND?"
        mode, on, level, self._condition = self._ask_confirmed(line, parsers)
        if self._lit and (not on or self._condition & _INHIBITED):
            self._lit, self._trip = False, _causes(self._condition) or "it was switched off at the controller"
            self._release("output")
            self._set("output", on := False)  # or the light would come back with the enable input
            if not _causes(self._condition) and (past := _causes(self.link.ask(":STAT:MEAS:EVEN?", _REGISTER))):
                self._trip = past.replace(" is ", " was ")
        self._lit = on and not self._condition & _INHIBITED
        return Output("current" if mode == "CURR" else "power", on, level if mode == "CURR" else 0.0)

    def _apply(self, changes: State, wanted: State) -> None:
        if changes.get("output") is False and self._trip_reported:
            self._trip, self._trip_reported = "", False
        self.clock.sleep(self._dark_until - self.clock.now())  # if a link fault broke into the wait
        self.confirm()
        if changes.get("current", 0.0) > self._rating:
            raise InstrumentError(f"{self.name}: it can give no more than {show(self._rating, 'A')}")
        super()._apply(changes, wanted)
        self._refuse_after_trip()

    def _prepare(self) -> None:
        super()._prepare()
        self._rating = self.link.ask(":SOUR:CURR:LIM? MAX", replies.finite)

    def _configure_while_off(self, mode: str, wanted: State, coming_on: bool) -> None:
        self._refuse_after_trip()
        super()._configure_while_off(mode, wanted, coming_on)
        if coming_on:
            self._send(":SOUR:FUNC:SHAP DC")

    def _fit_range(self, mode: str) -> None:
        """The hardware's own limit then holds even against the front panel."""
        limit = min(self.limits["current"][1], self._rating)
        self._put("current_limit", limit)
        found = self._get("current_limit")
        self._confirm()
        if found > limit * 1.001:
            raise InstrumentError(f"{self.name}: its current limit is {show(found, 'A')}, beyond the bench's limits")
        self._ranged_for = mode

    def _set(self, name: str, value: Value) -> None:
        if name == "output" and value:
            self._switch_on()
            return
        if name == "output" and self._lit:
            self._output()  # afterwards nobody could tell a trip from this
            self._lit = False
        super()._set(name, value)

    def _switch_on(self) -> None:
        if causes := _causes(self._condition & ~_COMPLIANCE):
            raise InstrumentError(f"{self.name}: the laser cannot come on: {causes}")
        delay, _ = self._ask_confirmed(":OUTP:DEL?;:STAT:MEAS:EVEN?", [replies.finite, _REGISTER])
        try:
            super()._set("output", True)
        finally:
            self._dark_until = self.clock.now() + delay + _DELAY_MARGIN
        self._lit = True
        self.clock.sleep(self._dark_until - self.clock.now())
        self.confirm()

    def _put_level(self, mode: str, level: float) -> float:
        line = f"{self.commands['current'].order(level, self._fields)};:SOUR:CURR?;:OUTP?"
        found, on = self._ask_confirmed(line, [replies.finite, replies.switch])
        if self._lit and not on:
            self._output()
        return float(found)

    def _get(self, name: str) -> Any:
        if name == "compliance":
            return Quantity(self._get("current_compliance"), "V")
        return self._output().mode if name == "mode" else super()._get(name)

    def _read(self, readings: Sequence[str]) -> Sample:
        queries = {"voltage": ":MEAS:VOLT?", "current": ":MEAS:CURR?"}
        values = {name: self._ask_confirmed(queries[name], [replies.finite])[0] for name in readings if name in queries}
        found, is_open = self._output(), bool(self._condition & _INTERLOCK)
        if values or not is_open:  # an open interlock is left for whoever watches it to report
            self._refuse_after_trip()
        self._expect_output_and_compliance(found)
        if values and not found.on:
            raise InstrumentError(f"{self.name}: cannot be read with its output off")
        values["interlock"] = float(not is_open)
        flags = Flag.COMPLIANCE if self._condition & (_COMPLIANCE | _CURRENT_LIMIT) else Flag.NONE
        return Sample({name: Measured(values[name], self.readings[name].unit) for name in readings}, flags)
