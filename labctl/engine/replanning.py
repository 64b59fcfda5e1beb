"""The plan with which a stored run goes on: its own sequence, within the limits of the bench file as it is now."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from labctl.common.errors import InputError
from labctl.common.units import capitals_as_mega
from labctl.db import RunRecord
from labctl.language import plugins
from labctl.language.bench import Bench
from labctl.language.files import Files
from labctl.language.plan import Plan
from labctl.language.written import spelling_kept

_MAY_DIFFER = ("address", "timeout", "baud_rate", "tolerance", "home", "model", "vouch_for")
_RECORDED = ("identity", "found", "left", "settings")


@contextmanager
def as_it_was_read(record: RunRecord, bench: Bench | None) -> Iterator[None]:
    """Release 0.1 took MV and its like for mega, spelt numbers afresh, and accepted any compliance for a supply. A
    stored sequence must go on meaning what it did."""
    if (early := record.version.startswith("0.1.")) and bench:
        bench.tolerate_loose_compliance()
    with capitals_as_mega(early), spelling_kept(not early):
        yield


def require_plugins(record: RunRecord) -> None:
    if remedy := plugins.lacking(record.details.get("plugins", {})):
        raise InputError(f"run {record.id}: {remedy}")


def changed_plugins(record: RunRecord) -> dict[str, str]:
    """A warning for each that is not as the run stored it, with its text as it is now."""
    changed = plugins.changed(record.details.get("plugins", {}), record.files)
    return {
        f"the source of your own {each.name} has changed since run {record.id} began": each.text for each in changed
    }


def plan_to_continue(record: RunRecord, bench: Bench | None) -> Plan:
    require_plugins(record)
    overrides, folder = record.details["overrides"], record.details["folder"]
    with as_it_was_read(record, bench):
        files, opening = Files(record.files), record.details.get("opening")
        plan = Plan(record.sequence_file, bench, overrides, files=files, folder=folder, opening=opening)
    plan.warnings += changed_plugins(record)
    if not bench or not plan.instruments:
        return plan
    if record.simulated != plan.is_simulated(record.details["simulate"]):
        raise InputError(f"run {record.id} cannot mix simulated and real data", bench.keys.where)
    for name in plan.instruments:
        before, now = record.instruments.get(name, {}), bench.describe(name)
        for key in (before.keys() & now.keys()) - {*_MAY_DIFFER, *_RECORDED}:
            if before[key] != now[key]:
                cause = f"run {record.id} was measured with {name}'s {key} = {before[key]}, not {now[key]}"
                raise InputError(cause, bench.keys["instruments"].lines[name])
    return plan


def plan_after_pause(plan: Plan, record: RunRecord) -> Plan | None:
    """A new one, if the bench file has changed. The run has its instruments still, so those must be the same."""
    if not plan.bench or not Path(plan.bench.path).exists():
        return None
    bench = Bench(plan.bench.path)
    if bench.whole_text == plan.bench.whole_text:
        return None
    new = plan_to_continue(record, bench)
    if bench.addresses(new.instruments) != plan.bench.addresses(plan.instruments):
        raise InputError("the run now needs other instruments or addresses; resume it again", bench.keys.where)
    return new
