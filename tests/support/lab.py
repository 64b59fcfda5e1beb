"""A scratch lab: YAML files, a database, and simulators that can be questioned afterwards."""

import re
import textwrap
from contextlib import contextmanager
from pathlib import Path

from click.testing import CliRunner

from labctl.cli import command_line
from labctl.common.clock import VirtualClock
from labctl.db import Database
from labctl.engine import runs
from labctl.engine.session import Conditions
from labctl.language.bench import Bench
from labctl.language.plan import Plan
from labctl.language.served import served_bench_text

LASER_BENCH = """\
instruments:
  vna:
    driver: rs-zvb
    address: GPIB0::20::INSTR
    timeout: 1 s
    limits: {power: [-40 dBm, -7 dBm]}
  bias:
    driver: keithley-2400
    address: GPIB0::24::INSTR
    timeout: 1 s
    limits: {current: [0 mA, 7 mA], compliance: [0 V, 3 V]}
    ramp: {current: 10 mA/s}
simulation:
  scene: vcsel
  noise: off
"""

LASER_SETUP = """\
setup:
  vna: {start: 100 MHz, stop: 4 GHz, points: 11, power: -15 dBm, if_bandwidth: 1 kHz}
  bias: {mode: current, compliance: 3 V, output: on}
"""


def on_loopback(bench):
    """With addresses whose links cost no time under --sim."""
    return re.sub(r"(?:GPIB0::|ASRL)(\d+)::INSTR", r"TCPIP::127.0.0.1::\1::SOCKET", bench)


class Lab:
    def __init__(self, folder):
        self.folder = Path(folder)
        self.db = self.folder / "labctl.db"
        self.bench = self.write("bench.yaml", LASER_BENCH)

    def write(self, name, text):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text), encoding="utf-8")
        return path

    def sequence(self, steps, setup=LASER_SETUP, rest=""):
        """A sequence file around steps that are given one to a line, in flow style."""
        listed = "".join(f"  - {step}\n" for step in ([steps] if isinstance(steps, str) else steps))
        return self.write("sequence.yaml", f"{setup}steps:\n{listed}{textwrap.dedent(rest)}")

    def plan(self, sequence, **overrides):
        return Plan(sequence, Bench(self.bench), overrides)

    def run(self, sequence, conditions=None, **overrides):
        with Database(self.db, create=True) as database:
            return runs.start(self.plan(sequence, **overrides), database, simulate=True, conditions=conditions)

    def run_for_real(self, sequence, conditions):
        """Against served simulators, as if they were instruments: the conditions give the operator and the clock."""
        real = self.write("real.yaml", self.bench.read_text().partition("simulated:")[0])
        with Database(self.db, create=True) as database:
            return runs.start(Plan(sequence, Bench(real)), database, conditions=conditions)

    def resume(self, run="last", conditions=None):
        with Database(self.db) as database:
            return runs.resume(database, run, bench=self.bench, conditions=conditions or Conditions())

    def load(self, dataset, run="last"):
        with Database(self.db) as database:
            return database.load(database.find_dataset(run, dataset).id)

    def record(self, run="last"):
        with Database(self.db) as database:
            return database.run(run)

    def events(self, kind, run="last"):
        with Database(self.db) as database:
            return [event for event in database.events(run) if event.kind == kind]

    def cli(self, *arguments):
        """The command line, in this process."""
        return CliRunner().invoke(
            command_line(), list(map(str, arguments)), env={"LABCTL_DB": str(self.db)}, catch_exceptions=False
        )

    @contextmanager
    def served(self, clock=None):
        """Simulators that outlive runs; meanwhile `bench` is the file that reaches them."""
        original, source = self.bench, Bench(self.bench)
        with source.simulate(clock or VirtualClock()) as simulators:
            self.bench = self.write(
                "served.yaml", served_bench_text(source, simulators.addresses, simulators.serve_control())
            )
            try:
                yield simulators
            finally:
                self.bench = original
