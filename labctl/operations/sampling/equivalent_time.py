"""The true time axis of a waveform that a slow beat with the laser has stretched."""

from __future__ import annotations

from typing import Annotated, Self

from pydantic import Field, model_validator

from labctl.common.errors import InputError
from labctl.common.lazy import xr
from labctl.common.schema import Frequency
from labctl.operations.base import OPERATIONS, Context, Input, Operation
from labctl.operations.sampling._scans import (
    Scan,
)


@OPERATIONS.register("equivalent_time")
class EquivalentTime(Operation):
    """Turn the displayed time of a synchronously sampled record into the axis `delay` = time · offset / drive."""

    carries_flags = False
    monte_carlo = "mapped"

    input: Input
    """The slow record."""
    drive: Annotated[Frequency, Field(gt=0)]
    """The frequency that drives the device."""
    offset: Frequency
    """The drive less the laser's nearest harmonic. A negative one plays the waveform backwards."""

    @model_validator(mode="after")
    def _slow_beat(self) -> Self:
        if not 0 < abs(self.offset) < self.drive:
            raise InputError("offset must not be zero, and must be smaller than drive")
        return self

    def compute(self, context: Context) -> xr.Dataset:
        scan = Scan.of(context.get(self.input))
        delay = ("delay", scan.time * self.offset / self.drive, {"units": "s"})
        renamed = scan.data if scan.axis == "delay" else scan.data.rename({scan.axis: "delay"})
        return renamed.assign_coords(delay=delay).sortby("delay")
