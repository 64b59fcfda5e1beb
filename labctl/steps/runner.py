"""What actions run against: the state that the sequence asks for, and the rules for putting it in force."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

from labctl.common.errors import InputError, Where
from labctl.common.flags import Flag
from labctl.common.samples import Place, Sample
from labctl.drivers import Instrument

if TYPE_CHECKING:
    from xarray import Dataset

    from labctl.operations.base import Input, RunContext

T = TypeVar("T")
Action = Callable[["Runner"], object]
Changes = Mapping[str, Mapping[str, Any]]
"""For each instrument, settings and their values."""
Reads = Mapping[str, Mapping[str, str]]
"""For each instrument, its readings and the variable that each becomes."""


@dataclass(frozen=True)
class Request:
    """Something for the operator to do, with all sources safe."""

    text: str
    topic: str = ""
    """What it rewires, such as an analyser's name. The last request on each topic is asked again on resume."""
    connection: Mapping[str, Any] = field(default_factory=dict)
    """The same for the simulated operator."""
    change: str = ""
    """A shorter way to get there from the request before."""


@dataclass(frozen=True)
class Acquisition:
    """How to take one point. `take` may be called again after a failure."""

    dataset: str
    instruments: Sequence[str]
    take: Callable[["Runner"], Sample]
    estimate: Callable[["Runner"], float]
    """Seconds that it takes in the present state. Raises `InputError` when it cannot be taken."""
    on_error: str = "abort"
    reads: Reads = field(default_factory=dict)
    buffered: bool = False
    """An earlier acquisition read this point too, so `take` touches no instrument and none needs confirming."""
    attrs: Mapping[str, Any] = field(default_factory=dict)
    """For the dataset, from its first point."""


@dataclass(frozen=True)
class FirstPoint:
    """How a dataset began."""

    reads: Reads
    state: Changes
    axes: Sequence[str]
    connections: Mapping[str, Request]


def read(run: "Runner", reads: Reads) -> Sample:
    """Live readings, for an acquisition or a decision."""
    values, flags = {}, Flag.NONE
    for name, variables in reads.items():
        sample = run.instruments[name].read(list(variables))
        if sample.flags:  # arithmetic on flags is slow
            flags |= sample.flags
        for reading, variable in variables.items():
            values[variable] = sample.values[reading]
    return Sample(values, flags)


def switched_path(analyser: str, instruments: Mapping[str, Instrument], state: Changes) -> str:
    """The device ports, such as 1-3, to which a switch takes an analyser in this state; else nothing."""
    for name, settings in state.items():
        if instruments[name].kind == "switch" and instruments[name].options.analyser == analyser:
            return str(settings["path"]) if "-" in str(settings.get("path")) else ""
    return ""


def time_to_read(run: "Runner", reads: Reads) -> float:
    seconds = 0.0
    for name, variables in reads.items():
        run.instruments[name].check_readable(run.state[name], list(variables))
        seconds += run.instruments[name].time_to_read(run.state[name], list(variables))
    return seconds


