"""Writes the database that stands for this release: python tests/releases/write_fixture.py

Run it once for each release that changes what is stored. The files of earlier releases are never written again.
"""

import json
import os
import platform
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np

import labctl
from labctl.cli import command_line
from labctl.db import Database
from labctl.engine import runs
from labctl.engine.session import Conditions
from labctl.language.bench import Bench
from labctl.language.plan import Plan

BENCH = """\
instruments:
  vna: {driver: rs-zvb, address: GPIB0::20::INSTR, limits: {power: [-40 dBm, -7 dBm]}}
  bias:
    driver: keithley-2400
    address: GPIB0::24::INSTR
    limits: {current: [0 mA, 7 mA], compliance: [0 V, 3 V]}
    ramp: {current: 50 mA/s}
simulation: {scene: vcsel, noise: off}
"""
SEQUENCE = """\
parameters: {sample: A7}
setup:
  vna: {start: 100 MHz, stop: 1 GHz, points: 4, power: -15 dBm, if_bandwidth: 1 kHz, correction: off}
  bias: {mode: current, compliance: 3 V, output: on}
steps:
  - calibrate: {vna: vna, method: tosm, as: coax, store_as: coax}
  - port_pairs:
      vna: vna
      ports: 3
      do:
        - sweep:
            over: bias.current
            values: [3 mA, 4 mA, 5 mA]
            settle: 1 min
            until: {reading: bias.current, above: 3.5 mA}
            do:
              - measure: {read: [vna.s, bias.voltage], as: pairs}
process:
  corrected: {op: correct, input: pairs, calibration: coax}
  laser: {op: combine, input: corrected}
  modes: {op: mixed_mode, input: laser, balanced: [[1, 2]]}
  rejection: {op: cmrr, input: modes}
expect:
  - {dataset: rejection, variable: cmrr, min: 30 dB}
"""


def contents(database):
    """Everything that a user could read from it, in a form that JSON holds exactly."""

    def listed(array):
        values = array.values
        values = np.stack([values.real, values.imag]) if values.dtype.kind == "c" else values
        return [list(array.dims), array.attrs.get("units"), repr(values.tolist())]

    return {
        str(run.id): {
            "run": [run.name, run.status, run.points, run.parameters, list(run.tags), [n.text for n in run.notes]],
            "files": list(database.run(run.id).files.values()),
            "events": [event.message for event in database.events(run.id)],
            "datasets": {
                f"{record.name}@{record.revision}": [
                    list(record.inputs),
                    {str(name): listed(array) for name, array in database.load(record.id).variables.items()},
                ]
                for record in database.datasets(run.id)
            },
        }
        for run in database.runs()
    }


def write(target):
    Path("bench.yaml").write_text(BENCH, encoding="utf-8")
    Path("sequence.yaml").write_text(SEQUENCE, encoding="utf-8")
    labctl.run("sequence.yaml", "bench.yaml", sim=True, db="labctl.db")
    for command in ("tag 1 golden", "note 1 a note", "reprocess 1", "queue add sequence.yaml --bench bench.yaml --sim"):
        try:
            command_line()([*command.split(), "--db", "labctl.db"])
        except SystemExit as ended:
            assert not ended.code  # noqa: PT017
    with Database("labctl.db") as database:
        whole = database.run(1).points

        def halfway():
            return database.run("last").id == 2 and database.run(2).points >= whole - 3

        plan = Plan("sequence.yaml", Bench("bench.yaml"))
        runs.start(plan, database, simulate=True, conditions=Conditions(out_of_time=halfway))
        target.with_suffix(".json").write_text(json.dumps(contents(database)) + "\n", encoding="utf-8")
    with closing(sqlite3.connect("labctl.db")) as connection:
        connection.execute("VACUUM INTO ?", [str(target)])


if __name__ == "__main__":
    fixture = Path(__file__).resolve().with_name(f"{labctl.__version__}.db")
    if fixture.exists():
        sys.exit(f"{fixture} exists")
    platform.node = lambda: "bench"
    with tempfile.TemporaryDirectory(prefix="lab") as scratch:
        os.chdir(sys.argv[1] if sys.argv[1:] else scratch)  # the folder's path is stored with the runs
        write(fixture)
