"""The state of the bench while standards are on an analyser in place of the device."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from labctl.drivers import Instrument
from labctl.steps import Request, Runner


@contextmanager
def device_off(run: Runner, analyser: str) -> Iterator[None]:
    """All other sources stay safe, until the device is next needed and is back on."""
    unplugged = run.unplugged | {analyser: _way_back(run, analyser)}
    run.stand_down()
    state, waits = run.state, run.settling.waits
    run.state = {name: kept if name == analyser else _idle(run.instruments[name], kept) for name, kept in state.items()}
    run.settling.waits, run.unplugged, run.in_force = {}, {}, False
    yield
    run.state, run.settling.waits, run.unplugged, run.in_force = state, waits, unplugged, False


def _way_back(run: Runner, analyser: str) -> Request:
    if known := run.unplugged.get(analyser) or run.connections.get(analyser):
        return Request(known.text, analyser, known.connection)
    return Request(f"Connect the device to {analyser}, in place of the standard.", analyser, {"analyser": analyser})


def _idle(instrument: Instrument, state: dict[str, Any]) -> dict[str, Any]:
    if instrument.kind == "switch":  # the standards are on its far side
        return state
    safe = instrument.safe_state
    return {key: safe.get(key, value) for key, value in state.items() if key == "output" or key not in safe}
