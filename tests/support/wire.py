"""A bare client for the simulators, which shares nothing with the drivers."""

import socket
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest

from labctl.common.clock import VirtualClock
from labctl.drivers import LinkError
from labctl.sim_instruments import SCENES, SimulatedBench

INSTRUMENTS = {
    "vna": {"driver": "rs-zvb"},
    "bias": {"driver": "keithley-2400"},
    "stage": {"driver": "newport-esp301", "axis": 1, "passes": 2, "zero": 0.02},
    "lockin": {"driver": "srs-sr830"},
}


class Wire:
    def __init__(self, address):
        self.socket = socket.create_connection(("127.0.0.1", int(address.split("::")[2])), timeout=10)
        self.reader = self.socket.makefile("rb")

    def send(self, message):
        self.socket.sendall(message.encode() + b"\r\n")

    def ask(self, message):
        self.send(message)
        return self.reader.readline().decode("latin-1").strip()

    def numbers(self, message):
        return np.array(self.ask(message).rstrip(",").split(","), float)

    def block(self, message, dtype="<f8"):
        self.send(message)
        size = int(self.reader.read(int(self.reader.read(2)[1:])))
        return np.frombuffer(self.reader.read(size + 1)[:-1], dtype)

    def do(self, message):
        """Send SCPI commands, which must be accepted."""
        assert self.error(message) == 0

    def error(self, message):
        self.send(message)
        return int(self.ask(":SYST:ERR?").split(",")[0])

    def sweep(self, ports=2):
        self.do(f"FORM REAL,64;:INIT:CONT OFF;:CALC:PAR:DEF:SGR {','.join(map(str, range(1, ports + 1)))};:INIT;*WAI")
        return self.block("CALC:DATA:SGR? SDAT", "<c16").reshape(ports, ports, -1).transpose(2, 0, 1)

    def close(self):
        self.reader.close()
        self.socket.close()


@contextmanager
def wired(scene, instruments=INSTRUMENTS, clock=None, **options):
    """A bench, noise-free unless told, whose `wire(name)` opens a connection."""
    spec = SCENES[scene].Options.model_validate({"noise": "off", **options})
    with SimulatedBench(scene, spec, instruments, clock or VirtualClock(1.7e9)) as bench, ExitStack() as wires:

        def wire(name):
            opened = Wire(bench.addresses[name])
            wires.callback(opened.close)
            return opened

        bench.wire = wire
        yield bench


@contextmanager
def failing_soon(instrument, timeout=0.25):
    """Expects a link error. The timeout is short only meanwhile, so that a busy machine fails no other exchange."""
    usual, instrument.link.timeout = instrument.link.timeout, timeout
    with pytest.raises(LinkError):
        yield
    instrument.link.timeout = usual
