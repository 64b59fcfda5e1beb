"""The command line.

Start with `base.py` (shared options, errors and exit status), then `commands/run.py`.
"""

import atexit
import gc
import importlib
import pkgutil
import signal

import click

from labctl.cli import commands
from labctl.cli.base import cli


def command_line() -> click.Group:
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}")
    return cli


def _as_ctrl_c(number: int, _frame: object) -> None:
    raise KeyboardInterrupt(f"stopped by {signal.Signals(number).name}")


def main() -> None:
    """While instruments are live, a run puts handlers of its own in place of these."""
    for name in ("SIGTERM", "SIGHUP", "SIGBREAK"):
        if (number := getattr(signal, name, None)) and signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, _as_ctrl_c)
    atexit.register(gc.freeze)  # or Python spends a third of a second on the libraries' objects as it exits
    command_line()(prog_name="labctl")
