"""Short ways to fill a database, and to tamper with one."""

import sqlite3
from contextlib import closing

import numpy as np

from labctl.common.flags import Flag
from labctl.common.samples import Coordinate, Measured, Place, Sample

GAP = Sample({}, Flag.GAP)


def start(database, **changes):
    fields = {"name": "liv", "sequence_file": "liv.yaml", "bench_file": None, "files": {"liv.yaml": "name: 4 µA\r\n"}}
    fields |= {"parameters": {}, "simulated": True, "started": 100.0, "details": {}}
    return database.start_run(**fields | {"planned_points": 10, "planned_seconds": 1.5} | changes)


def at(**numbers):
    """Places whose coordinate is a tenth of their number."""
    return [Place(axis, number, {axis: Measured(number / 10, "A")}) for axis, number in numbers.items()]


def volts(value, flags=Flag.NONE):
    return Sample({"v": Measured(value, "V")}, flags)


def trace(values, frequency):
    return Sample({"s": Measured(np.array(values), "", (Coordinate("frequency", np.array(frequency), "Hz"),))})


def sweep(writer, numbers, dataset="iv"):
    for number in numbers:
        writer.add_point(dataset, at(i=number), volts(number * 2.0), float(number))


def tamper(path, *statements):
    """Run SQL behind the store's back, without the triggers that would refuse it."""
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        for (trigger,) in connection.execute("SELECT name FROM sqlite_master WHERE type = 'trigger'").fetchall():
            connection.execute(f"DROP TRIGGER {trigger}")
        for statement in statements:
            connection.execute(statement)
