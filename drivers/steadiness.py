"""How long an output that stays on has had each of its settings. That time counts towards its settling."""

from typing import Any

from labctl.drivers.settings import State


class Steadiness:
    def __init__(self) -> None:
        self._state: dict[str, Any] = {}
        self._since: dict[str, float] = {}

    def note(self, found: State, now: float) -> None:
        before, self._state = self._state, {**self._state, **found}
        unchanged = {name: since for name, since in self._since.items() if before[name] == self._state[name]}
        self._since = dict.fromkeys(self._state, now) | unchanged if self._state.get("output") else {}

    def seconds(self, now: float) -> dict[str, float]:
        """By setting; empty while the output is off."""
        return {name: now - since for name, since in self._since.items()}
