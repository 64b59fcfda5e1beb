"""How far up in frequency a response holds."""

from __future__ import annotations

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from labctl.analysis.levels import first_crossing
from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.common.lazy import xr
from labctl.common.schema import Decibels, Frequency
from labctl.common.units import show
from labctl.datasets import add_flags, flags_of, merge_flags
from labctl.operations.base import OPERATIONS, Context, Input, Operation
from labctl.operations.grids import onto
from labctl.operations.traces import Parameter, level_of


@OPERATIONS.register("bandwidth")
class Bandwidth(Operation):
    """`bandwidth`: the frequency at which a level first falls by `drop`, or below `above`.
    A lower bound if that lies beyond the sweep, or if the level there is one."""

    monte_carlo = "mapped"
    carries_flags = False

    input: Input
    """A network, a CMRR, or any variable against frequency."""
    parameter: Parameter | None = None
    """Which S-parameter of a network, such as Ssd31."""
    drop: Annotated[Decibels, Field(gt=0)] = 3.0
    """Below the level at the reference frequency."""
    above: Decibels | None = None
    """A fixed level in place of the drop, as in "CMRR above 30 dB up to"."""
    reference: Frequency | None = None
    """Where the search starts; by default the lowest frequency."""

    @model_validator(mode="after")
    def _has_one_limit(self) -> Self:
        if self.above is not None and "drop" in self.model_fields_set:
            raise InputError("give drop or above, not both")
        return self

    def compute(self, context: Context) -> xr.Dataset:
        dataset = context.get(self.input)
        level = level_of(dataset, self.parameter)
        if "frequency" not in level.dims:
            raise InputError(f"{self.input} has no frequency axis")
        swept = np.unique(level["frequency"])
        start = float(swept[0]) if self.reference is None else self.reference
        frequency = np.append(start, swept[swept > start * (1 + 1e-9)])
        level = onto(level, frequency, context, str(self.input)).transpose(..., "frequency")
        first = level.isel(frequency=0, drop=True)
        margin = level - (first - self.drop if self.above is None else self.above)
        edge, last = first_crossing(frequency, margin.values)
        result = xr.Dataset({"bandwidth": (first.dims, edge, {"units": "Hz"}), "reference_level": first}, first.coords)
        if context.drawing:
            return result
        if self.above is not None and (margin[..., 0] < 0).any():
            context.warn(f"{self.input} is below {show(self.above, 'dB')} already at {show(start, 'Hz')}")
        if self.above is None and self.reference is None and (margin > 2 * self.drop).any():
            context.warn(
                f"{self.input} rises over {show(self.drop, 'dB')} above its level at {show(start, 'Hz')}; "
                "if that is outside its pass band, give a reference"
            )
        flags = onto(flags_of(dataset), frequency, context, str(self.input))
        flags = merge_flags(flags, set(flags.dims) - set(level.dims)).broadcast_like(level).transpose(*level.dims)
        index, bound = np.arange(frequency.size), np.uint16(Flag.LOWER_BOUND)
        # A lower bound that meets the limit says nothing against the result.
        used = np.where(index < last[..., None], flags & ~bound, np.where(index == last[..., None], flags, 0))
        bits = np.bitwise_or.reduce(used, -1) | (margin.values >= 0).all(-1) * bound
        return add_flags(result, first.copy(data=bits))
