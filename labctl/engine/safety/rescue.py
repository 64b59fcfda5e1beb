"""Making a bench safe from outside its run: by the guardian, or by `labctl safe`."""

import contextlib
import time
from collections.abc import Callable, Collection, Iterable, Sequence

from labctl.common.errors import LabctlError
from labctl.common.paths import full_path
from labctl.engine.control import Control
from labctl.engine.events import Event
from labctl.engine.notices import notifiers
from labctl.engine.safety.guardian import Orders
from labctl.engine.safety.holds import Hold, Holder, InUse, Process, holding, holds_on, live_holders, mark_safe
from labctl.engine.safety.shutdown import make_safe, may_be_live
from labctl.engine.station import open_station
from labctl.language.bench import Bench
from labctl.language.files import Files

_GUARDIAN_PAUSES = (0.0, 1.0, 3.0, 10.0)  # an instrument that was restarting may be back by then
_TIME_TO_STOP = 10.0  # after which a run is ended, and its guardian takes over the ramp


def _as_it_was(holder: Holder) -> Bench:
    return Bench(holder.bench, Files({holder.bench: holder.bench_text}))


def _in_order(names: Collection[str], switched_on: Iterable[str]) -> list[str]:
    """The order in which the instruments came on."""
    known = [name for name in dict.fromkeys(switched_on) if name in names]
    return [name for name in names if name not in known] + known


def _make_safe(bench: Bench, names: Sequence[str], pauses: Sequence[float]) -> tuple[dict[str, str], float]:
    """The failures, and the bench's time."""
    with Control().catching_signals(), open_station(bench) as station:  # Ctrl-C must not leave a ramp half done
        failures = dict.fromkeys(names, "")
        instruments = station.build(names)
        for pause in pauses:
            if failures:
                time.sleep(pause)
                failures = make_safe(instruments[name] for name in names if name in failures)
        mark_safe(bench.addresses(names), failures)
        return failures, station.clock.now()


def rescue(orders: Orders, cause: str, switched_on: Sequence[str], holds: list[Hold]) -> None:
    """The guardian's work once the engine is gone: the hardware, then the database, then the notice."""
    holder = orders.holder
    try:
        names = _in_order(orders.addresses, [*switched_on, *holder.order])  # one more may have come on since
        failures, now = _make_safe(_as_it_was(holder), names, _GUARDIAN_PAUSES)
    except (LabctlError, OSError) as error:
        failures, now = {"bench": str(error)}, time.time()
    outcome = may_be_live(failures.values()) if failures else "the guardian made the bench safe and read that back"
    from labctl.db import Database

    with contextlib.suppress(LabctlError), Database(holder.database) as database:
        writer = database.reopen_run(holder.run)
        writer.add_event("unsafe" if failures else "safe", f"{cause}; {outcome}", now, {"by": "guardian"})
        writer.update(status="crashed", message=f"{cause}; {outcome}", ended=now)
    for hold in holds:  # a slow notice must not hold up a resume
        hold.guardian.release()
    for notify in notifiers():
        notify(Event(holder.run, "finished", f"crashed: {cause}; {outcome}"))


def _evict(holder: Holder, say: Callable[[str], None]) -> None:
    from labctl.db import Database

    say(f"stopping {holder}")
    with contextlib.suppress(LabctlError), Database(holder.database) as database:
        database.request(holder.run, "stop")


def _make_bench_safe(bench: Bench, names: Collection[str], say: Callable[[str], None]) -> dict[str, str]:
    """Whoever holds the instruments. For each, why it could not be confirmed safe, or ''."""
    holds = holds_on(bench.addresses(names).values())
    order = _in_order(names, [name for hold in holds if (holder := hold.holder) for name in holder.order])
    asked: dict[Process, float] = {}
    while True:
        try:
            with holding(holds):
                return dict.fromkeys(names, "") | _make_safe(bench, order, [0.0])[0]
        except InUse:
            for holder in [holder for hold in holds if (holder := hold.holder) and holder.process.find()]:
                if holder.process not in asked:
                    asked[holder.process] = time.monotonic()
                    _evict(holder, say)
                elif time.monotonic() - asked[holder.process] > _TIME_TO_STOP and holder.process.find():
                    say(f"ending {holder}, which did not stop")
                    holder.process.kill()


def make_bench_safe(path: str, say: Callable[[str], None]) -> list[tuple[str, str]]:
    """Every instrument of a bench file, with why it could not be confirmed safe, or ''.

    What a run left live is made safe as that run knew it, even if the file has since been changed, broken or lost.
    """
    full = full_path(path)
    left = {record: holder for record, holder in live_holders().items() if holder.bench == full and holder.bench_text}
    results: list[tuple[str, str]] = []
    try:
        bench = Bench(path)
        results += _make_bench_safe(bench, bench.instruments, say).items()
        tried = {hold.record for hold in holds_on(bench.addresses(bench.instruments).values())}
    except LabctlError as error:
        if not left:
            raise
        say(f"warning: {error}; going by the bench as it was last used")
        tried = set()
    for record, holder in left.items():
        if record in tried or not record.exists():
            continue
        bench = _as_it_was(holder)
        records = {name: Hold(at).record for name, at in bench.addresses(bench.instruments).items()}
        names = [name for name, kept in records.items() if kept in left and kept not in tried]
        tried.update(records[name] for name in names)
        try:
            found = _make_bench_safe(bench, names, say)
        except LabctlError:  # only a served bench can fail as a whole
            if not bench.file.simulated:
                raise
            mark_safe(bench.addresses(names), [])
            say(f"the simulators of {path} have ended")
            continue
        results += [
            (name, failure and f"{failure} (if {bench.addresses([name])[name]} is no more, delete {records[name]})")
            for name, failure in found.items()
        ]
    return results
