"""Linear stages: delay as position, moves with a deadline, and a position that can be trusted."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field

from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.common.samples import Measured, Sample
from labctl.common.schema import Count, Length, Switch, parse_whole
from labctl.common.units import SPEED_OF_LIGHT, show
from labctl.drivers.declared import InstrumentOptions
from labctl.drivers.errors import InstrumentError
from labctl.drivers.instrument import Instrument
from labctl.drivers.settings import Reading, Setting, State

_PLACES = ("position", "delay")
_SHORTEST_HOMING, _LONGEST_HOMING = 0.2, 300.0  # seconds; a state asked for sooner may be stale
_SETTLING = 1.0


class StageOptions(InstrumentOptions):
    """Bench keys of a stage. Its delay is sign * passes * (position - zero) / c."""

    axis: Count = 1
    """The axis of the controller."""
    passes: Count = 2
    """How often the light runs along the travel: 2 for one retroreflector."""
    zero: Length = 0.0
    """The position of zero delay."""
    sign: Annotated[Literal[1, -1], BeforeValidator(parse_whole)] = 1
    """-1 if the delay falls as the position grows."""
    tolerance: Annotated[Length, Field(gt=0)] = 2e-6
    """How far from its target a move may end."""
    backlash: Annotated[Length, Field(ge=0)] = 0.0
    """The play between drive and mirror. A delay scan takes it up first, and allows for it on the way down."""
    home: Switch = True
    """Whether a controller that has lost its position may search for home, if the limits include position zero."""


def travel_time(distance: float, speed: float, acceleration: float) -> float:
    """A trapezoidal profile, or a triangular one where full speed is never reached."""
    if distance < speed**2 / acceleration:
        return 2 * math.sqrt(distance / acceleration)
    return distance / speed + speed / acceleration


class Stage(Instrument):
    """A model needs the commands `position`, `speed` and `acceleration`, and the methods at the end."""

    kind = "stage"
    passing = _PLACES
    unsteady = (*_PLACES, "speed")  # each move checks these
    Options = StageOptions
    meanings: ClassVar[Mapping[str, Setting]] = {
        "position": Setting("Where the stage stands.", "m"),
        "delay": Setting("The position as an optical delay, through the bench's passes, zero and sign.", "s"),
        "speed": Setting("The top speed of a move.", "m/s", bounds=(1e-9, math.inf)),
    }
    derived = ("delay",)
    readings: ClassVar[Mapping[str, Reading]] = {
        "position": Reading("The position that the controller reports.", "m", standing=True),
        "delay": Reading("That position as an optical delay.", "s", standing=True),
    }
    # Beyond the longest and fastest stages on an optical table.
    family_range: ClassVar[Mapping[str, tuple[float, float]]] = {"position": (-2, 2), "speed": (0, 2)}
    usual_speed: ClassVar[float] = 20e-3
    usual_acceleration: ClassVar[float] = 80e-3
    _lost = False  # it has restarted, so that its positions mean nothing until it is homed
    _speed_before: float | None = None  # a flight has changed it, and has not yet put it back

    def position_of(self, delay: float) -> float:
        """Rounded to a femtometre, so that a delay exactly at a limit is not refused for its last bit."""
        return float(round(self.options.zero + self.options.sign * delay * SPEED_OF_LIGHT / self.options.passes, 15))

    def delay_of(self, position: float) -> float:
        return float(self.options.sign * self.options.passes * (position - self.options.zero) / SPEED_OF_LIGHT)

    def check(self, setting: str, value: Any) -> None:
        super().check(setting, value)
        if setting not in _PLACES:
            return
        place = float(self.settings[setting].accept(value))
        try:
            if setting == "delay":
                super().check("position", self.position_of(place))
            elif "delay" in self.limits:
                super().check("delay", self.delay_of(place))
        except InputError as error:
            raise InputError(f"{error.cause} (at a {setting} of {self.settings[setting].show(place)})") from None

    def merge(self, state: State, changes: State) -> dict[str, Any]:
        if any(name in changes for name in _PLACES):
            state = {name: value for name, value in state.items() if name not in _PLACES}
        return {**state, **changes}

    def time_to_apply(self, state: State, changes: State) -> float:
        target = self._target(changes)
        if target is None:
            return 0.0
        usual = min(self.usual_speed, self.limits.get("speed", (0.0, math.inf))[1])
        speed = changes.get("speed", state.get("speed", usual))
        return travel_time(abs(target - (self._target(state) or 0.0)), speed, self.usual_acceleration)

    def acceleration(self) -> float:
        return float(self._get("acceleration"))

    def prepare_flight(self, speed: float, edge: str | None) -> tuple[float, float]:
        """Set the speed of one move, and which edge marks its start. Returns the speed and acceleration in force.

        `depart` and `land` follow. If they do not, the next `apply` or `make_safe` stops it and restores the speed.
        """
        self.check("speed", speed)
        if edge:
            self._signal_motion(edge)
        self._speed_before = self._speed_before or self._get("speed")
        self._put("speed", speed)
        found = self._get("speed"), self.acceleration()
        self._confirm()
        if not self._allows("speed", found[0]):
            self._compare("speed", speed, found[0])
        return found

    def depart(self, target: float) -> None:
        """Begin a move and return at once."""
        self.check("position", target)
        self._wanted = self.merge(self._wanted, {"position": target})
        self._put("position", target)
        self._confirm()

    def land(self, target: float, seconds_left: float) -> None:
        self._arrive(target, seconds_left)
        self._restore_speed()

    def _restore_speed(self) -> None:
        if self._speed_before is not None:
            self._set("speed", self._speed_before)
            self._speed_before = None

    def _limit_speed(self, left: float) -> float:
        """Controllers power on at very different speeds, and a sequence need not know which it will meet."""
        low, high = self.limits["speed"]
        self._set("speed", speed := min(max(left, low), high))
        self._warn(f"{show(left, 'm/s')} was left in it, outside the bench's limits; using {show(speed, 'm/s')}")
        return speed

    def _target(self, state: State) -> float | None:
        return self.position_of(state["delay"]) if "delay" in state else state.get("position")

    def _apply(self, changes: State, wanted: State) -> None:
        target = self._target(changes)
        if target is not None and abs(changes.get("position", target) - target) > self.options.tolerance:
            raise InputError(f"{self.name}: set either position or delay, not both")
        if self._speed_before is not None:
            self._make_safe()
        super()._apply({name: value for name, value in changes.items() if name not in _PLACES}, wanted)
        if target is None:
            return
        if self._lost:
            self._find_home()
        start, speed, acceleration = (self._get(name) for name in ("position", "speed", "acceleration"))
        self._confirm()
        if not self._allows("speed", speed):
            speed = self._limit_speed(speed)
        began = self.clock.now()
        self._put("position", target)
        self._confirm()
        self._arrive(target, travel_time(abs(target - start), speed, acceleration) - (self.clock.now() - began))

    def _arrive(self, target: float, seconds_left: float) -> None:
        self._await_rest(seconds_left, "the move")
        deadline = self.clock.now() + _SETTLING  # a servo is "done" when its set point arrives, ahead of the carriage
        while True:
            found = self._get("position")
            self._confirm()
            if abs(found - target) <= self.options.tolerance:
                return
            if self.clock.now() >= deadline:
                where = f"{show(found, 'm')}, not at {show(target, 'm')}"
                raise InstrumentError(f"{self.name}: it stopped at {where}; the bench's `tolerance` allows less")
            self.clock.sleep(_SETTLING / 50)

    @property
    def _may_home(self) -> bool:
        return bool(self.options.home) and self._allows("position", 0.0) and self._allows("delay", self.delay_of(0.0))

    def _find_home(self) -> None:
        if not self._may_home:
            raise self._position_lost()
        if not self._at_rest():  # a search that a link error broke into
            self._await_rest(_SHORTEST_HOMING, "homing", _LONGEST_HOMING)
        self._confirm()
        if self._lost:  # else that search has found it, and some controllers refuse a second
            self._start_homing()
            self._confirm()
            self._await_rest(_SHORTEST_HOMING, "homing", _LONGEST_HOMING)
            self._confirm()
        self._lost = False
        self._warn("its controller had lost its position, so it was homed")

    def _position_lost(self) -> InstrumentError:
        return InstrumentError(f"{self.name}: its controller was restarted and has lost its position; home it")

    def _await_rest(self, expected: float, what: str, patience: float = 5.0) -> None:
        try:
            self._wait(self._at_rest, max(expected, 0.0), what, patience)
        except InstrumentError:
            if self.connected:
                self._stop()
                self._confirm()  # the controller's own account says more than a missed deadline
            raise

    def _read(self, readings: Sequence[str]) -> Sample:
        if self._lost:
            raise self._position_lost()
        position = self._get("position")
        self._confirm()
        target = self._target(self._wanted)
        astray = target is not None and abs(position - target) > self.options.tolerance
        values = {"position": Measured(position, "m"), "delay": Measured(self.delay_of(position), "s")}
        return Sample({name: values[name] for name in readings}, Flag.NOT_SETTLED if astray else Flag.NONE)

    def _get(self, name: str) -> Any:
        return self.delay_of(self._get("position")) if name == "delay" else super()._get(name)

    def _make_safe(self) -> None:
        self._stop()
        if not self._at_rest():
            self._wait(self._at_rest, self.usual_speed / self.usual_acceleration, "stopping")
        self._restore_speed()

    def _signal_motion(self, edge: str) -> None:
        """Make the in-motion output give a rising or falling edge as a move begins. By default it is left as it is."""

    def _at_rest(self) -> bool:
        raise NotImplementedError

    def _stop(self) -> None:
        raise NotImplementedError

    def _start_homing(self) -> None:
        raise NotImplementedError
