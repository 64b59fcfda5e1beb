"""One attempt at a run, from taking the instruments to its last word in the database.

The order at any exit is: hardware safe, then the database, then everything else.
"""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from labctl.common.clock import Clock
from labctl.common.text import with_detail
from labctl.db import Database, RunWriter, StoreError
from labctl.drivers.recording import Recorder, Replay
from labctl.engine.asking import Asking, Operator
from labctl.engine.control import Control, WatchedClock
from labctl.engine.engine import Engine
from labctl.engine.events import Event, Observer, Observers
from labctl.engine.log import Log
from labctl.engine.notices import notifiers
from labctl.engine.outcome import Outcome, process_and_judge
from labctl.engine.processing import Processor, pinned_data
from labctl.engine.rack import Rack
from labctl.engine.safety.awake import kept_awake
from labctl.engine.safety.guardian import Guardian, Orders
from labctl.engine.safety.holds import Holder, Process, holding, holds_on, live_warnings, mark_safe
from labctl.engine.safety.shutdown import Unsafe
from labctl.engine.station import Station, open_station
from labctl.language.foresight import Analyser, Foresight
from labctl.language.plan import Plan


@dataclass
class Conditions:
    """How a run is attended."""

    observers: Sequence[Observer] = ()
    operator: Operator | None = None
    """Answers prompts in place of the terminal."""
    clock: Clock | None = None
    """Lets simulated runs share one time."""
    tap: Recorder | Replay | None = None
    """Records the wire, or stands in for it."""
    out_of_time: Callable[[], bool] | None = None
    """The run stops when this says so."""
    opened: Callable[[int], None] = lambda run: None
    """Is told the run's number before anything is measured."""


