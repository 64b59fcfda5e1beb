"""labctl as a process of its own, for what happens to processes."""

import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from labctl.common.errors import LabctlError
from labctl.engine.safety import guardian


def until(condition, patience=60):
    """The patience only keeps a broken test from hanging; it is no measure of speed."""
    deadline = time.monotonic() + patience
    while time.monotonic() < deadline:
        try:
            if found := condition():
                return found
        except LabctlError:  # the database is not there yet
            pass
        time.sleep(0.02)
    raise AssertionError("it never happened")


def guardians(lab):
    """Those of this lab, which are nobody's children."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.cmdline()[-1:] == [guardian.__name__] and Path(process.cwd()) == lab.folder:
                found.append(process)
    return found


@contextmanager
def labctl(lab, *arguments, **popen):
    popen = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | popen
    with subprocess.Popen([sys.executable, "-m", "labctl", *map(str, arguments)], cwd=lab.folder, **popen) as process:
        try:
            yield process
        finally:
            process.kill()
