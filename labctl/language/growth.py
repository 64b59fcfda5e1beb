"""Bounds on what a few lines can expand to, through aliases, parameters and includes."""

from typing import Any

from labctl.common.errors import InputError

DEEPEST = 100  # lists and mappings within each other
_MOST_ADDED = 500_000
_MAPPING = 25  # a step costs about as much to check as so many values
_CHARACTERS = 100  # of text, which count as one value


class Growth:
    """Expanded data are shared, not copied, so they can be measured before anything walks through them."""

    def __init__(self) -> None:
        self._added = 0
        self._measured: dict[int, tuple[int, int, Any]] = {}  # holds the data too, lest its id be used again

    def _extent(self, data: Any) -> tuple[int, int]:
        """Size and depth."""
        if not isinstance(data, list | dict):
            return 1 + (len(data) // _CHARACTERS if isinstance(data, str) else 0), 0
        if id(data) not in self._measured:
            size, depth = (_MAPPING, 0) if isinstance(data, dict) else (1, 0)
            for inner in (*data, *data.values()) if isinstance(data, dict) else data:
                more, below = self._extent(inner)
                size, depth = size + more, max(depth, below)
            self._measured[id(data)] = size, depth + 1, data
        return self._measured[id(data)][:2]

    def add(self, data: Any, cause: str, depth: int = 0) -> None:
        """Count another use of the data, so many levels down."""
        size, below = self._extent(data)
        self._added += size
        if self._added > _MOST_ADDED:
            raise InputError(f"{cause} expand to too many entries; the limit is {_MOST_ADDED:,}")
        if depth + below > DEEPEST:
            raise InputError(f"{cause} are nested too deeply; the limit is {DEEPEST} levels")
