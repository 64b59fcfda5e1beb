"""One sweep in QCoDeS, PyMeasure and Bluesky: set a current, read a voltage, store both. No plots, no progress."""

import contextlib
import io
import socket
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import qcodes.dataset
from bluesky import RunEngine, plans
from bluesky.callbacks.json_writer import JSONLinesWriter
from ophyd import Signal
from pymeasure.experiment import Procedure, Results, Worker
from pymeasure.instruments import keithley
from qcodes.instrument_drivers.Keithley import Keithley2400
from qcodes.parameters import Parameter
from qcodes.validators import Numbers


class Source(NamedTuple):
    set_current: Callable[[float], object]
    read_voltage: Callable[[], Any]


FREE = Source(lambda current: None, lambda: 2.0)
QCODES_FREE = Source(
    Parameter("current", set_cmd=FREE.set_current, vals=Numbers(0, 7e-3)),
    Parameter("voltage", get_cmd=FREE.read_voltage),
)


def _currents(points: int) -> list[float]:
    return list(np.linspace(1e-3, 7e-3, points).tolist())


def without_delay(resource: Any) -> None:
    """pyvisa-py has no working way to set TCP_NODELAY, so this reaches for its socket."""
    resource.visalib.sessions[resource.session].interface.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


@contextlib.contextmanager
def qcodes_measurement(database: Path) -> Iterator[Any]:
    """In WAL mode, which is its default and its quickest safe one."""
    qcodes.dataset.initialise_or_create_database_at(database)
    experiment = qcodes.dataset.load_or_create_experiment("benchmark", "none")
    with contextlib.redirect_stdout(io.StringIO()), contextlib.closing(experiment.conn):
        yield qcodes.dataset.Measurement(experiment)


def qcodes_sweep(folder: Path, source: Source, flush: bool, points: int) -> None:
    current, voltage = source
    with qcodes_measurement(folder / "qcodes.db") as measurement:
        measurement.register_parameter(current).register_parameter(voltage, setpoints=[current])
        with measurement.run(in_memory_cache=False) as saver:
            for level in _currents(points):
                current(level)
                saver.add_result((current, level), (voltage, voltage()))
                if flush:
                    saver.flush_data_to_database()


def pymeasure_sweep(folder: Path, source: Source, points: int) -> None:
    class Sweep(Procedure):
        DATA_COLUMNS = ["current", "voltage"]  # noqa: RUF012

        def execute(self) -> None:
            for level in _currents(points):
                source.set_current(level)
                self.emit("results", {"current": level, "voltage": source.read_voltage()})
                if self.should_stop():
                    break

    sweep = Sweep()
    Worker(Results(sweep, str(folder / f"{uuid.uuid4()}.csv"))).run()
    if sweep.status != Procedure.FINISHED:
        raise RuntimeError("PyMeasure's sweep failed")


def bluesky_sweep(folder: Path, source: Source, points: int) -> None:
    class Current(Signal):
        def put(self, value: float, **keys: Any) -> None:
            source.set_current(value)
            super().put(value, **keys)

    class Voltage(Signal):
        def get(self, **keys: Any) -> Any:
            return source.read_voltage()

    scan = plans.scan([Voltage(name="voltage")], Current(name="current"), 1e-3, 7e-3, points)
    RunEngine(context_managers=[])(scan, JSONLinesWriter(str(folder)))


@contextlib.contextmanager
def qcodes_keithley(address: str) -> Iterator[Source]:
    """Its own driver, with the output on."""
    with contextlib.redirect_stdout(io.StringIO()):
        source = Keithley2400("bias", address, visalib="@py")
    with contextlib.closing(source):
        without_delay(source.visa_handle)
        source.mode("CURR")
        source.rangei(7e-3)
        source.compliancev(3)
        source.output(True)
        yield Source(source.curr, source.volt)
        source.curr(0)
        source.output(False)


@contextlib.contextmanager
def pymeasure_keithley(address: str) -> Iterator[Source]:
    """Its own driver, which also serves Bluesky: ophyd has none."""
    source = keithley.Keithley2400(address, visa_library="@py", read_termination="\n", write_termination="\n")
    with contextlib.closing(source.adapter):
        without_delay(source.adapter.connection)
        source.source_mode, source.source_current_range, source.compliance_voltage = "current", 7e-3, 3
        source.enable_source()
        yield Source(lambda level: setattr(source, "source_current", level), lambda: source.voltage)
        source.source_current = 0
        source.disable_source()
