"""Ten times the points or traces, a million points, and ten thousand runs in one file."""

import subprocess
import urllib.request
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from uuid import uuid4

import psutil

from benchmarks.free_instrument import free_sweep
from benchmarks.harness import LABCTL, Row, command, listed, medians, show, timed
from benchmarks.loading import load
from labctl.db import Database, schema
from labctl.db.backend import Backend

_LINEAR = 12  # times as long for ten times as much
_FLAT = 1.1
_MAP_BENCH = """\
instruments:
  drain: {driver: keithley-2400, address: TCPIP::127.0.0.1::1::SOCKET, limits: {voltage: [0 V, 20 V]}}
  gate: {driver: keithley-2400, address: TCPIP::127.0.0.1::2::SOCKET, limits: {voltage: [-6 V, 0 V]}}
  body: {driver: keithley-2400, address: TCPIP::127.0.0.1::3::SOCKET, limits: {voltage: [-6 V, 6 V]}}
"""
_MAP = """\
parameters: {pinch_off: -4 V}
setup:
  drain: {mode: voltage, compliance: 0.1 A, output: on}
  gate: {mode: voltage, compliance: 1 mA, output: on}
  body: {mode: voltage, compliance: 1 mA, output: on}
steps:
  - sweep:
      over: drain.voltage
      from: 0 V
      to: 10 V
      points: 1000
      do:
        - sweep:
            over: gate.voltage
            from: $pinch_off
            to: $(pinch_off + 3 V)
            points: 1000
            until: drain.voltage * drain.current > 3 W
            do:
              - set: {body.voltage: $(gate.voltage / 2 + drain.voltage / 10)}
              - if: {test: abs(gate.current) < 1 uA, do: [measure: {read: drain.current, as: map}]}
"""


def acquire(database: Path, points: int, reading: str) -> tuple[float, int]:
    """The seconds from the first point to the last, and the most resident bytes."""
    resident: list[int] = []
    free_sweep(database, points, reading, [lambda _: resident.append(psutil.Process().memory_info().rss)])
    with Database(database) as store:
        times = store.point_times(store.find_dataset("last", "data").id).values
    return times[-1] - times[0], max(resident)


def add_runs(path: Path, count: int) -> None:
    """Copies of the first run, with its texts and events and no points. One transaction saves minutes of syncing."""
    with closing(Backend(path, create=False, read_only=False)) as backend, backend.writing() as connection:
        first = connection.execute(schema.runs.select().filter_by(id=1)).one()._asdict()
        copies = [first | {"id": run, "uuid": str(uuid4()), "known_points": 0} for run in range(2, count + 2)]
        connection.execute(schema.runs.insert(), copies)
        for table in (schema.files, schema.events):
            rows = [row._asdict() | {"id": None} for row in connection.execute(table.select().filter_by(run=1))]
            connection.execute(table.insert(), [row | {"run": copy["id"]} for copy in copies for row in rows])


def _pages(database: Path, run: int) -> dict[str, float]:
    """Each is asked for once, since the server keeps what it has drawn."""
    pages = {
        "the list": "",
        "a run": f"runs/{run}",
        "the plot of a million points": f"picture.json?run={run}&dataset=data",
    }
    fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    words = [*LABCTL, "serve", "--port", "0", "--db", str(database)]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout
            home = server.stdout.readline().strip().rstrip("/")
            return {name: timed(lambda at: fetch(at).read(), f"{home}/{page}") for name, page in pages.items()}
        finally:
            server.terminate()


def check_row(folder: Path) -> Row:
    """The whole command, start-up included."""
    (folder / "map.yaml").write_text(_MAP, encoding="utf-8")
    (folder / "map-bench.yaml").write_text(_MAP_BENCH, encoding="utf-8")
    check = partial(timed, command, *LABCTL, "check", folder / "map.yaml", "--bench", folder / "map-bench.yaml")
    (seconds,) = medians({"check": check}).values()
    return Row(
        "`check` of a million points, each with expressions", "about 1 s (< 1.5 s)", show(seconds), "", seconds < 1.5
    )


def rows(folder: Path) -> Iterator[Row]:
    yield check_row(folder)
    for what, reading, few in ("traces", "trace", 2000), ("points", "voltage", 100_000):
        files = [folder / f"{count}.db" for count in (few, 10 * few)]
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as fresh:
            (short, small), (long, large) = fresh.map(acquire, files, (few, 10 * few), (reading, reading))
        loads = medians({file.name: partial(timed, load, file) for file in files}, 3)
        quick, slow = loads.values()
        figures = f"acquiring {show(short)}, {show(long)}, in {small / 1e6:.0f} MB, {large / 1e6:.0f} MB"
        holds = long <= _LINEAR * short and slow <= _LINEAR * quick and large <= _FLAT * small
        target = f"time linear (≤ {_LINEAR}×), memory flat (≤ {_FLAT}×)"
        yield Row(f"{few:,} {what}, {10 * few:,}", target, f"{figures}; loading {show(quick)}, {show(slow)}", "", holds)

    add_runs(files[1], 9_999)
    times = medians({"`labctl runs`": partial(timed, command, *LABCTL, "runs", "--db", files[1])})
    times |= _pages(files[1], 1)
    yield Row("10,000 runs in one file: `runs` and the live page", "< 1 s", listed(times), "", max(times.values()) < 1)
