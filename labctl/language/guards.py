"""Guards, as a bench or a sequence declares them."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from labctl.common import units
from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.common.schema import Duration, Switch
from labctl.drivers import Instrument
from labctl.steps import Scope
from labctl.steps.condition import Condition, Test
from labctl.steps.points import SetPoint


class Guard(Condition):
    """Watches a reading before an output comes on, during ramps and waits, and at each point. A point taken while it
    trips is taken again."""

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
    from_start: Switch | None = None
    """Whether it holds even before the outputs are at their levels. By default a limit that no signal would
    break, such as too little light, waits for them, and all else holds from the start."""


@dataclass(frozen=True)
class Watch:
    """A guard, checked against the bench."""

    guard: Guard
    test: Test
    hysteresis: float
    early: Test | None
    """What is judged before an output comes on, and during ramps."""


def _require_readable_when_safe(instrument: Instrument, reading: str) -> None:
    try:
        if "output" in instrument.safe_state:
            instrument.check_readable(instrument.safe_state, [reading])
    except InputError:
        raise InputError(f"make_safe switches {instrument.name} off, so its {reading} could never come back") from None


def _early(guard: Guard, test: Test, scope: Scope) -> Test | None:
    """A reading that the run's own outputs may have to bring about cannot be demanded before they are up."""
    assert scope.bench
    instrument = scope.bench[test.instrument]
    if guard.from_start is False:
        return None
    if guard.from_start or guard.make_safe or instrument.readings[test.reading].standing:
        return replace(test)
    gives_reference = any(each.kind in ("synthesizer", "generator") for each in scope.bench.values())
    nothing = -math.inf if test.unit in ("dB", "dBm") else 0.0
    early = replace(
        test,
        above=test.above if test.above >= nothing else math.inf,
        below=test.below if test.below <= nothing else -math.inf,
        flag=test.flag & ~Flag.UNLOCKED if gives_reference else test.flag,
    )
    return early if early.has_thresholds or early.flag else None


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
            watches.append(Watch(guard, test, hysteresis, _early(guard, test, scope)))
    return watches
