"""Who holds which instrument on this computer, whatever database they write to.

Each address has three files. The engine holds one lock for as long as it uses the instrument. Its guardian holds the
other until the instrument is safe. The record names them, and stays behind if they never confirm that it is safe.
"""

import hashlib
import json
import os
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil
from filelock import FileLock, Timeout

from labctl.common.errors import LabctlError


class InUse(LabctlError):
    """Somebody else holds an instrument."""


class Process(NamedTuple):
    """A process, told apart from a later one with its number."""

    pid: int
    created: float

    @classmethod
    def this(cls) -> "Process":
        return cls(os.getpid(), psutil.Process().create_time())

    def find(self) -> psutil.Process | None:
        with suppress(psutil.Error):
            process = psutil.Process(self.pid)
            if abs(process.create_time() - self.created) < 2 and process.status() != psutil.STATUS_ZOMBIE:
                return process
        return None

    def kill(self) -> None:
        """Returns when it is gone, and with it its hold on any port."""
        deadline = time.monotonic() + 10
        while (process := self.find()) and time.monotonic() < deadline:
            with suppress(psutil.Error):
                process.kill()
            time.sleep(0.02)


class Holder(NamedTuple):
    process: Process
    what: str
    bench: str
    database: str = ""
    run: int = 0
    bench_text: str = ""
    """The bench as it was, for when its file no longer serves."""
    order: Sequence[str] = ()
    """That in which the outputs come on."""

    def __str__(self) -> str:
        run = f"run {self.run} of {self.database}, " if self.run else ""
        return f"{run}{self.what} (process {self.process.pid})"


def state_folder() -> Path:
    folder = Path(os.environ.get("LABCTL_STATE") or Path.home() / ".labctl")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _identify(address: str) -> str:
    """One name for the spellings of an address, and for the several protocols of one network instrument."""
    interface, *rest = (part.strip() for part in address.upper().removesuffix("::INSTR").split("::"))
    if interface.startswith("TCPIP") and rest:
        host = rest[0].replace("LOCALHOST", "127.0.0.1")
        shared = host == "127.0.0.1" or any(part.startswith("GPIB") for part in rest)  # simulators, or a gateway
        return "::".join(["TCPIP", host, *(rest[1:] if shared else [])])
    return "::".join([re.sub(r"^(GPIB|USB)$", r"\g<1>0", re.sub(r"^(ASRL)?COM", "ASRL", interface)), *rest])


def _read_record(record: Path) -> Holder | None:
    try:
        process, *rest = json.loads(record.read_text(encoding="utf-8"))
        return Holder(Process(*process), *rest)
    except FileNotFoundError:
        return None
    except (ValueError, TypeError):  # torn by a power cut
        return Holder(Process(0, 0.0), "an earlier run", "")


class Hold:
    def __init__(self, address: str) -> None:
        name = _identify(address)
        stem = re.sub(r"\W+", "-", name)[:40] + "-" + hashlib.sha256(name.encode()).hexdigest()[:8]
        self.address = address
        self.engine = FileLock(state_folder() / f"{stem}.engine", thread_local=False)
        self.guardian = FileLock(state_folder() / f"{stem}.guardian", thread_local=False)
        self.record = state_folder() / f"{stem}.live"

    @property
    def holder(self) -> Holder | None:
        """Whoever uses the instrument, or last did and never confirmed it safe."""
        return _read_record(self.record)

    def mark_live(self, holder: Holder) -> None:
        draft = self.record.with_suffix(".new")
        with draft.open("w", encoding="utf-8") as file:
            json.dump(holder, file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.record)

    @property
    def abandoned(self) -> bool:
        return self.record.exists() and _free(self.engine) and _free(self.guardian)


def _free(lock: FileLock) -> bool:
    try:
        with lock.acquire(timeout=0):
            return True
    except Timeout:
        return False


def _guarded(holds: list[Hold]) -> bool:
    return not all(_free(hold.guardian) for hold in holds)


def holds_on(addresses: Iterable[str]) -> list[Hold]:
    return list({hold.record: hold for hold in map(Hold, addresses)}.values())


def mark_safe(addresses: Mapping[str, str], failed: Iterable[str]) -> None:
    """`addresses` are by instrument; one that shares its address with a failed one stays marked."""
    for address in set(addresses.values()) - {addresses[name] for name in failed}:
        Hold(address).record.unlink(missing_ok=True)


def live_holders() -> dict[Path, Holder]:
    """By record, the holders of all instruments that are in use, or were never confirmed safe."""
    return {record: holder for record in sorted(state_folder().glob("*.live")) if (holder := _read_record(record))}


def live_benches() -> list[str]:
    return list(dict.fromkeys(holder.bench for holder in live_holders().values() if holder.bench))


def live_warnings(addresses: Mapping[str, str]) -> list[str]:
    return [
        f"outputs of {name} may be live: {hold.holder} ended without making it safe; run 'labctl safe'"
        for name, address in addresses.items()
        if (hold := Hold(address)).abandoned
    ]


@contextmanager
def holding(holds: list[Hold], waiting: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Take the instruments, or raise `InUse`. The guardian of a dead run is waited for, calling `waiting`."""
    with ExitStack() as stack:
        for hold in holds:
            try:
                stack.enter_context(hold.engine.acquire(timeout=0.2))
            except Timeout:
                raise InUse(f"{hold.address} is in use by {hold.holder or 'another labctl command'}") from None
        if _guarded(holds):
            waiting()
            while _guarded(holds):
                time.sleep(0.05)
        yield
