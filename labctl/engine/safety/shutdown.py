"""Makes a set of instruments safe, whichever of them fail."""

import threading
import time
from collections.abc import Callable, Iterable

from labctl.common.errors import LabctlError
from labctl.drivers import Instrument

_ATTEMPTS = 2  # each of which reconnects several times
_PATIENCE = 1.0  # real seconds for which an instrument that does not answer holds up the next


class Unsafe(LabctlError):
    """An instrument could not be confirmed safe."""


def may_be_live(causes: Iterable[str]) -> str:
    return "OUTPUTS MAY BE LIVE: " + "; ".join(causes)


class _Attempt(threading.Thread):
    def __init__(self, instrument: Instrument, address: threading.Lock) -> None:
        super().__init__(daemon=True)
        self.instrument = instrument
        self.failure = ""
        self._address = address
        self._began = time.monotonic()

    @property
    def silence(self) -> float:
        return time.monotonic() - max(self._began, self.instrument.link.last_reply)

    def run(self) -> None:
        with self._address:
            for _ in range(_ATTEMPTS):
                try:
                    self.instrument.make_safe()
                except Exception as error:
                    self.failure = str(error) or f"{self.instrument.name}: {type(error).__name__}"
                else:
                    self.failure = ""
                    return


def make_safe(instruments: Iterable[Instrument], alive: Callable[[], None] = lambda: None) -> dict[str, str]:
    """RF first, then the sources in reverse of the order given. Returns why any could not be confirmed safe.

    `alive` is called while instruments keep answering, however long their ramps take.
    """
    addresses: dict[str, threading.Lock] = {}
    attempts = []
    last_on_first = list(instruments)[::-1]
    for instrument in sorted(last_on_first, key=lambda instrument: instrument.safe_order):
        attempt = _Attempt(instrument, addresses.setdefault(instrument.address, threading.Lock()))
        attempts.append(attempt)
        attempt.start()
        while attempt.is_alive() and attempt.silence < _PATIENCE:
            attempt.join(0.05)
            alive()
    for attempt in attempts:
        while attempt.is_alive():
            attempt.join(0.05)
            if attempt.silence < _PATIENCE:
                alive()
    return {attempt.instrument.name: attempt.failure for attempt in attempts if attempt.failure}
