"""The numbers that describe a pulse."""

from __future__ import annotations

import numpy as np

from labctl.analysis.heuristics import Check
from labctl.analysis.sampling import pulses
from labctl.common.errors import InputError
from labctl.common.lazy import xr
from labctl.datasets import unit_of, with_unit
from labctl.operations.base import OPERATIONS, Context, Input, Operation
from labctl.operations.sampling.scans import Scan, along


@OPERATIONS.register("pulse_figures")
class PulseFigures(Operation):
    """A pulse's `peak`, `peak_time`, `width` at half height, `rise_time` and `fall_time` (10 % to 90 %) and 3 dB
    `bandwidth`. Levels count from zero, so remove the baseline first."""

    monte_carlo = "mapped"

    input: Input
    """The waveform; its largest excursion, of either sign, is the pulse."""

    def compute(self, context: Context) -> xr.Dataset:
        scan = Scan.of(context.get(self.input))
        result = figures_of(scan)
        if gaps := int(scan.data[scan.main].isnull().sum()):
            context.warn(f"{scan.main} lacks {gaps} of its points; the figures take straight lines across the gaps")
        unknown = [str(name) for name, figure in result.data_vars.items() if figure.isnull().any()]
        if unknown:
            context.warn(f"the scan does not show the pulse's {', '.join(unknown)}: it is too short, coarse or offset")
        if (result["width"] < 1 / scan.highest_frequency).any():
            context.suspect(
                Check.ALIASING, "the pulse is under two steps wide, so its figures are those of the sampling"
            )
        return result


def figures_of(scan: Scan) -> xr.Dataset:
    values, time = scan.data[scan.main], scan.time
    if values.dtype.kind == "c":
        raise InputError(f"{scan.main} is complex; a pulse is a real waveform")
    table = along(
        lambda v: np.apply_along_axis(lambda row: pulses.figures(time, row), -1, v),
        values,
        axis=scan.axis,
        new="figure",
    )
    units = {"peak": unit_of(values), "bandwidth": "Hz"}
    names = enumerate(pulses.Figures._fields)
    return xr.Dataset({name: with_unit(table.isel(figure=at), units.get(name, "s")) for at, name in names})
