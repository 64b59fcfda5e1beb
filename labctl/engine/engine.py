"""The engine: runs a plan's actions against live instruments, and commits each point before the next.

A resumed run starts from the top too. While its journal lasts, points and decisions come from there and no instrument
is touched; the first action after that finds the state that the steps have built up, and puts it in force.
"""

import contextlib
import json
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from labctl.common.clock import Clock
from labctl.common.errors import LabctlError
from labctl.common.flags import Flag, describe_flags
from labctl.common.samples import Place, Sample
from labctl.common.text import plural
from labctl.db import JournalEntry
from labctl.drivers import LinkError
from labctl.engine.asking import Operator
from labctl.engine.control import POLL, Control
from labctl.engine.guarding import RECHECK, Guarding
from labctl.engine.log import Log
from labctl.engine.progress import Pace
from labctl.engine.rack import Rack
from labctl.engine.safety.shutdown import Unsafe
from labctl.language.guards import Watch
from labctl.language.plan import Plan
from labctl.steps.acquisition import Acquisition, read
from labctl.steps.request import Request
from labctl.steps.runner import Runner

T = TypeVar("T")
_PAUSED = "paused on request, with the sources safe"


def _cell(places: Sequence[Place]) -> list[tuple[str, int]]:
    return [(place.axis, place.number) for place in places]


