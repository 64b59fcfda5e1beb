"""Reading and changing settings by hand, outside a run."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

from labctl.common import units
from labctl.common.errors import InputError, LabctlError, suggest
from labctl.common.flags import describe_flags
from labctl.drivers import Instrument, State
from labctl.engine.control import Control, Stopped, WatchedClock
from labctl.engine.safety.holds import Holder, Process, holding, holds_on, live_warnings, mark_safe
from labctl.engine.safety.shutdown import Unsafe, make_safe, may_be_live
from labctl.engine.station import Station
from labctl.language.bench import Bench


@dataclass
class Values:
    """What was read back."""

    settings: dict[str, Any] = field(default_factory=dict)
    readings: dict[str, float] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    live: list[str] = field(default_factory=list)
    """The instruments that `set` leaves with an output on."""
    stopped: str = ""

    def get(self, instrument: Instrument, name: str) -> Any:
        value = self.settings[f"{instrument.name}.{name}"] = instrument.get(name)
        self.lines.append(f"{instrument.name}.{name} = {instrument.settings[name].show(value)}")
        return value

    def read(self, instrument: Instrument, name: str) -> None:
        sample, full = instrument.read([name]), f"{instrument.name}.{name}"
        self.readings[full] = float(sample.values[name].value)
        self.lines.append(f"{full} reads {units.show(self.readings[full], sample.values[name].unit)}")
        if sample.flags:
            self.warnings.append(f"{full} is flagged: {describe_flags(sample.flags)}")


def taken(station: Station, names: Sequence[str]) -> AbstractContextManager[None]:
    return holding(holds_on(station.shared_addresses(names).values()))


def abandoned(station: Station, names: Sequence[str]) -> list[str]:
    return live_warnings(station.shared_addresses(names))


def live_outputs(instrument: Instrument, found: State) -> str:
    """The settings that are not safe, in words. A level behind an output that is off does no harm."""
    safe = instrument.safe_state
    unsafe = [name for name in safe if name in found and found[name] != safe[name]]
    switches = [name for name in safe if isinstance(safe[name], bool)]
    if switches and not any(name in switches or isinstance(safe[name], str) for name in unsafe):
        return ""
    return ", ".join(f"{name} is {instrument.settings[name].show(found[name])}" for name in unsafe)


def _split(bench: Bench, target: str) -> tuple[Instrument, str]:
    name, _, part = target.partition(".")
    if name not in bench.instruments:
        raise InputError(f"the bench has no instrument '{name}'{suggest(name, bench.instruments)}")
    return bench.instruments[name], part


def get(station: Station, targets: Sequence[str]) -> Values:
    """Each target is an instrument, for all its settings, or one setting or reading."""
    assert station.bench
    parts = [_split(station.bench, target) for target in targets]
    for known, part in parts:
        if part and part not in (names := [*known.settings, *known.readings]):
            raise InputError(f"{known.name} has no setting or reading '{part}'{suggest(part, names)}")
        if part not in known.settings and part in known.readings and not known.readings[part].scalar:
            raise InputError(f"{known.name}.{part} is not one number; measure it in a sequence")
    names = list(dict.fromkeys(known.name for known, _ in parts))
    values = Values(warnings=abandoned(station, list(station.bench.instruments)))
    with taken(station, names):
        instruments = station.build(names)
        for instrument in instruments.values():
            instrument.connect()
        for known, part in parts:
            _get(instruments[known.name], part, values)
        for instrument in instruments.values():
            values.warnings += instrument.warnings
            instrument.close()
    return values


def _get(instrument: Instrument, part: str, values: Values) -> None:
    """A source's voltage is both a setting and a reading, and gets a line as each. A stage's position is one thing."""
    if part in instrument.settings:
        values.get(instrument, part)
    elif not part:
        for name in instrument.snapshot():
            values.get(instrument, name)
    if part in instrument.readings and not (part in instrument.settings and instrument.kind == "stage"):
        try:
            instrument.check_readable(instrument.snapshot(), [part])
        except InputError:
            if part not in instrument.settings:
                raise
        else:
            values.read(instrument, part)


def _parse(bench: Bench, assignments: Mapping[str, str]) -> dict[str, dict[str, Any]]:
    changes: dict[str, dict[str, Any]] = {}
    for target, text in assignments.items():
        known, part = _split(bench, target)
        if part not in known.settings:
            raise InputError(f"{known.name} has no setting '{part}'{suggest(part, known.settings)}")
        try:
            changes.setdefault(known.name, {})[part] = known.settings[part].parse(text)
        except InputError as error:
            raise InputError(f"{target}: {error.cause}") from None
    for name, settings in changes.items():
        known = bench.instruments[name]
        for part, value in settings.items():
            if value != known.safe_state.get(part):
                known.check(part, value)
        known.check_state(known.merge({}, settings))
    return changes


def set_by_hand(station: Station, assignments: Mapping[str, str]) -> Values:
    """Leaves outputs as asked, and marked as live. A failure or a signal on the way makes the instruments safe."""
    assert station.bench
    changes, control = _parse(station.bench, assignments), Control()
    values = Values(warnings=abandoned(station, list(station.bench.instruments)))
    with taken(station, list(changes)), control.catching_signals():
        instruments = station.build(list(changes), WatchedClock(station.clock, control))
        for instrument in instruments.values():
            instrument.connect()
        addresses = station.shared_addresses(list(changes))
        everyone = station.shared_addresses(list(station.bench.instruments))
        holds = holds_on(addresses.values())
        marked = {hold.address for hold in holds if hold.holder}
        for hold in holds:
            hold.mark_live(
                Holder(Process.this(), "'labctl set'", station.bench.path, bench_text=station.bench.whole_text)
            )
        values.live = list(changes)
        try:
            _change(station.bench, instruments, changes, control, values)
        except InputError:  # bad input that only the present state shows is no reason to switch anything off
            raise
        except BaseException as error:
            with control.shielded():
                failures = make_safe(instruments.values())
            values.live = list(failures)
            _report(error, failures, values, list(changes))
        finally:
            neighbours = [name for name in everyone if name not in changes and everyone[name] in marked]
            concerned = addresses | {name: everyone[name] for name in neighbours}
            mark_safe(concerned, [name for name in (*values.live, *neighbours) if name in concerned])
            for instrument in instruments.values():
                instrument.close()
    return values


def _change(
    bench: Bench, instruments: Mapping[str, Instrument], changes: Mapping[str, State], control: Control, values: Values
) -> None:
    refusal, done = "", []
    for name, instrument in instruments.items():
        control.tick()
        try:
            instrument.apply(changes[name])
            done.append(name)
        except InputError as error:
            refusal = str(error) + (f"; {', '.join(done)} had been set by then" if done else "")
            break
    live = []
    for name, instrument in instruments.items():
        found = {part: values.get(instrument, part) for part in {**changes[name], **instrument.safe_state}}
        values.warnings += instrument.warnings
        if outputs := live_outputs(bench.instruments[name], found):  # as a later `labctl safe` will see it
            live.append(name)
            values.lines.append(f"{name} is left live: {outputs}. 'labctl safe' makes it safe")
        elif any(changes[name].get(part, found[part]) != found[part] for part in instrument.safe_state):
            values.warnings.append(f"{name}: a level is not kept while the output is off; set the two in one command")
    control.tick()
    values.live = live
    if refusal:
        raise InputError(refusal)


def _report(error: BaseException, failures: Mapping[str, str], values: Values, names: list[str]) -> None:
    if failures:
        raise Unsafe(f"{error}; {may_be_live(failures.values())}")
    message = f"{error}; {', '.join(names)} made safe, and that was read back"
    if isinstance(error, LabctlError):
        raise LabctlError(message) from None
    if not isinstance(error, Stopped):
        raise error
    values.settings, values.lines, values.stopped = {}, [], message
