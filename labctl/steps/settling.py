"""Which waits followed which settings, so that they can be waited again once the sources have been off."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

States = Mapping[str, Mapping[str, Any]]
"""For each instrument, settings and their values."""


class Settling:
    def __init__(self, steady_for: Callable[[str], Mapping[str, float]]) -> None:
        """`steady_for` gives the seconds for which an output that has stayed on has had each of its settings."""
        self._steady_for = steady_for
        self.waits: dict[tuple[str, str], float] = {}
        """For each instrument and setting, the seconds waited since it was last set."""
        self.just_set: list[tuple[str, str]] = []
        """The settings that the next wait is for. A point or a prompt ends their claim."""
        self._owed = 0.0
        self._leads: dict[str, dict[tuple[str, str], float]] = {}
        self._waited = False

    def switching_on(self, name: str, states: States) -> None:
        self._leads[name] = {key: wait for key, wait in self.waits.items() if states[key[0]].get("output")}

    def changed(self, name: str, settings: Iterable[str]) -> None:
        if self._waited:
            self.just_set, self._waited = [], False
        for setting in settings:
            self.waits[name, setting] = 0.0
            if (name, setting) not in self.just_set:
                self.just_set.append((name, setting))

    def reserve_for(self, names: Collection[str]) -> None:
        """The next wait is for no other instrument's settings."""
        self.just_set = [(name, setting) for name, setting in self.just_set if name in names]

    def waited(self, seconds: float) -> None:
        self._waited = True
        for setting in self.just_set:
            self.waits[setting] += seconds

    def owe(self, seconds: float) -> None:
        """At least so long must pass before the next point."""
        self._owed = max(self._owed, seconds)

    @property
    def is_owed(self) -> bool:
        return self._owed > 0

    def take_owed(self) -> float:
        owed, self._owed = self._owed, 0.0
        return owed

    def lead(self, name: str, states: States) -> float:
        """How long the outputs that came on before this one were given, such as a cooler before its laser."""
        coming_on = states[name].get("output") and not self._steady_for(name)
        return self._unserved(self._leads.get(name, {})) if coming_on else 0.0

    def _unserved(self, waits: Mapping[tuple[str, str], float]) -> float:
        return max([0.0, *(wait - self._steady_for(name).get(setting, 0.0) for (name, setting), wait in waits.items())])

    def left(self, states: States) -> float:
        """What is left to wait once all is restored, each output after its lead."""
        left = by_the_clock = 0.0
        for name in states:
            wait = self._unserved({key: wait for key, wait in self.waits.items() if key[0] == name})
            if self._steady_for(name):  # which has counted the leads already
                by_the_clock = max(by_the_clock, wait)
            else:
                left = max(left - self.lead(name, states), wait)
        return max(left, by_the_clock)
