"""The cost of a point: with instruments that cost nothing, and through real drivers."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.free_instrument import free_sweep
from benchmarks.harness import Row, address_of, bare_socket, each_point, listed, medians, run, served, show, written

BENCH = """\
instruments:
  bias: {driver: keithley-2400, address: GPIB0::24::INSTR, limits: {current: [0 mA, 7 mA], compliance: [0 V, 3 V]}}
simulation: {scene: vcsel}
"""
_SEQUENCE = """\
parameters: {points: }
setup: {bias: {mode: current, compliance: 3 V, output: on}}
steps:
  - sweep: {over: bias.current, from: 1 mA, to: 7 mA, points: $points, do: [measure: {read: bias.voltage, as: data}]}
"""
_FLUSHED, _BUFFERED = "QCoDeS flushing each point [disk]", "QCoDeS buffered [memory]"
Opener = Callable[[], AbstractContextManager[Any]]


def driven_sweep(bench: Path, points: int) -> None:
    run(written(bench.with_name("sweep.yaml"), _SEQUENCE), bench, bench.with_name("driven.db"), points=points)


def _bare_sweep(address: str, points: int) -> None:
    """The simulator's share: labctl's line for each point, with no reply parsed and nothing stored."""
    with bare_socket(address) as connection, connection.makefile("rb") as replies:
        connection.sendall(b":SOUR:FUNC CURR;:FORM:ELEM VOLT,CURR,STAT;:OUTP 1\n")
        for number in range(points):
            level = f":SOUR:CURR {1e-3 + 6e-3 * number / points};:SOUR:CURR?"
            connection.sendall(f"{level};:READ?;:SOUR:CURR?;:SENS:VOLT:PROT?;*ESR?\n".encode())
            replies.readline()
        connection.sendall(b":SOUR:CURR 0;:OUTP 0;*OPC?\n")
        replies.readline()


def _bare_commits(database: Path, points: int) -> None:
    """Shows what a sync costs on this disk, on which any ratio to QCoDeS flushing depends."""
    with closing(sqlite3.connect(database, isolation_level=None)) as connection:
        connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
        connection.execute("CREATE TABLE IF NOT EXISTS t (a)")
        for _ in range(points):
            connection.execute("INSERT INTO t VALUES (1)")


def _peers(folder: Path, qcodes: Opener, pymeasure: Opener, points: int) -> dict[str, Callable[[], float]]:
    from benchmarks import peers

    def side(opener: Opener, sweep: Callable[..., None], points: int, *options: object) -> float:
        with opener() as source:
            return each_point(partial(sweep, folder, source, *options), points)

    return {
        _FLUSHED: partial(side, qcodes, peers.qcodes_sweep, 800, True),
        _BUFFERED: partial(side, qcodes, peers.qcodes_sweep, points, False),
        "PyMeasure [system]": partial(side, pymeasure, peers.pymeasure_sweep, points),
        "Bluesky [system]": partial(side, pymeasure, peers.bluesky_sweep, 200),
    }


def rows(folder: Path) -> Iterator[Row]:
    from benchmarks import peers

    free = partial(nullcontext, peers.QCODES_FREE), partial(nullcontext, peers.FREE)
    ours = partial(each_point, partial(free_sweep, folder / "free.db"), 20_000)
    bare = {"a bare SQLite commit [disk]": partial(each_point, partial(_bare_commits, folder / "bare.db"), 300)}
    times = medians({"labctl": ours} | _peers(folder, *free, 20_000) | bare)
    own = times.pop("labctl")
    flushed, buffered = own / times[_FLUSHED], own / times[_BUFFERED]
    what = "Engine and store per point, instruments costing nothing"
    yield Row(what, "≤ 0.25× QCoDeS flushing", f"{show(own)} [synced]: {flushed:.2f}×", listed(times), flushed <= 0.25)
    yield Row("The same", "≤ 1× QCoDeS buffered", f"{buffered:.2f}×", "", buffered <= 1)

    with served(written(folder / "bench.yaml", BENCH), folder, "max") as bench:
        address = address_of(bench, "bias")
        openers = partial(peers.qcodes_keithley, address), partial(peers.pymeasure_keithley, address)
        sides = {"labctl": partial(each_point, partial(driven_sweep, bench), 3000)} | _peers(folder, *openers, 2000)
        sides["labctl's line on a bare socket"] = partial(each_point, partial(_bare_sweep, address), 2000)
        times = medians(sides)
    own = times.pop("labctl")
    ratio, what = own / times[_FLUSHED], "That sweep through Keithley 2400 drivers, `sim serve --speed max`"
    yield Row(what, "≤ 0.6× QCoDeS flushing", f"{show(own)} [synced]: {ratio:.2f}×", listed(times), ratio <= 0.6)
