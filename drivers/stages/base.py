"""Linear stages: delay as position, moves with a deadline, and a position that can be trusted.

The driver keeps account of what it has done to the motor and the carriage. Whatever else happens to them, and neither
a restart nor a reported fault explains, was done by somebody: from then on this driver object never moves the stage.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field

from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.common.samples import Measured, Sample
from labctl.common.schema import Count, Length, Switch, parse_whole
from labctl.common.units import SPEED_OF_LIGHT, show
from labctl.drivers.declared import InstrumentOptions
from labctl.drivers.errors import InstrumentError, Intervention, LinkError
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


@dataclass
class _Motion:
    """A move or a search for home that we have ordered, and whose end we have not yet judged."""

    start: float
    target: float | None  # a search has none
    due: float  # the time at which it should end
    accepted: bool = False  # until then the order may have been lost or refused
    cut_short: bool = False  # by us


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
    _enabled = False  # its motor was on when last seen
    _moving = False  # when last seen, on a model that says so without being asked
    _motion: _Motion | None = None
    _stands_at: float | None = None  # where our last motion left it
    _faults: tuple[str, ...] = ()  # errors that end a motion and may switch the motor off; reading them clears them
    _refusals: tuple[str, ...] = ()  # all other errors since the last `_confirm`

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

    def apply(self, changes: State) -> None:
        self._stay_stopped()
        super().apply(changes)

    def read(self, readings: Sequence[str]) -> Sample:
        self._stay_stopped()
        return super().read(readings)

    def confirm(self) -> None:
        self._stay_stopped()
        self._judge_ended_motion()
        if self._stands_at is None:
            super().confirm()
            return
        expected, found = self._stands_at, self._get("position")
        super().confirm()
        self._hold_to_place(found)
        if not self._near(found, expected):  # it has come back by itself; a retry takes the point again
            raise LinkError(f"{self.name}: its position is not steady within the bench's `tolerance`")

    def expect_hands(self) -> None:
        """The operator may move it, but a motor that is switched off stays off."""
        self._stands_at = None

    def acceleration(self) -> float:
        return float(self._get("acceleration"))

    def prepare_flight(self, speed: float, edge: str | None) -> tuple[float, float]:
        """Set the speed of one move, and which edge marks its start. Returns the speed and acceleration in force.

        `depart` and `land` follow. If they do not, the next `apply` or `make_safe` stops it and restores the speed.
        """
        self._stay_stopped()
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
        self._stay_stopped()
        self.check("position", target)
        start = self._locate()
        self._wanted = self.merge(self._wanted, {"position": target})
        self._set_off(start, target, 0.0)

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
        self._come_to_rest()
        start = self._locate()
        super()._apply({name: value for name, value in changes.items() if name not in _PLACES}, wanted)
        if target is None:
            return
        if self._lost:
            self._find_home()
            start = self._get("position")
        self._switch_on()
        speed, acceleration = self._get("speed"), self._get("acceleration")
        if not self._allows("speed", speed):
            speed = self._limit_speed(speed)
        due = self._set_off(start, target, travel_time(abs(target - start), speed, acceleration)).due
        self._arrive(target, due - self.clock.now())

    def _come_to_rest(self) -> None:
        """No motion may overlap another. One of ours is waited for, as stopping it would hide who else has."""
        if self._speed_before is not None or (self._motion and self._motion.cut_short):
            self._make_safe()
        if self._motion:
            self._finish(self._motion)
        elif self._stands_at is None and not self._lost and not self._at_rest():
            self._make_safe()

    def _switch_on(self) -> None:
        if not self._enabled:
            self._enable()
            self._confirm()
        if not self._enabled:
            raise self._intervene("its motor went off as soon as it was switched on")

    def _set_off(self, start: float, target: float | None, seconds: float) -> _Motion:
        start = start if self._stands_at is None else self._stands_at
        motion = self._motion = _Motion(start, target, self.clock.now() + seconds)
        self._stands_at = None
        if target is None:
            self._start_homing()
        else:
            self._put("position", target)
        self._confirm()
        motion.accepted = True
        return motion

    def _judge_ended_motion(self) -> None:
        if self._motion and not self._motion.cut_short and self._at_rest():
            self._motion.due = self.clock.now()
            self._finish(self._motion)

    def _finish(self, motion: _Motion) -> None:
        """See a motion to its end, also one that we lost sight of through a link fault or Ctrl-C."""
        if motion.target is None:
            self._await_rest(_SHORTEST_HOMING, "homing", _LONGEST_HOMING)
        else:
            self._await_rest(motion.due - self.clock.now(), "the move")
        if not motion.accepted and self._near(self._get("position"), motion.start):
            self._motion, self._stands_at = None, None if motion.target is None else motion.start
        elif motion.target is not None:
            self._arrive(motion.target, 0.0)
        else:
            found_home = self._found_home()
            self._confirm()
            if not found_home or not self._enabled:
                raise self._intervene("its search for home was stopped, so it still has to be homed")
            self._motion, self._lost = None, False
            self._warn("its controller had lost its position, so it was homed")

    def _arrive(self, target: float, seconds_left: float) -> None:
        self._await_rest(seconds_left, "the move")
        self._settle(target, "it stopped at {found}, not at {expected}")
        self._motion, self._stands_at = None, target

    def _locate(self) -> float:
        """Its position, once nobody is found to have changed that."""
        self._judge_ended_motion()
        found: float = self._get("position")
        self._confirm()
        self._hold_to_place(found)
        return found

    def _hold_to_place(self, found: float) -> None:
        if self._stands_at is not None and (self._moving or not self._near(found, self._stands_at)):
            self._settle(self._stands_at, "it was moved from {expected} to {found}")

    def _settle(self, expected: float, otherwise: str) -> None:
        """A servo is "done" when its set point arrives, and may ring. What stays away for longer was put there."""
        deadline = self.clock.now() + _SETTLING
        while True:
            found = self._get("position")
            self._confirm()
            late = self.clock.now() >= deadline
            if self._near(found, expected) and (late or not self._moving):
                return
            if late:
                cause = otherwise.format(found=show(found, "m"), expected=show(expected, "m"))
                raise self._intervene(f"{cause}; if nobody touched it, the bench's `tolerance` is too tight")
            self.clock.sleep(_SETTLING / 50)

    def _near(self, position: float, other: float) -> bool:
        return bool(abs(position - other) <= self.options.tolerance)

    def _at_origin(self) -> bool:
        """Where a restart leaves the count, wherever the stage is. With its motor off it may creep a little."""
        return self._near(self._get("position"), 0.0)

    @property
    def _may_home(self) -> bool:
        return bool(self.options.home) and self._allows("position", 0.0) and self._allows("delay", self.delay_of(0.0))

    def _find_home(self) -> None:
        if not self._may_home:
            raise self._position_lost()
        if not self._at_rest():  # a search from before we connected, or a model's preparation for one
            self._await_rest(_SHORTEST_HOMING, "homing", _LONGEST_HOMING)
        start = self._get("position")
        self._confirm()
        if self._lost:  # else that search has found it, and some controllers refuse a second
            self._prepare_search()
            self._finish(self._set_off(start, None, _SHORTEST_HOMING))

    def _prepare_search(self) -> None:
        self._switch_on()

    def _position_lost(self) -> InstrumentError:
        return InstrumentError(f"{self.name}: its controller was restarted and has lost its position; home it")

    def _await_rest(self, expected: float, what: str, patience: float = 5.0) -> None:
        try:
            self._wait(self._at_rest, max(expected, 0.0), what, patience)
        except InstrumentError:
            if self.connected:
                if self._motion:
                    self._motion.cut_short = True
                self._stop()
                self._confirm()  # the controller's own account says more than a missed deadline
            raise

    def _read(self, readings: Sequence[str]) -> Sample:
        """Flagged where we left it off its target ourselves, a fault did, or it came back by itself."""
        position = self._locate()
        if self._lost:
            raise self._position_lost()
        target = self._target(self._wanted)
        astray = target is not None and not self._near(position, target)
        values = {"position": Measured(position, "m"), "delay": Measured(self.delay_of(position), "s")}
        return Sample({name: values[name] for name in readings}, Flag.NOT_SETTLED if astray else Flag.NONE)

    def _get(self, name: str) -> Any:
        return self.delay_of(self._get("position")) if name == "delay" else super()._get(name)

    def _make_safe(self) -> None:
        """A motion that has ended already is left for the next use of the stage to judge."""
        motion = self._motion
        if motion and not motion.cut_short:
            motion.cut_short = not self._at_rest()
        self._stop()
        if not self._at_rest():
            self._wait(self._at_rest, self.usual_speed / self.usual_acceleration, "stopping")
        if motion and motion.cut_short:
            if motion.target is not None:
                self.clock.sleep(_SETTLING)
                low, high = sorted((motion.start, motion.target))
                self._stands_at = min(max(self._get("position"), low), high)  # we took it nowhere off its way
            self._motion = None
        with suppress(Intervention):
            self._restore_speed()

    def _forget_past(self) -> bool:
        restarted = self._look()
        self._faults = self._refusals = ()
        return restarted

    def _confirm(self) -> None:
        restarted = self._look()
        errors = list(dict.fromkeys((*self._faults, *self._refusals)))
        self._faults = self._refusals = ()
        self._stay_stopped()
        if restarted:
            raise self._restarted()
        if errors:
            raise self._failure(errors)

    def _failure(self, errors: Sequence[str]) -> InstrumentError:
        return InstrumentError(f"{self.name}: {'; '.join(errors)}")

    def _account_for(self, *, enabled: bool, restarted: bool) -> None:
        if restarted or self._faults:
            self._motion = self._stands_at = None
        elif self._enabled and not enabled:
            self._intervene("; ".join(("its motor was switched off", *self._refusals)))
        self._enabled = enabled

    def _note_restart(self) -> None:
        self.link.restarted(True)
        super()._note_restart()

    def _intervene(self, cause: str) -> Intervention:
        """Remember the first cause. Connecting and making safe may come upon one, and leave raising it to others."""
        self.intervention = self.intervention or Intervention(self.name, cause)
        return self.intervention

    def _stay_stopped(self) -> None:
        if self.intervention:
            raise self.intervention

    def _signal_motion(self, edge: str) -> None:
        """Make the in-motion output give a rising or falling edge as a move begins. By default it is left as it is."""

    def _look(self) -> bool:
        """Add to `_faults` and `_refusals`, set `_lost`, and call `_account_for`. Say whether it has restarted."""
        raise NotImplementedError

    def _enable(self) -> None:
        raise NotImplementedError

    def _found_home(self) -> bool:
        """Whether the search that has just ended reached home."""
        raise NotImplementedError

    def _at_rest(self) -> bool:
        raise NotImplementedError

    def _stop(self) -> None:
        raise NotImplementedError

    def _start_homing(self) -> None:
        raise NotImplementedError
