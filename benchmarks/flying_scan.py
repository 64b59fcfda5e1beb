"""A triggered flying scan against a stepped one, through the engine on the simulator's clock.

python -m benchmarks.flying_scan [--points 1000] [--seeds 5]
"""

import argparse
import math
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from labctl.common.clock import VirtualClock
from labctl.db import Database
from labctl.engine import runs
from labctl.engine.session import Conditions
from labctl.language.bench import Bench
from labctl.language.plan import Plan
from labctl.sim_instruments.scenes.photoreceiver import Photoreceiver

PITCH = 0.2e-3  # metres, which the simulated stage moves in 100 ms
STEP = 2 * PITCH / 299_792_458
DENSITY = 2e-6  # V/√Hz
DWELL = 1 / (2 * 5 / (64 * 3e-3))  # the mean over this time is as quiet as one reading at 3 ms and 24 dB/oct

BENCH = """
instruments:
  delay: {{driver: newport-esp301, address: ASRL1::INSTR, zero: 5 mm, limits: {{position: [0 mm, 300 mm]}}}}
  lockin: {{driver: srs-sr830, address: GPIB0::8::INSTR{cable}}}
simulation: {{scene: photoreceiver, seed: {seed}, shot_noise: {density} V}}
"""
SEQUENCE = """
setup:
  lockin: {{reference: external, sensitivity: 10 mV, time_constant: {time_constant}, slope: 24 dB/oct}}
steps:
  - delay_scan: {{stage: delay, lockin: lockin, from: 0 s, to: {to} s, points: {points}, as: scan{keys}}}
"""
FLYING = f", mode: flying, speed: {PITCH / DWELL:.4g} m/s"
KINDS = {
    "stepped": ("3 ms", "", ""),
    "triggered": ("1 ms", FLYING, ", trigger: delay"),
    "no cable": ("1 ms", FLYING, ""),
}


@dataclass(frozen=True)
class Figures:
    seconds: float
    """The whole run: the way to the start, run-up and run-out included."""
    forecast: float
    error: float
    """The rms of X and Y from the scene's true waveform."""
    over_limit: float
    """That error over e / sqrt(2 T), with the whole run's time shared among the points."""
    peak_shift: float
    """In steps."""
    correlation: float
    """Of the noise of neighbouring points, which any smoothing beyond a point's width raises."""


def _peak(values: NDArray[np.float64]) -> float:
    top = int(values.argmax())
    before, at, after = values[top - 1 : top + 2]
    return float(top + (after - before) / (2 * at - before - after) / 2)


def measure(kind: str, points: int, seed: int, folder: Path) -> Figures:
    time_constant, keys, cable = KINDS[kind]
    sequence = SEQUENCE.format(time_constant=time_constant, to=(points - 1) * STEP, points=points, keys=keys)
    (folder / "bench.yaml").write_text(BENCH.format(cable=cable, seed=seed, density=DENSITY), encoding="utf-8")
    (folder / "scan.yaml").write_text(sequence, encoding="utf-8")
    plan, clock = Plan(folder / "scan.yaml", Bench(folder / "bench.yaml"), {}), VirtualClock(0.0)
    with Database(folder / "labctl.db", create=True) as database:
        runs.start(plan, database, simulate=True, conditions=Conditions(clock=clock))
        scan = database.load(database.find_dataset("last", "scan").id)
    truth = Photoreceiver(Photoreceiver.Options(), clock).waveform(scan.delay.values)
    x, y, seconds = scan.x.values, scan.y.values, clock.now()
    error = math.sqrt(np.mean((x - truth) ** 2 + y**2) / 2)
    limit = DENSITY / math.sqrt(2 * seconds / points)
    correlation = float(np.corrcoef(y[1:], y[:-1])[0, 1])
    return Figures(seconds, plan.forecast.seconds, error, error / limit, _peak(x) - _peak(truth), correlation)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    print("scan        time (s)  check (s)  error (µV)  x noise limit  worst peak (steps)  correlation  faster")
    stepped = 0.0
    for kind in KINDS:
        with tempfile.TemporaryDirectory() as folder:
            found = [measure(kind, arguments.points, seed, Path(folder)) for seed in range(arguments.seeds)]
        seconds, forecast, error, over, _, correlation = np.mean([list(vars(f).values()) for f in found], axis=0)
        stepped, worst = stepped or seconds, max(abs(figures.peak_shift) for figures in found)
        print(
            f"{kind:10}{seconds:10.1f}{forecast:11.1f}{error * 1e6:12.2f}{over:15.2f}{worst:20.3f}"
            f"{correlation:13.2f}{stepped / seconds:8.2f}"
        )


if __name__ == "__main__":
    main()