class Session:
    def __init__(self, plan: Plan, database: Database, simulate: bool, conditions: Conditions) -> None:
        self.plan = plan
        self.database = database
        self.simulate = simulate
        self.conditions = conditions
        self.control = Control()
        self.control.out_of_time = conditions.out_of_time
        self._next_report = 0.0

    def attempt(self, open_run: Callable[[Station], RunWriter]) -> Outcome:
        """`open_run` is called once the instruments are ours, so a refusal leaves no trace in the database."""
        with ExitStack() as stack:
            observers = Observers([*self.conditions.observers, *notifiers()])
            stack.callback(observers.close)
            bench = self.plan.bench if self.plan.instruments else None
            clock, tap = self.conditions.clock, self.conditions.tap
            self.station = stack.enter_context(open_station(bench, simulate=self.simulate, clock=clock, tap=tap))
            if bench:
                self.plan.files.texts |= bench.texts  # so that the run stores its instruments' definitions
            self.addresses = self.station.shared_addresses(self.plan.instruments)
            warnings_before = [*self.database.warnings, *live_warnings(self.addresses), *self.plan.warnings]
            waiting = partial(observers.post, Event(0, "note", "waiting for a guardian to make the bench safe"))
            with holding(holds_on(self.addresses.values()), waiting), self.control.catching_signals():
                writer = stack.enter_context(open_run(self.station))
                outcome = self._begin(writer, observers, warnings_before)
                if "measured" not in self.record.details:
                    self._measure(outcome)
            if outcome.status == "done":
                # A resume from here switches nothing on again, and needs only what the steps have stored.
                with contextlib.suppress(StoreError):
                    writer.update(details=self.record.details | {"measured": self.processor.pinned})
                process_and_judge(self.processor.follow, self.log, outcome)
            self._conclude(outcome)
            return outcome

    def _begin(self, writer: RunWriter, observers: Observers, warnings: Sequence[str]) -> Outcome:
        record = self.record = self.database.run(writer.id)
        self.log = Log(writer, self.station.clock, observers)
        pinned = record.details["pinned"] | record.details.get("measured", {})
        self.processor = Processor(self.plan.recipe, self.database, self.log, pinned, record.simulated)
        self.conditions.opened(writer.id)
        self._announce()
        for warning in warnings:
            self.log.warn(warning)
        return Outcome(writer.id, name=record.name, simulated=record.simulated)

    def _announce(self) -> None:
        if self.record.details["attempts"] == 1:
            self.log.event("started", self.plan.name)
        else:
            self.log.event("resumed", f"{self.plan.name}, after {self.record.points} points", points=self.record.points)

    def _conclude(self, outcome: Outcome) -> None:
        outcome.warnings = self.log.warnings
        self._read_request()
        outcome.stop_reason = outcome.stop_reason or self.control.stop_reason
        try:
            self.log.writer.update(
                status=outcome.status,
                message=outcome.message,
                ended=self.station.clock.now(),
                expectations=outcome.expectations,
                progress={},
            )
        except StoreError as error:
            outcome.fail(error, self.log)
        self.log.event("finished", with_detail(outcome.status, outcome.message))

    def _measure(self, outcome: Outcome) -> None:
        clock = WatchedClock(self.station.clock, self.control)
        instruments = self.station.build(self.plan.instruments, clock)
        for instrument in instruments.values():  # a long download is no hang
            instrument.link.trace = lambda _direction, _data: self.control.poll()
        rack = Rack(instruments, self._instrument_records(), self.plan.recovery, clock, self.control, self.log)
        ask = Asking(self.plan, self.station, self.control, self.log, self.conditions.operator)
        try:
            engine = Engine(self.plan, rack, ask, clock, self.control, self.log, self.record.uuid)
            engine.results = self.processor
            self.control.polls += [self._read_request, partial(self._report, engine)]
            with self._guarded(engine, rack):
                try:
                    rack.connect()
                    rack.take_over(self.plan.forecast.switched_on)
                    self._check_calibrations(rack)
                    engine.run()
                except BaseException as error:
                    outcome.fail(error, self.log)
                finally:  # even if the failure could not be logged
                    rack.make_safe(engine.state)
                if rack.reached:
                    self.log.event("safe", "the instruments are safe, and that was read back")
            self._report(engine)
        except Exception as error:
            outcome.fail(error, self.log)
            if isinstance(error, Unsafe):
                self.log.event("unsafe", str(error))
        finally:
            for instrument in instruments.values():
                instrument.close()

    def _check_calibrations(self, rack: Rack) -> None:
        found = {
            name: Analyser(record["identity"], record.get("settings") or record["found"])
            for name, record in rack.records.items()
        }
        earlier = pinned_data(self.database, self.record.details["pinned"])
        for warning in Foresight(self.plan, self.record.simulated, self.station.clock.now(), earlier, found).check():
            self.log.warn(warning)

    def _instrument_records(self) -> dict[str, dict[str, Any]]:
        bench, stored = self.plan.bench, self.record.instruments
        return {name: stored.get(name, {}) | bench.describe(name) for name in self.plan.instruments} if bench else {}

    @contextmanager
    def _guarded(self, engine: Engine, rack: Rack) -> Iterator[None]:
        """Simulators inside this process need no guardian: they end with it."""
        bench, plan = self.plan.bench, self.plan
        if not bench or not self.addresses:
            yield
            return
        where = bench.path, str(self.database.path), self.record.id
        holder = Holder(Process.this(), f"'{plan.name}'", *where, bench.whole_text, plan.forecast.switched_on)
        holds = holds_on(self.addresses.values())
        live_before = {hold.address for hold in holds if hold.holder}
        longest_reply = max(instrument.link.timeout for instrument in rack.instruments.values())
        guardian = Guardian(Orders(holder, self.addresses, max(plan.recovery.hang_after, 1.5 * longest_reply)))

        def show_life() -> None:
            guardian.beat([name for name, state in engine.state.items() if state.get("output")])

        self.control.polls.insert(0, show_life)
        try:
            for hold in holds:
                hold.mark_live(holder)
            with kept_awake():
                yield
        finally:
            self.control.polls.pop(0)
            unknown = [name for name, at in self.addresses.items() if at in live_before and name not in rack.reached]
            mark_safe(self.addresses, [*rack.failures, *unknown])
            guardian.dismiss()

    def _read_request(self) -> None:
        with contextlib.suppress(StoreError):
            request = self.log.writer.requested()
            self.control.pause_wanted = request == "pause"
            if request == "stop":
                self.control.stop("stopped on request")

    def _report(self, engine: Engine) -> None:
        if engine.replaying:  # its count is still catching up with the stored points
            return
        progress = engine.pace.progress(self.record.id, engine.places)
        self.log.observers.post(progress)
        if time.monotonic() >= self._next_report and engine.in_force:
            self._next_report = time.monotonic() + 1.0
            with contextlib.suppress(StoreError):
                self.log.writer.update(progress=progress._asdict())
