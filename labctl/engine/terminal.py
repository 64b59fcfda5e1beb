"""The person at the terminal, who answers a prompt with Enter."""

import contextlib
import os
import sys

from labctl.common.errors import LabctlError
from labctl.engine.control import POLL


def has_terminal() -> bool:
    return sys.stdin is not None and not sys.stdin.closed and sys.stdin.isatty()


if sys.platform == "win32":
    import msvcrt
    import time

    def forget_typing() -> None:
        while msvcrt.kbhit():
            msvcrt.getwch()

    def answered() -> bool:
        time.sleep(POLL)
        return any(msvcrt.getwch() == "\r" for _ in iter(msvcrt.kbhit, False))

else:
    import select
    import termios

    def forget_typing() -> None:
        """An Enter pressed twice must not answer the next prompt."""
        with contextlib.suppress(termios.error):
            termios.tcflush(sys.stdin, termios.TCIFLUSH)

    def answered() -> bool:
        """Waits a moment at most."""
        if not select.select([sys.stdin], [], [], POLL)[0]:
            return False
        with contextlib.suppress(OSError):
            if os.read(sys.stdin.fileno(), 1024):
                return True
        raise LabctlError("the terminal has closed, so nobody can answer the prompt")
