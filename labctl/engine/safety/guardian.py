"""The guardian: a process that makes the bench safe when the engine cannot.

It reads lines from the engine. First come its orders, then signs of life, and at last a dismissal. An end of input
without one means that the engine is dead; a long silence means that it hangs.
"""

import contextlib
import importlib
import json
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from typing import Any, NamedTuple

from labctl.common.errors import LabctlError
from labctl.engine.safety.holds import Holder, Process, holds_on

_READY, _ALIVE, _DISMISSED = "ready", "alive", "dismissed"


class Orders(NamedTuple):
    holder: Holder
    addresses: dict[str, str]
    hang_after: float


class Guardian:
    """The engine's end."""

    def __init__(self, orders: Orders) -> None:
        self._orders = orders
        self._start()

    def _start(self) -> None:
        # Out of the terminal's reach, and out of the working folder, whose modules could shadow ours.
        detached: dict[str, Any] = {"start_new_session": True}
        if sys.platform == "win32":
            detached = {"creationflags": subprocess.CREATE_NO_WINDOW | subprocess.CREATE_NEW_PROCESS_GROUP}
        pipe = subprocess.PIPE
        command = [sys.executable, "-P", "-X", "utf8", "-m", __name__]
        self._process = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, bufsize=0, **detached
        )
        self._say(json.dumps(self._orders))
        for needed_next in ("wakepy", "pyvisa"):  # while it starts
            importlib.import_module(needed_next)
        assert self._process.stdout
        with self._process.stdout as answers:
            if answers.readline().decode().strip() != _READY:
                raise LabctlError("the guardian process did not start, so the run would be unprotected")

    def _say(self, line: str) -> None:
        assert self._process.stdin
        with contextlib.suppress(OSError):
            self._process.stdin.write(line.encode() + b"\n")

    def beat(self, switched_on: list[str]) -> None:
        """Show life, and say which outputs are on, in the order of coming on. A dead guardian is replaced."""
        if self._process.poll() is not None:
            self._start()
        self._say(" ".join([_ALIVE, *switched_on]))

    def dismiss(self) -> None:
        self._say(_DISMISSED)
        assert self._process.stdin
        self._process.stdin.close()
        self._process.wait()


def _watch(orders: Orders) -> tuple[str, list[str]]:
    """Why the engine needs rescuing ('' when it does not), and the outputs that were on at its last sign of life."""
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        for line in sys.stdin:
            lines.put(line.strip())
        lines.put("")

    threading.Thread(target=listen, daemon=True).start()
    threading.Thread(target=_load_rescue, daemon=True).start()
    names: list[str] = []
    silence = 0.0
    while silence < orders.hang_after:
        try:
            word, *switched_on = lines.get(timeout=0.25).split() or [""]
        except queue.Empty:
            silence += 0.25  # counted, not read from a clock: a computer that slept has not hung
            if orders.holder.process.find():
                continue
            word = ""
        if word != _ALIVE:
            return "" if word == _DISMISSED else "the engine died", names
        names, silence = switched_on, 0.0
    return f"the engine showed no sign of life for {orders.hang_after:g} s and was ended", names


def _load_rescue() -> None:
    """Ahead of need, since an upgrade or a full memory could prevent it later."""
    time.sleep(1.0)  # after the run's own start-up
    import pyvisa  # noqa: F401

    import labctl.engine.safety.rescue  # noqa: F401


def _main() -> None:
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):  # at a shutdown, it must outlive the engine
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    (engine, *holder), *rest = json.loads(sys.stdin.readline())
    orders = Orders(Holder(Process(*engine), *holder), *rest)
    holds = holds_on(orders.addresses.values())
    for hold in holds:
        hold.guardian.acquire(timeout=2)
    print(_READY, flush=True)
    cause, names = _watch(orders)
    if cause:
        orders.holder.process.kill()
        from labctl.engine.safety.rescue import rescue

        rescue(orders, cause, names, holds)
    os._exit(0)  # its threads may be in the middle of an import or a read


if __name__ == "__main__":
    _main()
