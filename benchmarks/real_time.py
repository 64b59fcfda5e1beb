"""The three shipped measurements in real time, against the time that their instruments need.

That time is worked out here from the sequences' settings and the simulated instruments' physics, not by labctl.
"""

import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from numpy import allclose

from benchmarks.harness import LABCTL, SHIPPED, Row, command, served, timed
from labctl.db import Database

_RAMP = 5e-3  # A/s
_READING = 3 / 50 + 2e-3  # a Keithley 2400 integrates signal, reference and zero for a mains cycle each
_SETTLED = 13.06 * 10e-3  # four poles of 10 ms, to 0.1 %
_STEP = 0.299792458 / 2  # mm for a picosecond, there and back


def _sweep(points: int) -> float:
    """Two ports at 1 kHz."""
    return 2 * points * (1e-3 + 20e-6)


def _move(millimetres: float) -> float:
    """At 80 mm/s², up to 20 mm/s."""
    return 2 * math.sqrt(millimetres / 80) if millimetres < 5 else millimetres / 20 + 20 / 80


# For each sequence: its bench, and the seconds needed. The source ramps down for each change of cables.
MEASUREMENTS = {
    "three-port": ("bench-vcsel", 3 * (2 * 4e-3 / _RAMP + _sweep(401))),
    "bias-sweep": ("bench-vcsel", 3 * (2 * 6e-3 / _RAMP + 5 * (0.25 + _sweep(201) + _READING))),
    "delay-scan": ("bench-eo", _move(25) + 3 * (160 * _move(_STEP) + 161 * _SETTLED) + 2 * _move(160 * _STEP)),
}


def _measure(folder: Path, name: str) -> tuple[float, float, float]:
    """The seconds that `check` estimates, those from the run's start until the bench is safe, and the command's."""
    (bench, _), path = MEASUREMENTS[name], folder / "labctl.db"
    words = (SHIPPED / f"{name}.yaml", "--bench", folder / "served.yaml", "--db", path)
    with served(SHIPPED / f"{bench}.yaml", folder, "max"):
        command(*LABCTL, "run", *words)  # compiles every module on its way, and makes the database
    with served(SHIPPED / f"{bench}.yaml", folder, "1"):
        estimate = json.loads(command(*LABCTL, "check", *words, "--json"))["seconds"]
        whole = timed(command, *LABCTL, "run", *words)
    with Database(path) as database:
        at = {event.kind: event.time for event in database.events("last")}
    return estimate, at["safe"] - at["started"], whole


def _against(seconds: Sequence[float], others: Sequence[float]) -> tuple[str, list[float]]:
    ratios = [one / other for one, other in zip(seconds, others, strict=True)]
    return ", ".join(f"{one:.2f} s ({ratio:.3f}×)" for one, ratio in zip(seconds, ratios, strict=True)), ratios


def rows(folder: Path) -> Iterator[Row]:
    estimates, held, whole = zip(*(_measure(folder, name) for name in MEASUREMENTS), strict=True)
    needed = [seconds for _, seconds in MEASUREMENTS.values()]
    figures, ratios = _against(held, needed)
    what, target = "Three-port, bias sweep and delay scan in real time, start to safe", "≤ 1.03× the instruments' need"
    yield Row(what, target, figures, "they need " + ", ".join(f"{s:.2f} s" for s in needed), max(ratios) <= 1.03)
    figures, ratios = _against(whole, needed)
    yield Row("The whole of `labctl run`, with start-up and processing", target, figures, "", max(ratios) <= 1.03)
    figures, ratios = _against(estimates, held)
    yield Row("`check`'s estimates, against start to safe", "within 5 %", figures, "", allclose(ratios, 1, 0, 0.05))
