"""Time is injected everywhere, so that a simulated night passes in seconds."""

import threading
import time
from typing import Protocol

_WAKES_LATE = 3e-4  # seconds


class Clock(Protocol):
    def now(self) -> float:
        """Seconds since the Unix epoch. Never runs backwards."""

    def sleep(self, seconds: float) -> None:
        """Let this much time pass. Zero or less returns at once."""


class RealClock:
    """Wall time, or a multiple of it. Clocks with one `speed` and `origin` agree across processes."""

    def __init__(self, speed: float = 1.0, origin: float | None = None) -> None:
        wall = time.time()
        self.speed = speed
        self.origin = wall if origin is None else origin
        self._offset = wall - time.perf_counter()

    def now(self) -> float:
        return self.origin + (time.perf_counter() + self._offset - self.origin) * self.speed

    def sleep(self, seconds: float) -> None:
        """The system wakes a sleeper late, which adds up over a ramp or a scan. So the very end is waited awake."""
        end = time.perf_counter() + seconds / self.speed
        if (asleep := seconds / self.speed - _WAKES_LATE) > 0:
            time.sleep(asleep)
        while time.perf_counter() < end:
            pass


class VirtualClock:
    """Time that passes only when somebody sleeps, and then at once."""

    def __init__(self, start: float | None = None) -> None:
        self._start = float(int(time.time())) if start is None else start
        self._elapsed = 0.0  # kept apart from the start, so that many short sleeps add up without rounding
        self._lock = threading.Lock()

    def now(self) -> float:
        return self._start + self._elapsed

    def sleep(self, seconds: float) -> None:
        if seconds > 0:
            with self._lock:
                self._elapsed += seconds
