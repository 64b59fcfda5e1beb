"""What actions run against: the state that the sequence asks for, and the rules for putting it in force."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from labctl.common.errors import InputError, Where
from labctl.common.samples import Place, Sample
from labctl.common.si import SI
from labctl.drivers import Instrument, State
from labctl.steps.acquisition import Acquisition, Reads
from labctl.steps.cabling import Cabling
from labctl.steps.contingency import Contingency
from labctl.steps.needs import Needs
from labctl.steps.phases import Phase, Trigger, after
from labctl.steps.request import Request
from labctl.steps.rows import Skipped, Turn
from labctl.steps.settling import Settling, States
from labctl.steps.timetable import Timetable

if TYPE_CHECKING:
    from xarray import Dataset

    from labctl.operations.base import Input, RunContext

T = TypeVar("T")
Action = Callable[["Runner"], object]

_MOST_PUT_OFF = 100  # a longer run of settings, with nothing between them, is on its way to no prompt


class Move(NamedTuple):
    """A change of one instrument's settings, or else a wait, with the circumstances in which it was asked for."""

    name: str
    before: State
    changes: State
    seconds: float
    joined: bool
    """It was given together with the one before."""
    state: dict[str, dict[str, Any]]
    where: Where | None
    weight: int


class Bookmark(NamedTuple):
    """What the sequence had asked for when a loop began."""

    state: dict[str, dict[str, Any]]
    settling: Settling
    passes: Counter[object]
    unforeseen: set[tuple[str, str]]


