"""Making a bench safe from outside its run: by the guardian, or by `labctl safe`."""

import contextlib
import time
from collections.abc import Callable, Sequence

from labctl.common.errors import LabctlError
from labctl.engine.control import Control
from labctl.engine.events import Event
from labctl.engine.guardian import Orders
from labctl.engine.holds import Hold, Holder, InUse, holding, holds_on, mark_safe
from labctl.engine.notices import notifiers
from labctl.engine.safety import make_safe
from labctl.engine.station import open_station
from labctl.language.bench import Bench
from labctl.language.files import Files

_GUARDIAN_PAUSES = (0.0, 1.0, 3.0, 10.0)  # an instrument that was restarting may be back by then
_TIME_TO_STOP = 10.0  # after which a run is ended, and its guardian takes over the ramp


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


def rescue(orders: Orders, cause: str, names: Sequence[str], holds: list[Hold]) -> None:
    """The guardian's work once the engine is gone: the hardware, then the database, then the notice."""
    try:
        bench = Bench(orders.bench_file, Files({orders.bench_file: orders.bench_text}))
        failures, now = _make_safe(bench, names, _GUARDIAN_PAUSES)
    except LabctlError as error:
        failures, now = {"bench": str(error)}, time.time()
    outcome = "the guardian made the bench safe and read that back"
    if failures:
        outcome = "OUTPUTS MAY BE LIVE: " + "; ".join(failures.values())
    from labctl.db import Database

    with contextlib.suppress(LabctlError), Database(orders.database) as database:
        writer = database.reopen_run(orders.run)
        writer.add_event("unsafe" if failures else "safe", f"{cause}; {outcome}", now, {"by": "guardian"})
        writer.update(status="crashed", message=f"{cause}; {outcome}", ended=now)
    for hold in holds:  # a slow notice must not hold up a resume
        hold.guardian.release()
    for notify in notifiers():
        notify(Event(orders.run, "finished", f"crashed: {cause}; {outcome}"))


def _evict(holder: Holder, say: Callable[[str], None]) -> None:
    from labctl.db import Database

    say(f"stopping {holder}")
    with contextlib.suppress(LabctlError), Database(holder.database) as database:
        database.request(holder.run, "stop")


def make_bench_safe(bench: Bench, say: Callable[[str], None]) -> dict[str, str]:
    """Every instrument of the bench, whoever holds it. Returns why any could not be confirmed safe."""
    names = list(bench.instruments)
    holds = holds_on(bench.addresses(names).values())
    asked: dict[Holder, float] = {}
    while True:
        try:
            with holding(holds):
                return _make_safe(bench, names, [0.0])[0]
        except InUse:
            for holder in {holder for hold in holds if (holder := hold.holder) and holder.process.find()}:
                if holder not in asked:
                    asked[holder] = time.monotonic()
                    _evict(holder, say)
                elif time.monotonic() - asked[holder] > _TIME_TO_STOP:
                    say(f"ending {holder}, which did not stop")
                    holder.process.kill()
