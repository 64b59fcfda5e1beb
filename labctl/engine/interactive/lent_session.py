"""A run on the instruments of an open bench, which begins where they stand and leaves them as it ends."""

import contextlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from labctl.common.errors import InputError
from labctl.db import Database, RunWriter
from labctl.drivers import Instrument
from labctl.engine.control import WatchedClock
from labctl.engine.engine import Engine
from labctl.engine.events import Observers
from labctl.engine.interactive import by_hand
from labctl.engine.interactive.tenancy import Tenancy
from labctl.engine.outcome import Outcome
from labctl.engine.rack import Rack
from labctl.engine.session import Conditions, Session
from labctl.engine.station import Station
from labctl.language.plan import Plan

_OF_A_LIVE_OUTPUT = ("mode", "compliance", "setpoint", "output")


def opening_state(tenancy: Tenancy) -> dict[str, dict[str, Any]]:
    """What has been set by hand, and what drives the device without that. A resume puts the same in force."""
    with tenancy.at_work():
        by_hand.take_in_changes(tenancy, [name for name in tenancy.reached if tenancy.custody.instruments[name].wanted])
        states = {name: tenancy.patiently(name, _standing) for name in tenancy.reached if _may_matter(tenancy, name)}
    return {name: state for name, state in states.items() if state}


def _may_matter(tenancy: Tenancy, name: str) -> bool:
    instrument = tenancy.custody.instruments[name]
    return bool(instrument.wanted) or instrument.kind == "source" or instrument.stays_on


def _standing(instrument: Instrument) -> dict[str, Any]:
    state = dict(instrument.wanted)
    for name in instrument.unsteady:  # such as a stage's place, which a joystick may have changed
        if name in state:
            with contextlib.suppress(InputError):
                instrument.check(name, now := instrument.get(name))
                state[name] = now
    is_driver_of_device = instrument.kind == "source" or instrument.stays_on
    if is_driver_of_device and not instrument.is_on_in(state) and instrument.is_on_in(instrument.outputs_now()):
        found = instrument.snapshot()
        live = {name: found[name] for name in (*_OF_A_LIVE_OUTPUT, str(found.get("mode"))) if name in found}
        instrument.adopt({}, {"output": True})
        state |= live
    return state


class LentSession(Session):
    """The open bench keeps the locks and the guardian. Only a run that fails or is stopped makes it safe."""

    def __init__(
        self, tenancy: Tenancy, plan: Plan, database: Database, simulate: bool, conditions: Conditions
    ) -> None:
        if plan.instruments and simulate != tenancy.simulate and not tenancy.bench.file.simulated:
            raise InputError("a run cannot mix simulated and real data")
        super().__init__(plan, database, simulate, conditions)
        self._tenancy = tenancy
        self._left_as_it_stands = False

    def attempt(self, open_run: Callable[[Station], RunWriter]) -> Outcome:
        with self._tenancy.at_work() as control:
            outcome = None
            try:
                outcome = super().attempt(open_run)
            finally:
                self._tenancy.take_drivers(control)
                if hasattr(self, "record") and (outcome is None or outcome.status in ("failed", "stopped")):
                    self._tenancy.make_all_safe()
        return outcome

    def _open(self, stack: ExitStack) -> None:
        self.station = self._tenancy.station
        self.custody = self._tenancy.custody.part(self.plan.instruments)

    @contextmanager
    def _taken(self, observers: Observers) -> Iterator[None]:
        for name in self.plan.instruments:
            self._tenancy.patiently(name, lambda instrument: None)
        yield

    def _build(self, clock: WatchedClock) -> None:
        for instrument in self.custody.instruments.values():
            instrument.clock = clock

    @contextmanager
    def _guarded(self, rack: Rack) -> Iterator[None]:
        if guardian := self._tenancy.guardian:
            self.control.polls[:0] = [guardian.beat, lambda: self._tenancy.stop_if_asked(self.control)]
        with self._tenancy.on_behalf_of(self.custody.holder):
            yield
        if guardian:
            guardian.rest()  # processing shows no sign of life, however long it takes

    def _wind_down(self, engine: Engine, rack: Rack, trouble: BaseException | None) -> None:
        if not trouble:
            try:
                engine.keeper.persist(lambda: engine.keeper.auditor.vouch(()), mend_first=False)
                engine.keeper.auditor.close_books()
            except BaseException as late:
                super()._wind_down(engine, rack, late)
                raise
            self._left_as_it_stands = True
            return
        super()._wind_down(engine, rack, trouble)

    def _note_end(self, rack: Rack) -> None:
        if not self._left_as_it_stands:
            super()._note_end(rack)
        elif live := [name for name, instrument in rack.instruments.items() if instrument.is_on]:
            self.log.event("note", f"the bench stays open, with {', '.join(live)} on")

    def _replan_if_changed(self, rack: Rack) -> None:
        """The limits are those with which the bench was opened."""