class Runner(Contingency, ABC):
    """Shared by the rehearsal and the engine, so that `check` predicts what a run does.

    After the sources have been made safe, `state` comes back into force only when next needed: a source does not
    return to its old level just to leave it again. The waits that followed its settings are then waited again.
    """

    def __init__(self, instruments: Mapping[str, Instrument], needs: Needs, phase: Phase = Phase.SAFE) -> None:
        self.instruments = instruments
        self.needs = needs
        self.phase = phase
        self.state: dict[str, dict[str, Any]] = {name: {} for name in instruments}  # in the order of switching on
        self.places: list[Place] = []
        self.loops: list[Where | None] = []  # the step behind each place
        self.where: Where | None = None  # the step at work
        self.weight = 1  # how many turns of the loops this one stands for; only a rehearsal leaves any out
        self.cabling = Cabling()
        self.latest: Sample | None = None
        self._latest_reads: Reads = {}
        self.rows: list[Turn] = []  # those of the `for_each` steps at work, outermost first
        self.unforeseen = set()
        self.restorings = 0  # how often the outputs have been brought on
        self.recoveries = 0  # how often the state has been put in force, also with the outputs on throughout
        self._passes: Counter[object] = Counter()
        self.prompts = 0
        self.results: RunContext | None = None  # a rehearsal has none
        self.after_loops: dict[str, Action] = {}  # done once the outermost loop has ended
        self.settling = Settling(self._steady_for)
        self._put_off: list[Move] = []

    def advance(self, trigger: Trigger) -> None:
        self.phase = after(self.phase, trigger)

    @property
    def replaying(self) -> bool:
        """Whether the steps are passing points that an earlier attempt committed."""
        return self.phase is Phase.REPLAYING

    @property
    def in_force(self) -> bool:
        """Whether a setting made now goes to its instrument by itself, rather than with all the others."""
        return self.phase not in (Phase.REPLAYING, Phase.SAFE)

    def prepare(self, changes: States) -> None:
        """Note settings that come into force when next needed: after the cables are on, if a prompt comes first."""
        if self._put_off:
            self.set_when_needed(changes)
        else:
            for name, settings in changes.items():
                self._want(name, settings)

    def _want(self, name: str, changes: Mapping[str, Any]) -> None:
        instrument = self.instruments[name]
        if instrument.is_on_in(changes) and not instrument.is_on_in(self.state[name]):
            self.state[name] = self.state.pop(name)
            self.settling.switching_on(name, self.state)
        self.state[name] = instrument.merge(self.state[name], changes)
        for setting, value in changes.items():
            if isinstance(value, SI):  # a compliance from Python, which only now has a unit to be checked in
                instrument.check(setting, self.state[name][setting])
        self.settling.changed(name, changes)

    def set(self, changes: States) -> None:
        """Put settings in force now, unless the device has yet to be connected."""
        self.set_when_needed(changes)
        self._catch_up()

    def set_in_turn(self, changes: States) -> None:
        """As `set`, except that it brings nothing on that is off, and overtakes no move that has been put off."""
        change = self.set if self.in_force and not self._put_off else self.set_when_needed
        change(changes)

    def set_when_needed(self, changes: States, settle: float = 0.0) -> None:
        """As `set` and a wait, once the next step needs them. If that is a prompt, no output comes on first."""
        acts = not self.replaying and not self.cabling.awaited
        for number, name in enumerate(self.needs.in_order(changes, self.instruments)):
            before = self.state[name]
            self._want(name, changes[name])
            if acts:
                self._put_off.append(Move(name, before, changes[name], 0.0, number > 0, *self._circumstances()))
        if changes and all(self.instruments[name].stays_on for name in changes):
            # A cooler's long wait is its own, unless a plain `wait` may also be meant to warm up an output.
            live = [name for name, state in self.state.items() if self.instruments[name].is_on_in(state)]
            self.settling.reserve_for([*changes, *(() if settle else live)])
        if settle:
            self.settling.waited(settle)
            if acts:
                self._put_off.append(Move("", {}, {}, settle, False, *self._circumstances()))
        if len(self._put_off) > _MOST_PUT_OFF:
            self._catch_up()

    def _circumstances(self) -> tuple[dict[str, dict[str, Any]], Where | None, int]:
        return dict(self.state), self.where, self.weight

    def _in_force_state(self) -> dict[str, dict[str, Any]]:
        """Without the moves that have been put off."""
        return {**self.state, **{move.name: dict(move.before) for move in reversed(self._put_off) if move.name}}

    def _take_moves(self) -> Iterator[Move]:
        """Each with its circumstances back in place."""
        moves, self._put_off = self._put_off, []
        present = self.state, self.where, self.weight
        for move in moves:
            self.state, self.where, self.weight = move.state, move.where, move.weight
            yield move
        self.state, self.where, self.weight = present

    def _catch_up(self) -> None:
        if not self._put_off:
            return
        if not self.in_force:  # what was given together comes into force together
            while len(self._put_off) > 1 and self._put_off[1].joined:
                del self._put_off[0]
        for move in self._take_moves():
            if not move.name:
                self._settle(move.seconds)
            elif self.in_force:
                self._apply(move.name, move.before, move.changes)
            else:
                self._apply_all()

    def wait(self, seconds: float) -> None:
        self._put_in_force()
        self.settling.waited(seconds)  # already now, so that it is waited in full if the sources go off meanwhile
        if not self.replaying:
            self._settle(seconds)

    def _settle(self, seconds: float) -> None:
        self._sleep(max(seconds, self.settling.take_owed()))

    def stand_down(self) -> None:
        """Make everything safe until it is next needed, as for a prompt. What has no output is still moved."""
        if self.replaying:
            return
        names = [] if self.in_force else list(self.state)
        for move in self._put_off if self.in_force else ():  # the sequence's own order of switching off is kept
            if move.name and (off := self._switched_off_by(move)):
                self._apply(move.name, move.before, off)
        self._make_safe()
        for move in self._take_moves():
            for name in filter(None, names or [move.name]):
                self._apply(name, {}, self.instruments[name].idle(move.state[name]))
            names = []

    def _switched_off_by(self, move: Move) -> State:
        instrument = self.instruments[move.name]
        return {
            name: move.changes[name]
            for name in instrument.outputs
            if move.changes.get(name) == instrument.safe_state[name]
        }

    def ask(self, request: Request) -> None:
        """Make everything safe and wait for the operator, unless the bench is already connected like that."""
        self.cabling.awaited.pop(request.connection.get("analyser", request.topic), None)
        if self.cabling.already(request, self.instruments):
            return
        self.stand_down()
        if not self.replaying:
            self._ask(request)
        self.prompts += 1
        self.settling.just_set = []
        self.cabling.carried_out(request, self.instruments, self.rows)

    def ask_when_needed(self, request: Request) -> None:
        """As `ask`, for an analyser that may get standards first."""
        self.stand_down()
        self.cabling.awaited[request.topic] = request

    def _plug_in(self) -> None:
        """Get the device back on. The settings made meanwhile still claim the next wait."""
        just_set = self.settling.just_set
        for request in list(self.cabling.awaited.values()):
            self.ask(request)
        self.settling.just_set = just_set

    def measure(self, acquisition: Acquisition) -> Sample:
        """Take and commit one point. A gap, and every point of a rehearsal, has no values."""
        if self._step_can_join(acquisition):
            for move in self._take_moves():
                self._apply_with_reading(move)
        else:
            self._ready()
        self.latest, self._latest_reads = self._measure(acquisition), acquisition.reads
        self.settling.just_set = []
        return self.latest

    def _step_can_join(self, acquisition: Acquisition) -> bool:
        """Whether all that is left to do before this point is a step that can share the line of its first reading.

        A point that may be skipped takes no step along, or the points after it would be taken at the old level.
        """
        if len(self._put_off) != 1 or self.phase is not Phase.LIVE or self.cabling.awaited or self.settling.is_owed:
            return False
        move = self._put_off[0]
        if not move.name or move.name != acquisition.read_first or acquisition.on_error == "skip":
            return False
        return self.instruments[move.name].joins_reading(move.before, move.changes)

    def read_last(self, acquisition: Acquisition) -> list[str]:
        """The instruments of a point on which none of its later readings depends. The others are confirmed after it."""
        last = []
        for name in reversed(acquisition.instruments):
            last.append(name)
            if not self.instruments[name].reads_only_itself:
                break
        return last

    def decide(self, decision: Callable[[], T], assumed: T, seconds: float = 0.0) -> T:
        """Anything that depends on live readings or the clock. The JSON-able outcome is journalled.

        A rehearsal takes `assumed`, and counts `seconds`. A replay skips the call, so set again afterwards whatever it
        leaves set.
        """
        self._ready()
        return self._decide(decision, assumed, seconds)

    @property
    def latest_variables(self) -> Collection[str]:
        """What the latest point was to hold. Unlike its values, a rehearsal knows that."""
        return [variable for variables in self._latest_reads.values() for variable in variables.values()]

    def choose(self, decision: Callable[[], bool | None], met: Action, unmet: Action, seconds: float) -> None:
        """Do one of two things, as a decision says, or for None neither. A rehearsal checks both."""
        if (outcome := self.decide(decision, None, seconds)) is not None:
            (met if outcome else unmet)(self)

    def doze(self, seconds: float) -> None:
        """Let time pass inside a decision, under the guards' watch."""
        self._settle(seconds)

    def count_pass(self, loop: object) -> int:
        """How often this loop has begun before."""
        self._passes[loop] += 1
        return self._passes[loop] - 1

    def bookmark(self) -> Bookmark:
        return Bookmark(dict(self.state), self.settling.copy(self._steady_for), self._passes.copy(), {*self.unforeseen})

    def start_again_from(self, bookmark: Bookmark) -> None:
        """Make safe and forget what has been asked for since, so that no level of one device reaches the next."""
        self.stand_down()
        self._put_off, asked, self.state = [], self.state, {}
        for name, before in bookmark.state.items():
            instrument = self.instruments[name]
            safe = {} if instrument.kind == "analyser" else instrument.safe_state  # its RF comes on by itself
            self.state[name] = {**{key: value for key, value in safe.items() if key in asked[name]}, **before}
        self.settling = bookmark.settling.copy(self._steady_for)
        self._passes, self.unforeseen = bookmark.passes.copy(), {*bookmark.unforeseen}

    def take_turn(self, turn: Turn, action: Action) -> bool:
        """Do the steps of one row. False if the operator has skipped it."""
        self.rows.append(turn)
        where = self.where
        try:
            self.run_at(turn.place, lambda run: self._do_turn(turn, action))
        except Skipped as skipped:
            if skipped.turn is not turn:
                raise
            self.where = where
            return False
        finally:
            self.rows.pop()
        return True

    def _do_turn(self, turn: Turn, action: Action) -> None:
        action(self)

    def loop(self, count: int, listed: bool = False) -> Iterable[int]:
        """The turns of a loop. A rehearsal walks only a weighted sample of a long one, unless the values are `listed`,
        so that none says anything of its neighbours."""
        return range(count)

    @abstractmethod
    def follow(self, timetable: Timetable, body: Action) -> None:
        """Do the turns of a loop at their times."""

    def run_at(self, place: Place, action: Action) -> None:
        self.places.append(place)
        self.loops.append(self.where)
        try:
            action(self)
        finally:
            self.places.pop()
            self.loops.pop()

    def _put_in_force(self) -> None:
        if self.cabling.awaited:
            self._plug_in()
        self._catch_up()
        if self.phase is Phase.SAFE:
            self._apply_all()

    def _ready(self) -> None:
        self._put_in_force()
        if owed := self.settling.take_owed():
            self._sleep(owed)

    def applied(self) -> None:
        """Every instrument has its settings. After a restoring, they have to settle."""
        if self.phase is Phase.RESTORING:
            self.restorings += 1
            self.settling.owe(self.settling.left(self.state))
            self.settling.owe_tests(self.now())
        self.recoveries += 1
        self.advance(Trigger.APPLIED)

    def _steady_for(self, name: str) -> Mapping[str, float]:
        instrument = self.instruments[name]
        return instrument.steadiness.seconds(self.now()) if instrument.staying else {}

    def lead(self, name: str) -> float:
        """The wait before this instrument's output comes back on."""
        return self.settling.lead(name, self.state)

    @abstractmethod
    def now(self) -> float:
        """The run's clock. Let it steer an action only through `decide`."""

    @abstractmethod
    def warn(self, message: str) -> None: ...

    def note(self, message: str) -> None:
        """Put a remark in the run's log."""

    def watch(self) -> None:
        """Let the guards and a pause have their say, inside a decision that keeps moving a setting."""

    def dataset(self, source: "Input") -> "Dataset":
        """Data that steer a step, which has claimed the need. Only for use inside `decide`."""
        assert self.results
        data = self.results.get(source)
        if data.attrs.get("simulated") and not self.results.simulated:
            raise InputError(f"{source} is simulated, so it cannot steer real instruments", self.where)
        return data

    # What the engine does, and the rehearsal counts and times

    @abstractmethod
    def _apply(self, name: str, before: Mapping[str, Any], changes: Mapping[str, Any]) -> None: ...

    def _apply_with_reading(self, move: Move) -> None:
        """`_measure` follows at once."""
        self._apply(move.name, move.before, move.changes)

    @abstractmethod
    def _apply_all(self) -> None:
        """From `NEEDED` to `applied`."""

    @abstractmethod
    def _make_safe(self) -> None: ...

    @abstractmethod
    def _sleep(self, seconds: float) -> None: ...

    @abstractmethod
    def _ask(self, request: Request) -> None: ...

    @abstractmethod
    def _measure(self, acquisition: Acquisition) -> Sample: ...

    @abstractmethod
    def _decide(self, decision: Callable[[], T], assumed: T, seconds: float) -> T: ...
