"""A long run in which 1 % of all exchanges go wrong: python -m benchmarks.faulty_links [POINTS]"""

import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from labctl.db import Database
from labctl.engine.runs import start
from labctl.language.bench import Bench
from labctl.language.plan import Plan

BENCH = """\
instruments:
  vna: {driver: rs-zvb, address: GPIB0::20::INSTR, timeout: 50 ms}
  bias:
    driver: keithley-2400
    address: GPIB0::24::INSTR
    timeout: 50 ms
    limits: {current: [0 mA, 7 mA], compliance: [0 V, 3 V]}
simulation:
  scene: vcsel
  noise: off
  seed: 1
"""
FAULTS = """\
  faults:
    - {kind: late_reply, rate: 0.3 %}
    - {kind: dropped_link, rate: 0.3 %}
    - {kind: garbage, rate: 0.35 %}
    - {kind: power_cycle, rate: 0.05 %}
    - {kind: truncated_block, rate: 1 %}  # of the exchanges that have a block
"""
SEQUENCE = """\
parameters: {points: }
setup:
  vna: {start: 100 MHz, stop: 4 GHz, points: 5, power: -15 dBm, if_bandwidth: 10 kHz}
  bias: {mode: current, compliance: 3 V, output: on}
steps:
  - sweep:
      over: bias.current
      from: 1 mA
      to: 7 mA
      points: $points
      do:
        - measure: {read: [bias.voltage, vna.s], as: data}
"""


class Survived(NamedTuple):
    status: str
    points: int
    retries: int
    wrong_values: int


def survive(folder: Path, points: int) -> Survived:
    """Every stored value is compared with that of a run without faults."""
    (folder / "sequence.yaml").write_text(SEQUENCE, encoding="utf-8")
    with Database(folder / "faults.db", create=True) as database:
        data = []
        for bench in (BENCH, BENCH + FAULTS):
            (folder / "bench.yaml").write_text(bench, encoding="utf-8")
            plan = Plan(folder / "sequence.yaml", Bench(folder / "bench.yaml"), {"points": str(points)})
            outcome = start(plan, database, simulate=True)
            data.append(database.load(database.find_dataset(outcome.run, "data").id))
        return Survived(
            status=" ".join([outcome.status, outcome.message]).strip(),
            points=database.run(outcome.run).points,
            retries=sum(event.kind == "retry" for event in database.events(outcome.run)),
            wrong_values=sum(int((data[0][name] != data[1][name]).sum()) for name in data[0].data_vars),
        )


def main(points: str = "10000") -> bool:
    with tempfile.TemporaryDirectory() as folder:
        found = survive(Path(folder), int(points))
    for name, value in found._asdict().items():
        print(f"{name.replace('_', ' ')}: {value}")
    return found.status == "done" and not found.wrong_values


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
