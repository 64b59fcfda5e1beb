"""Guards, as a bench or a sequence declares them."""

from dataclasses import dataclass
from typing import Literal

from labctl.common import units
from labctl.common.errors import InputError
from labctl.common.schema import Duration, Switch
from labctl.drivers import Instrument
from labctl.steps import Scope
from labctl.steps.condition import Condition, Test
from labctl.steps.points import SetPoint


class Guard(Condition):
    """Watches a reading at each point and during waits. A point taken while it trips is taken again."""

    action: Literal["pause", "abort"] = "abort"
    """`pause` waits for the reading to come back."""
    hysteresis: SetPoint = None
    """How far inside its limit the reading must come before the run goes on."""
    timeout: Duration = 600.0
    """The longest pause; after it the run fails."""
    every: Duration = 0.0
    """The least time between two readings that the guard takes by itself."""
    make_safe: Switch = False
    """Make the sources safe for the pause. Leave off when the reading needs them."""


@dataclass(frozen=True)
class Watch:
    """A guard, checked against the bench."""

    guard: Guard
    test: Test
    hysteresis: float


def _require_readable_when_safe(instrument: Instrument, reading: str) -> None:
    try:
        if "output" in instrument.safe_state:
            instrument.check_readable(instrument.safe_state, [reading])
    except InputError:
        raise InputError(f"make_safe switches {instrument.name} off, so its {reading} could never come back") from None


def compile_guards(guards: list[Guard], scope: Scope) -> list[Watch]:
    watches = []
    for number, guard in enumerate(guards):
        with scope.at("guards", number):
            inner = scope.under("guards", number)
            test = guard.test(inner)
            with inner.at("hysteresis"):
                hysteresis = 0.0 if guard.hysteresis is None else units.parse(guard.hysteresis, test.unit)
                if not 0 <= 2 * hysteresis < test.above - test.below:
                    raise InputError("the hysteresis must be positive, and leave room between the limits")
            if guard.make_safe:
                with inner.at("make_safe"):
                    _require_readable_when_safe(scope.instrument(test.instrument), test.reading)
            watches.append(Watch(guard, test, hysteresis))
    return watches
