"""How often the 95 % interval of CMRR holds the truth: python -m benchmarks.cmrr_coverage [RUNS]

Each run is the shipped calibrated-cmrr.yaml on its simulated bench, with a seed of its own.
"""

import re
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import xarray as xr

from labctl.db import Database
from labctl.engine.runs import start
from labctl.language.bench import Bench
from labctl.language.plan import Plan

SHIPPED = Path(__file__).parents[1] / "sequences"
PARAMETERS = {"currents": "[4 mA]", "start": "100 MHz", "points": "40"}


def rejection(folder: Path, seed: int, noise: str = "on", **parameters: str) -> xr.Dataset:
    text = (SHIPPED / "bench-vcsel-fixtures.yaml").read_text(encoding="utf-8")
    bench = folder / "bench.yaml"
    bench.write_text(re.sub(r"seed: \d+", f"seed: {seed}", text).replace("noise: on", f"noise: {noise}"), "utf-8")
    plan = Plan(SHIPPED / "calibrated-cmrr.yaml", Bench(bench), PARAMETERS | parameters)
    with Database(folder / "labctl.db", create=True) as database:
        outcome = start(plan, database, simulate=True)
        if outcome.status != "done":
            raise RuntimeError(outcome.message)
        return database.load(database.find_dataset(outcome.run, "rejection").id).squeeze()


def held(folder: Path, seeds: Iterable[int]) -> xr.DataArray:
    """For each seed and frequency, whether the interval holds the CMRR that a run without noise gives."""
    truth = rejection(folder, 0, "off", repeats="1")["cmrr"]
    results = (rejection(folder, seed) for seed in seeds)
    return xr.concat([(found["cmrr_low"] <= truth) & (truth <= found["cmrr_high"]) for found in results], "seed")


def main(runs: int = 200) -> None:
    with tempfile.TemporaryDirectory() as folder:
        share = 100 * held(Path(folder), range(1, runs + 1)).mean("seed").values
    print(f"over {runs} runs the 95 % interval held the truth {share.mean():.1f} % of the time")
    print("from the lowest quarter of the band to the highest:", np.round(share.reshape(4, -1).mean(1), 1))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