class Engine(Runner):
    def __init__(
        self, plan: Plan, rack: Rack, operator: Operator, clock: Clock, control: Control, log: Log, run_uuid: str
    ) -> None:
        super().__init__(rack.instruments)
        self.pace = Pace(plan.forecast, clock)
        self._plan = plan
        self._rack = rack
        self._operator = operator
        self._clock = clock
        self._control = control
        self._log = log
        self._writer = log.writer
        self._run_uuid = run_uuid
        self._guarding = Guarding(plan.watches, self, lambda reads: self._retrying(lambda: read(self, reads)))
        self._journal = self._writer.journal()
        self._recorded = next(self._journal, None)
        self._confirmed: set[str] = set()  # topics on which the operator has acted since this attempt began
        self._described: set[str] = set()
        self._flagged: Counter[tuple[str, Flag]] = Counter()
        self._outage: LinkError | None = None
        self._gaps_in_a_row = 0
        self._panels_touched = False
        self._back_on: float | None = None  # when the sources last returned from being safe in mid-step

    def run(self) -> None:
        try:
            self._plan.action(self)
            if self._recorded:
                raise LabctlError("the run holds more points than its sequence makes")
            if self._outage:
                raise self._outage
        finally:
            for (dataset, flags), points in self._flagged.items():
                self.warn(f"{dataset}: {points} {plural('point', points)} flagged {describe_flags(flags)}")

    @property
    def replaying(self) -> bool:
        return self._recorded is not None

    def now(self) -> float:
        return self._clock.now()

    def warn(self, message: str) -> None:
        self._log.warn(message)

    def note(self, message: str) -> None:
        if not self.replaying:
            self._log.event("note", message)

    # Settings

    def _retrying(self, attempt: Callable[[], T]) -> T:
        def in_state() -> T:
            if self.in_force and self._rack.refresh(self.state, self.lead):
                self._settle_anew()
            return attempt()

        return self._rack.retrying(in_state)

    def _settle_anew(self) -> None:
        self._back_on = self.now()
        try:
            self._sleep(self.settling.left(self.state))
        except LinkError as error:  # as a link fault, it would be retried without the rest of the wait
            raise LabctlError(f"a guard could not be read: {error}") from None

    def _setting(self, attempt: Callable[[], None]) -> None:
        """When a setting cannot be made and points may be skipped, all stays safe until the next point has its say."""
        if not self._outage:
            try:
                self._retrying(attempt)
            except LinkError as error:
                if not self._plan.skips:
                    raise
                self._begin_outage(error)

    def _begin_outage(self, error: LinkError) -> None:
        """Settings are put off and guards go unread from here, so nothing may stay on."""
        self._outage = error
        with contextlib.suppress(Unsafe):  # the one that is out of reach is tried again at the end
            self._rack.make_safe(self.state)

    def _apply(self, name: str, before: Mapping[str, Any], changes: Mapping[str, Any]) -> None:
        self._control.tick()
        self._setting(lambda: self.instruments[name].apply(changes))

    def _apply_all(self) -> None:
        for topic, request in self.connections.items():
            if topic not in self._confirmed:
                self._make_safe()
                self._ask(Request(request.text, topic, request.connection))
        self._setting(lambda: self._rack.restore(self.state, self.lead))

    def _make_safe(self) -> None:
        self.in_force = False
        self._rack.make_safe(self.state)

    # Waiting

    def _ask(self, request: Request) -> None:
        if request.topic not in self._confirmed:  # after a break, nobody knows where the cables are
            request = Request(request.text, request.topic, request.connection)
        with self.pace.idle():
            self._operator(request)
        self._confirmed.add(request.topic)
        if not request.topic:  # free words may have asked for a change on a front panel
            self._rack.record({name: {} for name in self.instruments})
            self._panels_touched = True

    def wait(self, seconds: float) -> None:
        self._back_on = None
        super().wait(seconds)
        if self._back_on is not None:  # what passed of this wait before the sources went off has settled nothing
            self._sleep(self._back_on + self.settling.left(self.state) - self.now())

    def _sleep(self, seconds: float) -> None:
        """Guards and a pause have their say each second, also over many short waits."""
        if self._outage or not (self._guarding.watches or self._control.pause_wanted or seconds > RECHECK):
            self._clock.sleep(seconds)
            return
        end = self.now() + seconds
        while True:
            left = end - self.now()
            self._clock.sleep(min(left, RECHECK))
            due = left > RECHECK or self._control.pause_wanted or self._guarding.due
            if due and not self._outage and self._hold_if_needed(self.now()):
                end, self._owed = self.now() + max(left - RECHECK, self._owed), 0.0
            elif left <= RECHECK:
                return

    def watch(self) -> None:
        if self._hold_if_needed(self.now()):
            self._ready()

    def _hold_if_needed(self, since: float, sample: Sample | None = None, read_from: Sequence[str] = ()) -> bool:
        """Wait out a guard, or between points a pause. True if the run was held, and has been restored since."""
        if trip := self._guarding.tripped(sample, read_from):
            self._hold(*trip, since)
        elif self._control.pause_wanted and sample is None:
            self._hold(None, _PAUSED, since)
        else:
            return False
        return True

    def _hold(self, watch: Watch | None, reason: str, since: float) -> None:
        """`watch` is the guard that tripped, or None for a pause."""
        safe = not watch or watch.guard.make_safe
        if safe:
            self._make_safe()
        self._writer.update(status="paused", message=reason)
        self._log.event("paused", reason)
        with self.pace.idle():
            if watch:
                self._guarding.wait_until_clear(watch, reason, since, self._clock.sleep)
            else:
                while self._control.pause_wanted:
                    time.sleep(POLL)
                    self._control.tick()
        self._writer.update(status="running", message="")
        self._log.event("continued", "the run goes on")
        self.in_force = False
        self._restore()
        if safe:
            self._back_on = self.now()

    # Points and decisions

    def _replay(self, dataset: str | None) -> JournalEntry:
        self._control.tick()
        entry, self._recorded = self._recorded, next(self._journal, None)
        assert entry
        if entry.dataset != dataset or (dataset and _cell(entry.places) != _cell(self.places)):
            raise LabctlError(f"{self.where}: the stored points do not follow from the stored sequence")
        if not self._recorded:
            self.pace.restart()
        return entry

    def _decide(self, decision: Callable[[], T], assumed: T, seconds: float) -> T:
        if self.replaying:
            outcome: T = self._replay(None).decision
            return outcome
        self._end_outage()
        outcome = json.loads(json.dumps(self._retrying(decision)))  # as a replay will see it
        self._writer.add_decision(outcome, self.now())
        return outcome

    def _measure(self, acquisition: Acquisition) -> Sample:
        if self.replaying:
            sample = self._replay(acquisition.dataset).sample
            if sample.values:
                self._described.add(acquisition.dataset)
        else:
            sample = self._take_or_skip(acquisition)
            self._writer.add_point(acquisition.dataset, self.places, sample, self.now())
        self.pace.points += 1
        if sample.flags:
            self._flagged[acquisition.dataset, sample.flags] += 1
        return sample

    def _take_or_skip(self, acquisition: Acquisition) -> Sample:
        try:
            if self._outage and self._gaps_in_a_row:
                self._end_outage()
            if self._outage:
                raise self._outage
            sample = self._take(acquisition)
        except LinkError as error:
            self._gaps_in_a_row += 1
            if acquisition.on_error != "skip" or self._gaps_in_a_row > self._rack.recovery.most_gaps:
                raise
            self._log.event("gap", f"{acquisition.dataset} has a gap: {error}")
            if self._guarding.watches and not self._outage:
                self._begin_outage(error)
            return Sample({}, Flag.GAP)
        self._gaps_in_a_row = 0
        return sample

    def _end_outage(self) -> None:
        if self._outage:
            self._outage, self.in_force = None, False
            self._ready()
        if self._outage:
            raise self._outage

    def _take(self, acquisition: Acquisition) -> Sample:
        settings: dict[str, Any] = {}

        def attempt() -> Sample:
            sample = acquisition.take(self)
            if acquisition.dataset not in self._described or self._panels_touched:
                settings.update({name: instrument.snapshot() for name, instrument in self.instruments.items()})
            # A source that restarted during the reading spoils it. The last one read has just vouched for itself.
            for name, instrument in self.instruments.items():
                if name != acquisition.instruments[-1] or settings:
                    instrument.confirm()
            return sample

        self._control.tick()
        if acquisition.buffered and acquisition.dataset in self._described:
            return acquisition.take(self)
        if self._control.pause_wanted:
            self._hold(None, _PAUSED, 0.0)
        first_trip = None
        while True:
            self._ready()
            sample = self._retrying(attempt)
            if not self._guarding.watches:
                break
            first_trip = first_trip or self.now()
            if not self._hold_if_needed(first_trip, sample, acquisition.instruments):
                break
        if settings:
            self._rack.record(settings)
            self._panels_touched = False
        if acquisition.dataset not in self._described:
            self._describe(acquisition, settings)
        return sample

    def _describe(self, acquisition: Acquisition, settings: Mapping[str, Any]) -> None:
        attrs = {"measured_at": self.now(), "run_uuid": self._run_uuid, "prompts_before": self.prompts}
        attrs["settings"] = json.dumps(settings)
        attrs |= acquisition.attrs
        for name in acquisition.instruments:
            if self.instruments[name].kind == "analyser":
                attrs |= {"analyser": self.instruments[name].identity, "analyser_settings": json.dumps(settings[name])}
        self._writer.describe_dataset(acquisition.dataset, attrs)
        self._described.add(acquisition.dataset)
