"""A test on a reading, as a sweep's `until` and a guard use it."""

import math
from dataclasses import dataclass
from typing import Literal

from labctl.common import units
from labctl.common.errors import InputError
from labctl.common.flags import Flag, describe_flags
from labctl.common.samples import Sample
from labctl.common.schema import Model
from labctl.steps.acquisition import Reads
from labctl.steps.points import SetPoint
from labctl.steps.scope import Scope


@dataclass(frozen=True)
class Test:
    instrument: str
    reading: str
    variable: str
    unit: str
    above: float
    below: float
    flag: Flag

    @property
    def reads(self) -> Reads:
        return {self.instrument: {self.reading: self.variable}}

    @property
    def has_thresholds(self) -> bool:
        return (self.above, self.below) != (math.inf, -math.inf)

    def doubt(self, sample: Sample) -> str:
        """Why the reading is no sound ground for a decision, or ''."""
        if sample.flags & self.flag or not self.has_thresholds:
            return ""
        if math.isnan(float(sample.values[self.variable].value)):
            return f"{self.instrument}.{self.reading} gives no valid number"
        return f"it is flagged {describe_flags(sample.flags)}" if sample.flags else ""

    def finding(self, sample: Sample, margin: float = 0.0) -> str:
        """Why the condition is met, or '' when it is not. `margin` moves both thresholds inwards."""
        name = f"{self.instrument}.{self.reading}"
        if sample.flags & self.flag:
            return f"{name} is flagged: {describe_flags(self.flag)}"
        if not self.has_thresholds:
            return ""
        if math.isnan(value := float(sample.values[self.variable].value)):
            return f"{name} gives no valid number"
        if value > self.above - margin:
            return f"{name} is {units.show(value, self.unit)}, above {units.show(self.above - margin, self.unit)}"
        if value < self.below + margin:
            return f"{name} is {units.show(value, self.unit)}, below {units.show(self.below + margin, self.unit)}"
        return ""


class Condition(Model):
    """Met when the reading is above or below a value, or carries a flag."""

    reading: str
    """Such as `bias.voltage`."""
    above: SetPoint = None
    """Met above this value."""
    below: SetPoint = None
    """Met below this value."""
    flag: Literal["compliance", "overload", "unlocked"] | None = None
    """Met when the instrument reports this."""

    def test(self, scope: Scope) -> Test:
        with scope.at("reading"):
            instrument, reading = scope.reading(self.reading)
            if not instrument.readings[reading].scalar:
                raise InputError(f"{self.reading} is not a single number")
        if self.above is None and self.below is None and self.flag is None:
            raise InputError("give above, below or flag")
        unit = instrument.readings[reading].unit
        with scope.at("above"):
            above = math.inf if self.above is None else units.parse(self.above, unit)
        with scope.at("below"):
            below = -math.inf if self.below is None else units.parse(self.below, unit)
            if below >= above:
                raise InputError("every value is either above the one or below the other")
        flag = Flag[self.flag.upper()] if self.flag else Flag.NONE
        return Test(instrument.name, reading, scope.variable(self.reading), unit, above, below, flag)
