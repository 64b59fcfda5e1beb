"""Controllers that say whether they have been homed, which is also how a restart shows."""

from collections.abc import Mapping
from typing import NamedTuple

from labctl.drivers.errors import InstrumentError
from labctl.drivers.settings import State, Value
from labctl.drivers.stages.base import Stage


class Condition(NamedTuple):
    homed: bool
    homing: bool
    moving: bool
    enabled: bool


def decimal(value: float) -> str:
    """Without an exponent, which not every controller takes."""
    return f"{value:.9f}".rstrip("0").rstrip(".")


def named_bits(bits: int, names: Mapping[int, str]) -> list[str]:
    return [name for bit, name in names.items() if bits & bit]


class Referenced(Stage):
    """A model needs `_condition`, `_refusal` and `_enable`, beside what any stage needs."""

    _known = False  # when last seen, it was homed or was searching for home
    _resting = False
    _faults: tuple[str, ...] = ()  # seen since the last `_confirm`; reading them clears them in the controller

    def get(self, setting: str) -> Value:
        if self._lost and setting in self.passing:
            self._warn("it has not been homed, so its position and delay mean nothing yet")
        return super().get(setting)

    def _forget_past(self) -> bool:
        self._refusal()
        restarted = self._look()
        self._faults, self._resting = (), False
        return restarted

    def _confirm(self) -> None:
        refusal = self._refusal()
        restarted = self._look()
        errors, self._faults = dict.fromkeys(filter(None, (*self._faults, refusal))), ()
        if restarted:
            raise self._restarted()
        if errors:
            raise InstrumentError(f"{self.name}: {'; '.join(errors)}")

    def _look(self) -> bool:
        """Whether it has lost its reference with no fault to explain that."""
        found = self._condition()
        known = self._known or (self._prepared and not found.enabled)
        self._known = found.homed or found.homing
        self._lost = not found.homed
        self._prepared &= found.enabled
        if restarted := known and not self._known and not self._faults:
            self.link.restarted(True)
        return restarted

    def _prepare(self) -> None:
        if not self._condition().enabled:
            self._enable()
            self._confirm()

    def _apply(self, changes: State, wanted: State) -> None:
        if not self._resting and not self._at_rest():  # a move that a link error broke into; none may overlap it
            self._make_safe()
        super()._apply(changes, wanted)

    def _find_home(self) -> None:
        super()._find_home()
        self._confirm()
        if self._lost:  # a search that fails leaves a fault; one that vanishes was lost in a restart
            raise self._restarted()

    def _at_rest(self) -> bool:
        found = self._condition()
        self._resting = not found.moving and not found.homing
        return self._resting

    def _put(self, name: str, value: Value) -> None:
        self._resting &= name != "position"
        self._order(name, float(value))

    def _stop(self) -> None:
        self._known &= not self._lost  # a search that is cut short is no restart
        self._halt()

    def _order(self, name: str, value: float) -> None:
        super()._put(name, decimal(value * self.commands[name].scale))

    def _condition(self) -> Condition:
        """Adds to `_faults` what the controller reports."""
        raise NotImplementedError

    def _refusal(self) -> str:
        """Why it refused a command since this was last asked, if it did."""
        raise NotImplementedError

    def _enable(self) -> None:
        raise NotImplementedError

    def _halt(self) -> None:
        raise NotImplementedError