def reading_of(dataset: str, reads: Reads, on_error: str) -> Acquisition:
    return Acquisition(
        dataset, list(reads), lambda run: read(run, reads), lambda run: time_to_read(run, reads), on_error, reads
    )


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
        self.first_points: dict[str, FirstPoint] = {}  # by dataset
        self.after_loops: dict[str, Action] = {}  # done once the outermost loop has ended
        self._unplugged: dict[str, Request] = {}  # analysers with standards on them, and how to get the device back
        self._settling: dict[tuple[str, str], float] = {}
        self._leads: dict[str, float] = {}
        self._just_set: list[tuple[str, str]] = []
        self._waited = False
        self._owed = 0.0

    @property
    def replaying(self) -> bool:
        """Whether the steps are passing points that an earlier attempt committed."""
        return False

    def prepare(self, changes: Changes) -> None:
        """Note settings that come into force when next needed: after the cables are on, if a prompt comes first."""
        for name, settings in changes.items():
            self._note(name, settings)

    def _note(self, name: str, changes: Mapping[str, Any]) -> None:
        if changes.get("output") is True and not self.state[name].get("output"):
            self.state[name] = self.state.pop(name)
            waits = [wait for (other, _), wait in self._settling.items() if self.state[other].get("output")]
            self._leads[name] = max(waits, default=0.0)
        self.state[name] = self.instruments[name].merge(self.state[name], changes)
        if self._waited:
            self._just_set, self._waited = [], False
        for setting in changes:
            self._settling[name, setting] = 0.0
            if (name, setting) not in self._just_set:
                self._just_set.append((name, setting))

    def set(self, changes: Changes) -> None:
        for name, settings in changes.items():
            before = self.state[name]
            self._note(name, settings)
            if self.in_force:
                self._apply(name, before, settings)
        if not self.replaying and not self._unplugged:
            self._restore()

    def wait(self, seconds: float) -> None:
        self._plug_in()
        self._waited = True
        if not self.replaying:
            self._restore()
            self._owed -= seconds
            self._sleep(seconds)
        for setting in self._just_set:
            self._settling[setting] += seconds

    def stand_down(self) -> None:
        """Make everything safe until it is next needed, as for a prompt."""
        if not self.replaying:
            self._make_safe()
            self.in_force = False

    def ask(self, request: Request) -> None:
        """Make everything safe and wait for the operator, unless the bench is already connected like that."""
        self._unplugged.pop(request.connection.get("analyser", request.topic), None)
        present = self.connections.get(request.topic)
        if present and present.connection == request.connection and request.topic in self.instruments:
            return
        if not self.replaying:
            self._make_safe()
            self.in_force = False
            self._ask(request)
        self.prompts += 1
        self._just_set = []
        if request.topic not in self.instruments:  # free words may have moved any cable
            self.connections = {
                topic: kept for topic, kept in self.connections.items() if topic not in self.instruments
            }
        if request.topic:
            self.connections[request.topic] = request

    def ask_when_needed(self, request: Request) -> None:
        """As `ask`, for an analyser that may get standards first."""
        self.stand_down()
        self._unplugged[request.topic] = request

    @contextmanager
    def device_off(self, analyser: str) -> Iterator[None]:
        """For measuring standards: all other sources stay safe, until the device is next needed and is back on."""
        words = f"Connect the device to {analyser}, in place of the standard."
        back = self._unplugged.get(analyser) or self.connections.get(analyser)
        back = (
            Request(back.text, analyser, back.connection) if back else Request(words, analyser, {"analyser": analyser})
        )
        self.stand_down()
        wanted = self.state, self._settling, self._unplugged | {analyser: back}
        self.state = {name: state if name == analyser else self._idle(name) for name, state in self.state.items()}
        self._settling, self._unplugged, self.in_force = {}, {}, False
        yield
        (self.state, self._settling, self._unplugged), self.in_force = wanted, False

    def _idle(self, name: str) -> dict[str, Any]:
        state, safe = self.state[name], self.instruments[name].safe_state
        if self.instruments[name].kind == "switch":  # the standards are on its far side
            return state
        return {key: safe.get(key, value) for key, value in state.items() if key == "output" or key not in safe}

    def _plug_in(self) -> None:
        just_set = self._just_set
        for request in list(self._unplugged.values()):
            self.ask(request)
        self._just_set = just_set

    def measure(self, acquisition: Acquisition) -> Sample:
        """Take and commit one point. A gap, and every point of a rehearsal, has no values."""
        if acquisition.dataset not in self.first_points:
            state, axes = {name: dict(s) for name, s in self.state.items()}, [place.axis for place in self.places]
            connections = self.connections | self._unplugged
            self.first_points[acquisition.dataset] = FirstPoint(acquisition.reads, state, axes, connections)
        self._ready()
        self.latest = self._measure(acquisition)
        self._just_set = []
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
        if self._unplugged:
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
            self._owed = self._time_to_settle()

    def _time_to_settle(self) -> float:
        """What is left to wait once all is restored."""
        left = 0.0
        for name in self.state:
            waits = [wait for (other, _), wait in self._settling.items() if other == name]
            left = max(left - self.lead(name), *waits, 0.0)
        return left

    def lead(self, name: str) -> float:
        """How long the outputs that came on before this one were given, such as a cooler before its laser."""
        return self._leads.get(name, 0.0) if self.state[name].get("output") else 0.0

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
