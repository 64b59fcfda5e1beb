"""The probe's solutions against the published values, and the shipped table against direct solutions off its grid:
python -m benchmarks.probe_solver [FOLDER]

It needs openEMS. FOLDER keeps the finished runs; only the geometry that is timed is always solved afresh.
The published values are from the PhD theses of Wu and of Zhang (McMaster 1996 and 1998).
"""

import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from labctl.field_solver.geometry import CRYSTALS, Geometry
from labctl.field_solver.openems import OpenEms, usable_cores
from labctl.field_solver.solving import solve
from labctl.field_solver.terms import Terms
from labctl.operations.base import Context
from labctl.operations.sampling.probe_model import ProbeModel

PUBLISHED = [("LiTaO3", height) for height in (0.0, 1.8e-6, 2e-6, 5e-6, 7e-6)] + [("GaAs", 0.0)]
OFF_GRID = [  # strip, gap and height
    (12e-6, 6.2e-6, 8.5e-6),
    (18e-6, 12.5e-6, 0.07e-6),
    (17.5e-6, 8.5e-6, 2.7e-6),
    (11e-6, 13.5e-6, 0.7e-6),
    (13e-6, 12e-6, 6e-6),
]


class Value(NamedTuple):
    what: str
    found: float
    low: float
    high: float

    @property
    def holds(self) -> bool:
        return self.low <= self.found <= self.high


def _near(what: str, found: float, published: float, allowance: float) -> Value:
    return Value(what, float(found), published - allowance, published + allowance)


def _db(ratio: xr.DataArray) -> xr.DataArray:
    return 20 * np.log10(abs(ratio))


def _pulse_delay(s21: xr.DataArray) -> float:
    """Of the peak of a Gaussian 2 ps wide, in ps."""
    terahertz, delays = s21.frequency.values / 1e12, np.arange(0, 4, 0.001)
    spectrum = s21.values * np.exp(-((np.pi * 2 * terahertz) ** 2) / (4 * np.log(2)))
    pulse = np.trapezoid(spectrum * np.exp(2j * np.pi * np.outer(delays, terahertz)), terahertz).real
    return float(delays[pulse.argmax()])


def published_values(probe: Callable[[str, float], xr.Dataset]) -> Iterator[Value]:
    """`probe` gives s11, s21 and h against frequency, for a crystal and a height over the standard line."""

    def at(gigahertz: float, height: float, crystal: str = "LiTaO3") -> xr.Dataset:
        return probe(crystal, height).interp(frequency=gigahertz * 1e9)

    weakest = _db(probe("LiTaO3", 0).s11.sel(frequency=slice(30e9, 100e9))).min()
    yield Value("LiTaO3 in contact, least S11 from 30 to 100 GHz [dB]", float(weakest), -10, 0)
    for gigahertz, lower in ((50, 8), (100, 5.5)):
        found = _db(at(gigahertz, 0).s11 / at(gigahertz, 0, "GaAs").s11)
        yield _near(f"GaAs below that at {gigahertz} GHz [dB]", found, lower, 1)
    for height, s11, allowance in ((1.8e-6, -20, 2.5), (2e-6, -22.9, 1), (5e-6, -30.8, 1), (7e-6, -34.7, 1)):
        yield _near(f"S11 at 55.6 GHz and {height * 1e6:g} µm [dB]", _db(at(55.6, height).s11), s11, allowance)

    yield Value("LiTaO3 in contact, loss at 55 GHz [dB]", float(-_db(at(55, 0).s21)), 1, np.inf)
    yield _near("GaAs in contact, loss at 55 GHz [dB]", -_db(at(55, 0, "GaAs").s21), 0.2, 0.1)
    for crystal, lag, allowance, delay in (("LiTaO3", 30, 8, 1.8), ("GaAs", 13, 2, 0.6)):
        found = -np.angle(at(55, 0, crystal).s21.item(), deg=True)
        yield _near(f"{crystal} in contact, lag at 55 GHz [°]", found, lag, allowance)
        yield _near(f"{crystal} in contact, delay of a pulse [ps]", _pulse_delay(probe(crystal, 0).s21), delay, 0.15)

    h = probe("LiTaO3", 5e-6).h
    rise = _db(h / h[0])
    beyond = int(np.argmax(abs(rise.values) > 3))
    around = rise[beyond - 1 : beyond + 1]
    yield _near("H at 5 µm leaves ±3 dB [GHz]", np.interp(3, abs(around), around.frequency / 1e9), 315, 31.5)
    for gigahertz, published, allowance in ((200, 1, 0.5), (400, 5, 1), (600, 10, 2.5)):
        found = rise.interp(frequency=gigahertz * 1e9)
        yield _near(f"H at 5 µm and {gigahertz} GHz [dB]", found, published, allowance)
    yield _near("H at 7 µm against 2 µm, 55.6 GHz [dB]", _db(at(55.6, 7e-6).h / at(55.6, 2e-6).h), -8.9, 1.5)


def _solved(geometries: list[Geometry], kept: Path) -> list[xr.Dataset]:
    return [
        xr.Dataset(
            {name: ("frequency", values) for name, values in solution.terms._asdict().items()},
            {"frequency": solution.frequency},
        )
        for solution in solve(geometries, OpenEms(kept), jobs=usable_cores())
    ]


def _off_grid_errors(kept: Path) -> Iterator[Value]:
    geometries = [Geometry(*place) for place in OFF_GRID]
    for geometry, direct in zip(geometries, _solved(geometries, kept), strict=True):
        place = {axis: f"{getattr(geometry, axis) * 1e6:g} um" for axis in ("strip", "gap", "height")}
        ratio = (ProbeModel.model_validate(place).apply(Context()) / direct).sel(frequency=slice(1e9, 100e9))
        for term in Terms._fields:
            what = f"shipped table at {', '.join(place.values())}: worst {term} to 100 GHz [dB]"
            yield Value(what, float(abs(_db(ratio[term])).max()), 0, 0.5)


def _time_of_one(scratch: Path) -> Iterator[Value]:
    def processor_time() -> float:
        return sum(os.times()[:4])

    began, used = time.monotonic(), processor_time()
    solve([Geometry()], OpenEms(scratch), jobs=usable_cores())
    yield Value("one geometry, by the clock [s]", time.monotonic() - began, 0, np.inf)
    yield Value("one geometry, processor time [s]", processor_time() - used, 0, 60)


def _values(kept: Path, scratch: Path) -> Iterator[Value]:
    geometries = [Geometry(height=height, crystal=CRYSTALS[crystal]) for crystal, height in PUBLISHED]
    solved = dict(zip(PUBLISHED, _solved(geometries, kept), strict=True))
    yield from published_values(lambda crystal, height: solved[crystal, height])
    yield from _off_grid_errors(kept)
    yield from _time_of_one(scratch)


def main(kept: str | None = None) -> int:
    missed = 0
    with tempfile.TemporaryDirectory() as scratch:
        for value in _values(Path(kept or scratch), Path(scratch) / "timed"):
            verdict = "within" if value.holds else "MISSES"
            print(f"{value.what}: {value.found:.3g}, {verdict} {value.low:.4g} to {value.high:.4g}", flush=True)
            missed += not value.holds
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
