"""Which waits followed which settings, so that they can be waited again once the sources have been off."""

from collections.abc import Iterable, Mapping
from typing import Any

States = Mapping[str, Mapping[str, Any]]
"""For each instrument, settings and their values."""


class Settling:
    def __init__(self) -> None:
        self.waits: dict[tuple[str, str], float] = {}
        """For each instrument and setting, the seconds waited since it was last set."""
        self.just_set: list[tuple[str, str]] = []
        """The settings that the next wait is for. A point or a prompt ends their claim."""
        self._owed = 0.0
        self._leads: dict[str, float] = {}
        self._waited = False

    def switching_on(self, name: str, states: States) -> None:
        waits = [wait for (other, _), wait in self.waits.items() if states[other].get("output")]
        self._leads[name] = max(waits, default=0.0)

    def changed(self, name: str, settings: Iterable[str]) -> None:
        if self._waited:
            self.just_set, self._waited = [], False
        for setting in settings:
            self.waits[name, setting] = 0.0
            if (name, setting) not in self.just_set:
                self.just_set.append((name, setting))

    def waited(self, seconds: float) -> None:
        self._waited = True
        for setting in self.just_set:
            self.waits[setting] += seconds

    def owe(self, seconds: float) -> None:
        """At least so long must pass before the next point."""
        self._owed = max(self._owed, seconds)

    def take_owed(self) -> float:
        owed, self._owed = self._owed, 0.0
        return owed

    def lead(self, name: str, states: States) -> float:
        """How long the outputs that came on before this one were given, such as a cooler before its laser."""
        return self._leads.get(name, 0.0) if states[name].get("output") else 0.0

    def left(self, states: States) -> float:
        """What is left to wait once all is restored, each output after its lead."""
        left = 0.0
        for name in states:
            waits = [wait for (other, _), wait in self.waits.items() if other == name]
            left = max(left - self.lead(name, states), *waits, 0.0)
        return left
