"""Bytes to and from an instrument, through pyvisa."""

import contextlib
import re
import socket
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from labctl.drivers.errors import InstrumentError

_SIMULATED = re.compile(r"(::|//)(127(\.\d+){3}|localhost)[:,]|/dev/(pts/|ttys)\d+::", re.IGNORECASE)
_SILENCE = 0.1  # seconds without a byte, after which a drain ends


RTS_CTS = 2
"""VISA's code for flow control by those lines."""
TWO_STOP_BITS = 20


@dataclass(frozen=True)
class Framing:
    """How a model ends its messages on one transport."""

    write_end: bytes = b"\n"
    read_ends: bytes = b"\n"  # any one of these bytes ends a reply
    serial: Mapping[str, Any] = field(default_factory=dict)  # attributes of pyvisa's SerialInstrument
    greeting: str = ""  # sent before the identity query, where nothing is answered without it


class Transport(Protocol):
    """Any method may raise anything: the link turns that into a LinkError. Timeouts are in real seconds."""

    def write(self, data: bytes) -> None: ...

    def read_line(self, timeout: float) -> bytes:
        """Up to and including the next terminator."""

    def read_exactly(self, count: int, timeout: float) -> bytes | bytearray: ...

    def discard(self) -> None:
        """Drop whatever is still owed to earlier queries."""

    def close(self) -> None: ...


def is_simulator(address: str) -> bool:
    return bool(_SIMULATED.search(address))


def medium_of(address: str) -> str:
    """'serial', 'socket', 'gpib' or 'other'."""
    upper = address.upper()
    if upper.startswith(("ASRL", "COM")):
        return "serial"
    return "socket" if upper.endswith("::SOCKET") else "gpib" if upper.startswith("GPIB") else "other"


def open_library(library: str) -> Any:
    """pyvisa's resource manager; with an empty name, on a vendor's library if there is one, else on pyvisa-py."""
    import pyvisa

    try:
        return pyvisa.ResourceManager(library)
    except (OSError, ValueError, AttributeError, pyvisa.Error) as error:
        cause = str(error).strip().splitlines()[-1].strip()
        raise InstrumentError(
            f"the VISA library '{library or 'default'}' cannot be loaded ({cause}). Install the vendor's VISA, with as "
            "many bits as this Python, or set visa_library in the bench file to its path or to '@py'"
        ) from None


def open_transport(address: str, framing: Framing, library: str | None, timeout: float) -> Transport:
    manager = open_library(library or ("@py" if is_simulator(address) else ""))
    resource: Any = manager.open_resource(address, open_timeout=round(timeout * 1e3))
    try:
        session = getattr(manager.visalib, "sessions", {}).get(resource.session)
        if isinstance(raw := getattr(session, "interface", None), socket.socket):
            return _SocketTransport(resource, raw, framing)
        if raw is not None and isinstance(getattr(raw, "sock", None), socket.socket):
            raw.sock = _RpcSocket(raw.sock)
        return _VisaTransport(resource, medium_of(address), framing, timeout)
    except BaseException:
        resource.close()
        raise


class _RpcSocket(socket.socket):
    """Under pyvisa-py's VXI-11 client, which would spin on a closed peer until its timeout."""

    def __init__(self, plain: socket.socket) -> None:
        super().__init__(fileno=plain.detach())
        self.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def recv(self, size: int, flags: int = 0, /) -> bytes:
        if not (data := super().recv(size, flags)):
            raise ConnectionError("the instrument closed the connection")
        return data


