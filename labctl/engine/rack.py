"""A run's live instruments: connecting, keeping their settings in force through faults, and making them safe."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

from labctl.common.clock import Clock
from labctl.common.errors import LabctlError
from labctl.drivers import Instrument, LinkError
from labctl.engine.control import Control
from labctl.engine.log import Log
from labctl.engine.safety.shutdown import Unsafe, make_safe, may_be_live
from labctl.language.bench import Recovery
from labctl.steps.settling import States

T = TypeVar("T")
Lead = Callable[[str], float]
"""The wait before an instrument's output comes on."""

_LONGEST_BACKOFF = 60.0
_WIDER_LIMIT = 6


class Rack:
    def __init__(
        self,
        instruments: Mapping[str, Instrument],
        records: dict[str, dict[str, Any]],
        recovery: Recovery,
        clock: Clock,
        control: Control,
        log: Log,
    ) -> None:
        """`records` is what the run stores about each instrument; on a resume it holds what was stored before."""
        self.instruments = instruments
        self.records = records
        self.recovery = recovery
        self.reached: list[str] = []
        """The instruments that answered at the start, as the right ones. No other is ever written to."""
        self.failures: dict[str, str] = {}
        """Why an instrument was not confirmed safe, the last time that was tried."""
        self._clock = clock
        self._control = control
        self._log = log
        self._restarts = 0
        self._dropped = False  # outputs went off by themselves, and are not all back yet
        self._stale: set[str] = set()  # not yet given their settings again
        self._reconnected: set[str] = set()
        self._adopted: dict[str, dict[str, Any]] = {name: {} for name in instruments}

    def connect(self) -> None:
        """Only reads. An instrument that is not there at the start is not waited for as long as one that drops out."""
        for name, instrument in self.instruments.items():
            self.retrying(partial(self._connect, name), retries=2)
            self.reached.append(name)
            if "found" not in self.records[name]:
                self.records[name]["found"] = self.retrying(instrument.snapshot)
        self._restarts = self._count_restarts()
        self._log.writer.update(instruments=self.records)

    def take_over(self, order: Sequence[str]) -> None:
        """A lone source that is found on ramps from its level. One of several starts afresh, in the `order` due."""
        sources = [self.instruments[name] for name in order if self.instruments[name].kind == "source"]
        live = [source.name for source in sources if self.retrying(partial(source.get, "output"))]
        for name in live:
            self._log.warn(f"{name} was found with its output on")
        if live and len(order) > 1:
            self.make_safe(order)

    def _count_restarts(self) -> int:
        return sum(instrument.restarts for instrument in self.instruments.values())

    def _connect(self, name: str) -> None:
        instrument = self.instruments[name]
        instrument.connect()
        self._stale.add(name)
        self._reconnected.add(name)
        known = self.records[name].setdefault("identity", instrument.identity)
        if instrument.identity != known:
            found = instrument.identity
            raise LabctlError(f"{name} is another instrument: this run began on '{known}', and found '{found}'")

    def _reconnect(self) -> None:
        for name in self.reached:
            if not self.instruments[name].connected:
                self._connect(name)

    def retrying(self, attempt: Callable[[], T], retries: int | None = None) -> T:
        """After a link fault: back off, reconnect, and try again.

        Restoring takes many exchanges, any of which a bad link may spoil. So it is the same failure coming back that
        uses up the retries and lengthens the back-off; failures of all sorts have a wider limit.
        """
        retries = self.recovery.retries if retries is None else min(retries, self.recovery.retries)
        failures: list[tuple[str, int]] = []
        while True:
            try:
                if failures:
                    self._reconnect()
                return attempt()
            except LinkError as error:
                exchange = str(error).partition(" failed: ")[0], error.place  # one query may be asked in many places
                failures.append(exchange)
                if (same := failures.count(exchange)) > retries or len(failures) > _WIDER_LIMIT * retries:
                    raise
                self._log.event("retry", f"{error}; trying again ({same} of {retries})")
                self._clock.sleep(min(self.recovery.backoff * 2 ** (same - 1), _LONGEST_BACKOFF))
            finally:
                self._pass_on_warnings()

    def _pass_on_warnings(self) -> None:
        for instrument in self.instruments.values():
            while instrument.warnings:
                self._log.warn(instrument.warnings.pop(0))

    def restore(self, states: States, lead: Lead) -> None:
        """Put every instrument into its state, in order. Nothing comes on while one of them is out of reach."""
        self._reconnect()
        self._stale.update(states)
        self.refresh(states, lead, in_force=False)

    def refresh(self, states: States, lead: Lead, in_force: bool = True) -> bool:
        """Give their settings back to the instruments that were reconnected. True if all has to settle anew."""
        if not self._stale:
            return False
        if self._count_restarts() != self._restarts or (in_force and not self._dropped and self._gone_off(states)):
            self._dropped = True
            self.make_safe(states)  # so that the sources come back on in the sequence's order
            self._stale.update(states)
            self._reconnected.update(states)
            self._restarts = self._count_restarts()
        for name, state in states.items():
            if name in self._stale:
                panel = self._panel_settings(name, state) if name in self._reconnected else {}
                if lead(name) and not self.instruments[name].get("output"):
                    self._clock.sleep(lead(name))
                self.instruments[name].apply(panel | dict(state))
                self._stale.discard(name)
                self._reconnected.discard(name)
        dropped, self._dropped = self._dropped, False
        return dropped

    def _gone_off(self, states: States) -> bool:
        """A trip, or a restart that the model does not report, may hide behind a lost link."""
        for name in self._stale:
            if self.instruments[name].is_on and states[name].get("output") and not self.instruments[name].get("output"):
                self._log.warn(f"{name} was found with its output off, and was switched on again")
                return True
        return False

    def _panel_settings(self, name: str, state: Mapping[str, Any]) -> dict[str, Any]:
        """Settings that the sequence left to the front panel, and that have changed since its data were taken."""
        instrument = self.instruments[name]
        before = instrument.lasting(self.records[name].get("settings", {}))
        drifted = {key: value for key, value in before.items() if key not in state and instrument.get(key) != value}
        for key, value in drifted.items():
            self._log.warn(f"{name}.{key} had changed, and was put back to {instrument.settings[key].show(value)}")
        adopted = self._adopted[name]  # once set by us, the driver expects them again after each restart
        adopted |= drifted
        return {key: before.get(key, value) for key, value in adopted.items() if key not in state}

    def record(self, settings: States) -> None:
        """Store settings as they were read back. They are what `refresh` holds a reconnected instrument to."""
        for name, snapshot in settings.items():
            self.records[name]["settings"] = snapshot
        self._log.writer.update(instruments=self.records)

    def make_safe(self, order: Iterable[str]) -> None:
        """`order` is that of switching on. Nothing interrupts it."""
        with self._control.shielded():
            reached = [self.instruments[name] for name in order if name in self.reached]
            self.failures = {instrument.name: "making it safe was cut short" for instrument in reached}
            self.failures = make_safe(reached, self._control.tick)
        if self.failures:
            raise Unsafe(may_be_live(self.failures.values()))
