"""What actions run against: the state that the sequence asks for, and the rules for putting it in force."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

from labctl.common.errors import InputError, Where
from labctl.common.samples import Place, Sample
from labctl.drivers import Instrument
from labctl.steps.acquisition import Acquisition
from labctl.steps.request import Request
from labctl.steps.settling import Settling, States

if TYPE_CHECKING:
    from xarray import Dataset

    from labctl.operations.base import Input, RunContext

T = TypeVar("T")
Action = Callable[["Runner"], object]


class Runner(ABC):
    """Shared by the rehearsal and the engine, so that `check` predicts what a run does.

    After the sources have been made safe, `state` comes back into force only when next needed: a source does not
    return to its old level just to leave it again. The waits that followed its settings are then waited again.
    """

    def __init__(self, instruments: Mapping[str, Instrument]) -> None:
        self.instruments = instruments
        self.state: dict[str, dict[str, Any]] = {name: {} for name in instruments}  # in the order of switching on
        self.places: list[Place] = []
        self.where: Where | None = None  # the step at work
        self.connections: dict[str, Request] = {}
        self.latest: Sample | None = None
        self.prompts = 0
        self.in_force = False
        self.results: RunContext | None = None  # a rehearsal has none
        self.after_loops: dict[str, Action] = {}  # done once the outermost loop has ended
        self.unplugged: dict[str, Request] = {}  # analysers with standards on them, and how to get the device back
        self.settling = Settling()
        self._owed = 0.0  # seconds of settling still to wait before the next point

    @property
    def replaying(self) -> bool:
        """Whether the steps are passing points that an earlier attempt committed."""
        return False

    def prepare(self, changes: States) -> None:
        """Note settings that come into force when next needed: after the cables are on, if a prompt comes first."""
        for name, settings in changes.items():
            self._want(name, settings)

    def _want(self, name: str, changes: Mapping[str, Any]) -> None:
        if changes.get("output") is True and not self.state[name].get("output"):
            self.state[name] = self.state.pop(name)
            self.settling.switching_on(name, self.state)
        self.state[name] = self.instruments[name].merge(self.state[name], changes)
        self.settling.changed(name, changes)

    def set(self, changes: States) -> None:
        """Put settings in force now, unless the device has yet to be connected."""
        for name, settings in changes.items():
            before = self.state[name]
            self._want(name, settings)
            if self.in_force:
                self._apply(name, before, settings)
        if not self.replaying and not self.unplugged:
            self._restore()

    def wait(self, seconds: float) -> None:
        self._plug_in()
        if not self.replaying:
            self._restore()
            self._owed -= seconds
            self._sleep(seconds)
        self.settling.waited(seconds)

    def stand_down(self) -> None:
        """Make everything safe until it is next needed, as for a prompt."""
        if not self.replaying:
            self._make_safe()
            self.in_force = False

    def ask(self, request: Request) -> None:
        """Make everything safe and wait for the operator, unless the bench is already connected like that."""
        self.unplugged.pop(request.connection.get("analyser", request.topic), None)
        present = self.connections.get(request.topic)
        if present and present.connection == request.connection and request.topic in self.instruments:
            return
        self.stand_down()
        if not self.replaying:
            self._ask(request)
        self.prompts += 1
        self.settling.just_set = []
        if request.topic not in self.instruments:  # free words may have moved any cable
            self.connections = {
                topic: kept for topic, kept in self.connections.items() if topic not in self.instruments
            }
        if request.topic:
            self.connections[request.topic] = request

    def ask_when_needed(self, request: Request) -> None:
        """As `ask`, for an analyser that may get standards first."""
        self.stand_down()
        self.unplugged[request.topic] = request

    def _plug_in(self) -> None:
        """Get the device back on. The settings made meanwhile still claim the next wait."""
        just_set = self.settling.just_set
        for request in list(self.unplugged.values()):
            self.ask(request)
        self.settling.just_set = just_set

    def measure(self, acquisition: Acquisition) -> Sample:
        """Take and commit one point. A gap, and every point of a rehearsal, has no values."""
        self._ready()
        self.latest = self._measure(acquisition)
        self.settling.just_set = []
        return self.latest

    def decide(self, decision: Callable[[], T], assumed: T, seconds: float = 0.0) -> T:
        """Anything that depends on live readings or the clock. The JSON-able outcome is journalled.

        A rehearsal takes `assumed`, and counts `seconds`. A replay skips the call, so set again afterwards whatever it
        leaves set.
        """
        self._ready()
        return self._decide(decision, assumed, seconds)

    def loop(self, count: int, listed: bool = False) -> Iterable[int]:
        """The turns of a loop. A rehearsal walks only a weighted sample of a long one, unless the values are `listed`,
        so that none says anything of its neighbours."""
        return range(count)

    def run_at(self, place: Place, action: Action) -> None:
        self.places.append(place)
        try:
            action(self)
        finally:
            self.places.pop()

    def _ready(self) -> None:
        if self.unplugged:
            self._plug_in()
        if not self.replaying:
            self._restore()
            if self._owed > 0:
                owed, self._owed = self._owed, 0.0
                self._sleep(owed)

    def _restore(self) -> None:
        if not self.in_force:
            self._apply_all()
            self.in_force = True
            self._owed = self.settling.left(self.state)

    def lead(self, name: str) -> float:
        """The wait before this instrument's output comes back on."""
        return self.settling.lead(name, self.state)

    @abstractmethod
    def now(self) -> float:
        """The run's clock. Let it steer an action only through `decide`."""

    @abstractmethod
    def warn(self, message: str) -> None: ...

    def note(self, message: str) -> None:  # noqa: B027  a rehearsal has no log
        """Put a remark in the run's log."""

    def watch(self) -> None:  # noqa: B027  a rehearsal has no guards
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

    @abstractmethod
    def _apply_all(self) -> None: ...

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
