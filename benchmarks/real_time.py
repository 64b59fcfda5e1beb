"""The three shipped measurements in real time, against the time that their instruments need.

That time is worked out here from the sequences' settings and the simulated instruments' physics, not by labctl.
"""

import json
import math
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import LABCTL, SHIPPED, Row, command, served, timed
from labctl.db import Database

_RAMP = 5e-3  # A/s
_READING = 3 / 50 + 2e-3  # a Keithley 2400 integrates signal, reference and zero for a mains cycle each
_SETTLED = 13.06 * 10e-3  # four poles of 10 ms, to 0.1 %


def _sweep(points: int) -> float:
    """Two ports at 1 kHz."""
    return 2 * points * (1e-3 + 20e-6)


def _move(millimetres: float) -> float:
    """At 80 mm/s², up to 20 mm/s."""
    return 2 * math.sqrt(millimetres / 80) if millimetres < 5 else millimetres / 20 + 20 / 80


# For each sequence: its bench, its parameters, and the seconds needed. The source ramps down for each change of cables.
MEASUREMENTS = {
    "three-port": ("bench-vcsel", [], 3 * (2 * 4e-3 / _RAMP + _sweep(401))),
    "bias-sweep": ("bench-vcsel", [], 3 * (2 * 6e-3 / _RAMP + 5 * (0.25 + _sweep(201) + _READING))),
    "delay-scan": ("bench-eo", ["--set", "repeats=1"], _move(25) + 160 * _move(0.299792458 / 2) + 161 * _SETTLED),
}


def rows(folder: Path) -> Iterator[Row]:
    path = folder / "labctl.db"
    for name, (bench, parameters, needed) in MEASUREMENTS.items():
        words = (SHIPPED / f"{name}.yaml", "--bench", folder / "served.yaml", "--db", path, *parameters)
        with served(SHIPPED / f"{bench}.yaml", folder, "max"):
            estimate = json.loads(command(*LABCTL, "check", *words, "--json"))["seconds"]
            command(*LABCTL, "run", *words)  # compiles every module on its way, and makes the database
        with served(SHIPPED / f"{bench}.yaml", folder, "1"):
            whole = timed(command, *LABCTL, "run", *words)
        with Database(path) as database:
            at = {event.kind: event.time for event in database.events("last")}
        held = at["safe"] - at["started"]
        on_bench = f"{held:.2f} s from start to safe: {held / needed:.3f}×"
        figures = f"the command {whole:.2f} s: {whole / needed:.3f}×; {on_bench}"
        target = "≤ 1.03× what the instruments need"
        yield Row(f"`{name}.yaml` in real time", target, figures, f"they need {needed:.2f} s", whole <= 1.03 * needed)
        off = estimate / whole - 1
        figures = f"{estimate:.2f} s: {off:+.1%} of the command, {estimate / held - 1:+.1%} of start to safe"
        yield Row("Its estimate by `check`", "within 5 %", figures.replace("%", " %"), "", abs(off) <= 0.05)
