"""Kills noise-free runs against `sim serve` at random moments, and resumes them: python -m benchmarks.soak [KILLS]"""

import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from labctl.common.errors import InputError
from labctl.db import Database, RunRecord
from labctl.engine.runs import start
from labctl.language.bench import Bench
from labctl.language.plan import Plan
from labctl.sim_instruments.control import RemoteBench

RAMP = 0.06  # seconds from the highest current to zero
BENCH = """\
instruments:
  vna: {driver: rs-zvb, address: GPIB0::20::INSTR, limits: {power: [-40 dBm, -7 dBm]}}
  bias:
    driver: keithley-2400
    address: GPIB0::24::INSTR
    limits: {current: [0 mA, 7 mA], compliance: [0 V, 3 V]}
    ramp: {current: 100 mA/s}
simulation: {scene: vcsel, noise: off}
"""
SEQUENCE = """\
parameters: {points: 41}
setup:
  vna: {start: 100 MHz, stop: 4 GHz, points: 51, power: -15 dBm, if_bandwidth: 10 kHz}
  bias: {mode: current, compliance: 3 V, nplc: 0.1, output: on}
steps:
  - port_pairs:
      vna: vna
      ports: 3
      do:
        - sweep:
            over: bias.current
            from: 2 mA
            to: 6 mA
            points: $points
            settle: 20 ms
            do:
              - measure: {read: [vna.s, bias.voltage], as: pairs}
process:
  laser: {op: combine, input: pairs}
"""


class Soaked(NamedTuple):
    kills: int
    kills_with_source_on: int
    slowest_switch_off: float
    runs: int
    runs_equal: int
    points_lost_or_doubled: int
    database_faults: int
    peak_current: float


def _labctl(folder: Path, *arguments: str) -> subprocess.Popen[bytes]:
    environment = os.environ | {"LABCTL_STATE": str(folder), "LABCTL_DB": str(folder / "soak.db"), "LABCTL_NOTIFY": ""}
    quiet = subprocess.DEVNULL
    command = [sys.executable, "-m", "labctl", *arguments]
    return subprocess.Popen(command, cwd=folder, env=environment, stdin=quiet, stdout=quiet, stderr=quiet)


@contextmanager
def _served(folder: Path) -> Iterator[RemoteBench]:
    with _labctl(folder, "sim", "serve", "bench.yaml", "--write-bench", "served.yaml") as server:
        try:
            while not (folder / "served.yaml").exists() and server.poll() is None:
                time.sleep(0.05)
            served = Bench(folder / "served.yaml").file.simulated
            assert served
            with closing(RemoteBench(served.control_port)) as simulators:
                yield simulators
        finally:
            server.terminate()


def _unfinished(database: Database) -> RunRecord | None:
    try:
        record = database.run("last")
    except InputError:
        return None
    return None if record.status == "done" else record


def _seconds_until_off(simulators: RemoteBench) -> float:
    began = time.monotonic()
    while simulators.report()["outputs"]["bias"] and time.monotonic() - began < 60:
        time.sleep(0.01)
    return time.monotonic() - began


def soak(folder: Path, kills: int, seed: int = 1, points: int = 41) -> Soaked:
    """Half of the kills are timed from the start of the process, and half from when its source comes on."""
    (folder / "bench.yaml").write_text(BENCH, encoding="utf-8")
    (folder / "sequence.yaml").write_text(SEQUENCE, encoding="utf-8")
    chance, delays, live = random.Random(seed), [], 0
    with _served(folder) as simulators, Database(folder / "soak.db", create=True) as database:
        plan = Plan(folder / "sequence.yaml", Bench(folder / "bench.yaml"), {"points": str(points)})
        undisturbed = start(plan, database, simulate=True).run
        fresh = ("run", "sequence.yaml", "--bench", "served.yaml", "--set", f"points={points}")
        while len(delays) < kills:
            with _labctl(folder, *(("resume", "last") if _unfinished(database) else fresh)) as process:
                from_start = len(delays) % 2
                while not from_start and process.poll() is None and not simulators.report()["outputs"]["bias"]:
                    time.sleep(0.005)
                try:
                    if process.wait(chance.uniform(0, 2.0 if from_start else points / 50)):
                        raise RuntimeError(f"labctl failed by itself: {database.run('last').message}")
                except subprocess.TimeoutExpired:
                    process.kill()
                    live += simulators.report()["outputs"]["bias"]
                    delays.append(_seconds_until_off(simulators))
        if _unfinished(database):
            _labctl(folder, "resume", "last").wait()

        def same(run: int, name: str) -> bool:
            one, other = (database.load(database.find_dataset(number, name).id) for number in (run, undisturbed))
            return one.equals(other)

        runs = [run for run in database.runs() if run.id != undisturbed]
        return Soaked(
            kills=len(delays),
            kills_with_source_on=live,
            slowest_switch_off=max(delays),
            runs=len(runs),
            runs_equal=sum(run.status == "done" and same(run.id, "pairs") and same(run.id, "laser") for run in runs),
            points_lost_or_doubled=sum(abs(run.points - plan.forecast.points) for run in runs),
            database_faults=len(database.verify()),
            peak_current=simulators.report()["peak_current"],
        )


def main(kills: str = "200") -> bool:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        found = soak(Path(folder), int(kills))
    for name, value in found._asdict().items():
        print(f"{name.replace('_', ' ')}: {value:g}")
    sound = found.runs_equal == found.runs and not found.points_lost_or_doubled and not found.database_faults
    return sound and found.slowest_switch_off < 5 + RAMP


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
