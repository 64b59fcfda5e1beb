"""The Keithley source meters as they are found, judged from their simulators."""

import pytest

from labctl.drivers import DRIVERS
from support.wire import wired

MODELS = pytest.mark.parametrize("model", ["keithley-2400", "keithley-2450"])
LIMITS = {"current": (0, 7e-3), "voltage": (0, 3)}
ON = {"mode": "current", "compliance": "3 V", "output": True}


@MODELS
def test_the_light_follows_the_level_before_the_source_is_read(model):
    with wired("vcsel", {"bias": {"driver": model}}) as bench:
        with DRIVERS[model](bench.addresses["bias"], limits=LIMITS, clock=bench.clock) as bias:
            bias.apply(ON)
            for level in (0, 3e-3, 7e-3):
                bias.set(current=level)
                assert bench.report()["current"] == pytest.approx(level)
                assert not bias.read(["voltage"]).flags
