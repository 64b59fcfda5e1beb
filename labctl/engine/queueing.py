"""Runs the sequences that wait in a database's queue, one after another."""

import gc
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from filelock import FileLock, Timeout

from labctl.common.clock import Clock, RealClock, VirtualClock
from labctl.common.errors import LabctlError
from labctl.common.text import with_detail
from labctl.common.units import show_duration
from labctl.db import Database, QueueEntry
from labctl.db.records import COMPLETE
from labctl.engine import runs
from labctl.engine.control import OUT_OF_TIME
from labctl.engine.events import Event, Observer, Observers
from labctl.engine.notices import notifiers
from labctl.engine.outcome import Outcome
from labctl.engine.safety.awake import kept_awake
from labctl.engine.safety.holds import InUse
from labctl.engine.session import Conditions
from labctl.language.bench import Bench
from labctl.language.files import Files
from labctl.language.plan import Plan


def add(plan: Plan, database: Database, *, simulate: bool = False) -> QueueEntry:
    """The sequence is kept as it is now. The bench file is read again when the entry runs, for its limits."""
    if simulate and plan.bench and not plan.bench.file.simulated:
        plan.bench.scene()
    return database.queue.add(
        {
            "name": plan.name,
            "sequence": plan.path,
            "files": plan.files.texts,
            "overrides": plan.overrides,
            "folder": plan.folder,
            "bench": plan.bench.path if plan.bench else None,
            "simulate": simulate,
            "points": plan.forecast.points,
            "seconds": plan.forecast.seconds,
            "needs_person": runs.needs_person(plan, simulate),
        }
    )


def describe(entry: QueueEntry) -> str:
    line = f"entry {entry.id}, '{entry.payload['name']}': {entry.status}"
    if entry.run:
        line += f", run {entry.run}"
    if entry.status == "waiting":
        line += f", {show_duration(entry.payload['seconds'])}"
        if entry.payload["needs_person"]:
            line += ", needs a person"
    return with_detail(line, entry.message)


def _lock(database: Database) -> FileLock:
    return FileLock(f"{database.path}.queue", timeout=0)


def _stop_note(database: Database) -> Path:
    return Path(f"{database.path}.queue-stop")


def stop(database: Database) -> bool:
    """Tell a queue to start nothing more. False if none is at work."""
    try:
        if Path(_lock(database).lock_file).exists():
            with _lock(database):
                pass
    except Timeout:
        _stop_note(database).touch()
        return True
    return False


@dataclass
class Night:
    """One pass through the queue. Entries added meanwhile are taken too."""

    database: Database
    observers: Sequence[Observer] = ()
    start_at: float = -math.inf
    finish_by: float = math.inf
    unattended: bool = False
    """Leave the entries that need a person waiting."""
    visited: list[int] = field(default_factory=list)
    stopped: bool = False

    def pending(self) -> list[QueueEntry]:
        """One that says it is running was left by a crash, since only one process runs the queue."""
        entries = self.database.queue.entries()
        return [entry for entry in entries if entry.status in ("waiting", "running") and entry.id not in self.visited]

    def run(self) -> list[QueueEntry]:
        """Returns the entries that it came to, as they now stand."""
        notices = Observers(notifiers())
        try:
            with _lock(self.database), kept_awake():
                _stop_note(self.database).unlink(missing_ok=True)
                self._work()
        except KeyboardInterrupt:  # between runs; inside one, it ends that run in good order
            self.stopped = True
        except Timeout:
            raise InUse(f"another 'labctl queue run' is at work on {self.database.name}") from None
        finally:
            entries = [entry for entry in self.database.queue.entries() if entry.id in self.visited]
            if entries:
                notices.post(Event(0, "finished", "\n".join(map(describe, entries))))
            notices.close()
        return entries

    def _goes_on(self) -> bool:
        if _stop_note(self.database).exists():
            _stop_note(self.database).unlink()
            self.stopped = True
        return not self.stopped

    def _work(self) -> None:
        pending = self.pending()
        rehearsed = pending and all(entry.payload["simulate"] for entry in pending)
        clock: Clock = VirtualClock() if rehearsed else RealClock()
        while self._goes_on() and (early := self.start_at - clock.now()) > 0:
            clock.sleep(min(early, 60.0 if rehearsed else 0.5))
        while self._goes_on() and (pending := self.pending()):
            entry = pending[0]
            self.visited.append(entry.id)
            try:
                self._take(entry, clock)
            except InUse as error:
                self.database.queue.update(entry.id, status="waiting", message=str(error))
            except (LabctlError, OSError) as error:
                self.database.queue.update(entry.id, status="failed", message=str(error))
            gc.collect()  # a finished run's arrays hang on cycles, and Python counts objects, not bytes

    def _take(self, entry: QueueEntry, clock: Clock) -> None:
        queue, payload = self.database.queue, entry.payload
        record = self.database.run(entry.run) if entry.run else None
        if record and record.status in COMPLETE:  # somebody has resumed it meanwhile
            queue.update(entry.id, status=record.status, message=record.message)
            return
        left = payload["seconds"] * (1 - record.points / max(payload["points"], 1) if record else 1)
        if clock.now() + left > self.finish_by:
            queue.update(entry.id, status="waiting", message="it would not end by the finish-by time")
            return
        if self.unattended and payload["needs_person"]:
            queue.update(entry.id, status="waiting", message="left for an attended session")
            return
        queue.update(entry.id, status="running", message="")
        conditions = Conditions(
            self.observers,
            clock=clock if payload["simulate"] and isinstance(clock, VirtualClock) else None,
            out_of_time=lambda: clock.now() >= self.finish_by,
            opened=lambda run: queue.update(entry.id, run=run),
        )
        outcome = (
            runs.resume(self.database, record.id, conditions=conditions) if record else self._start(entry, conditions)
        )
        self.stopped = outcome.stop_reason not in ("", OUT_OF_TIME)
        warnings = f"{len(outcome.warnings)} warning(s)" if outcome.warnings else ""
        message = "; ".join(filter(None, [outcome.message, warnings]))
        queue.update(entry.id, status="waiting" if outcome.status == "stopped" else outcome.status, message=message)

    def _start(self, entry: QueueEntry, conditions: Conditions) -> Outcome:
        payload = entry.payload
        bench = Bench(payload["bench"]) if payload["bench"] else None
        files = Files(payload["files"])
        plan = Plan(payload["sequence"], bench, payload["overrides"], files=files, folder=payload["folder"])
        return runs.start(plan, self.database, simulate=payload["simulate"], conditions=conditions)