class _SocketTransport:
    """Works the socket that pyvisa-py opened. Its own reads spin on a closed peer, and it cannot set TCP_NODELAY."""

    def __init__(self, resource: Any, raw: socket.socket, framing: Framing) -> None:
        self._resource = resource
        self._socket = raw
        self._end = re.compile(b"[" + re.escape(framing.read_ends) + b"](?:(?<=\r)\n)?")
        self._pending = bytearray()
        raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        raw.settimeout(_SILENCE)

    def write(self, data: bytes) -> None:
        if self._pending.strip():
            raise ConnectionError(f"it sent {bytes(self._pending[:40])!r} unasked")
        self._socket.sendall(data)

    def read_line(self, timeout: float) -> bytes:
        self._allow(timeout)
        deadline = time.monotonic() + timeout
        while not (end := self._end.search(self._pending)):
            if time.monotonic() > deadline:
                raise TimeoutError("timed out")
            if not (data := self._socket.recv(4096)):
                raise ConnectionError("the instrument closed the connection")
            self._pending += data
        line = bytes(self._pending[: end.end()])
        del self._pending[: len(line)]
        return line

    def read_exactly(self, count: int, timeout: float) -> bytearray:
        self._allow(timeout)
        data = bytearray(count)
        filled = min(count, len(self._pending))
        data[:filled] = self._pending[:filled]
        del self._pending[:filled]
        while filled < count:
            if not (received := self._socket.recv_into(memoryview(data)[filled:])):
                raise ConnectionError(f"the instrument closed the connection after {filled} of {count} bytes")
            filled += received
        return data

    def discard(self) -> None:
        self._pending.clear()
        self._allow(_SILENCE)
        deadline = time.monotonic() + 20 * _SILENCE
        with contextlib.suppress(TimeoutError):
            while self._socket.recv(65536) and time.monotonic() < deadline:
                pass

    def close(self) -> None:
        self._resource.close()

    def _allow(self, timeout: float) -> None:
        if timeout != self._socket.gettimeout():
            self._socket.settimeout(timeout)


class _VisaTransport:
    """Serial, GPIB, USB, VXI-11 and HiSLIP, and a vendor library's sockets."""

    def __init__(self, resource: Any, medium: str, framing: Framing, timeout: float) -> None:
        from pyvisa import constants

        self._resource = resource
        self._ends = framing.read_ends
        self._is_stream = medium in ("serial", "socket")  # no end-of-message signal and no device clear
        self._timeout = timeout
        resource.timeout = timeout * 1e3
        resource.read_termination = None
        if medium == "serial":
            resource.end_input = constants.SerialTermination.none
            for name, value in framing.serial.items():
                setattr(resource, name, value)
        if medium == "socket":
            resource.set_visa_attribute(constants.VI_ATTR_TCPIP_NODELAY, constants.VI_TRUE)
        self.discard()  # unlike a new socket, these still hold what an earlier session left unread

    def write(self, data: bytes) -> None:
        self._resource.write_raw(data)

    def read_line(self, timeout: float) -> bytes:
        self._allow(timeout)
        if not self._is_stream:
            return bytes(self._resource.read_raw())
        deadline = time.monotonic() + timeout
        line = bytearray(self._resource.read_bytes(1))
        while line[-1] not in self._ends:
            if time.monotonic() > deadline:
                raise TimeoutError("timed out")
            line += self._resource.read_bytes(1)
        return bytes(line)

    def read_exactly(self, count: int, timeout: float) -> bytes:
        self._allow(timeout)
        if self._is_stream:
            return bytes(self._resource.read_bytes(count, chunk_size=256))
        data = b""
        while len(data) < count:  # past the end of a message, pyvisa-py's HiSLIP returns nothing, for ever
            if not (piece := self._resource.read_bytes(count - len(data), chunk_size=2**20, break_on_termchar=True)):
                raise ConnectionError(f"the reply ended after {len(data)} of {count} bytes")
            data += piece
        return data

    def discard(self) -> None:
        from pyvisa import VisaIOError

        if not self._is_stream:
            self._resource.clear()
            return
        usual = self._timeout
        self._allow(_SILENCE)
        deadline = time.monotonic() + usual
        with contextlib.suppress(VisaIOError):
            while time.monotonic() < deadline:
                self._resource.read_bytes(1)
        self._allow(usual)

    def close(self) -> None:
        self._resource.close()

    def _allow(self, timeout: float) -> None:
        if timeout != self._timeout:
            self._timeout = timeout
            self._resource.timeout = timeout * 1e3
