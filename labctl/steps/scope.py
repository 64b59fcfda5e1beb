"""What a step can see and claim while it compiles."""

import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import TYPE_CHECKING, Any

from labctl.common.errors import InputError, Where, suggest
from labctl.common.located import Map, Seq, at, validate, where_of
from labctl.common.si import SI
from labctl.drivers import Instrument, Quantity
from labctl.steps.acquisition import Reads
from labctl.steps.base import STEPS, Measuring
from labctl.steps.runner import Action, Runner

if TYPE_CHECKING:
    from xarray import Dataset

    from labctl.operations import Input

_DEEPEST = 30  # loops and includes within each other


@dataclass(frozen=True)
class Need:
    """Data that steer a step. `take` gets from them what the step uses, or raises `InputError`."""

    source: "Input"
    take: Callable[["Dataset"], Any]
    where: Where | None

    def use(self, data: "Dataset") -> Any:
        try:
            return self.take(data)
        except InputError as error:
            raise error.at(self.where) from None


@dataclass
class Claims:
    """What the steps of one plan use and make."""

    instruments: dict[str, None] = field(default_factory=dict)
    datasets: dict[str, Where | None] = field(default_factory=dict)
    derived: dict[str, Map] = field(default_factory=dict)
    """Entries like those of `process`, which steps make as the run goes."""
    earlier: set[str] = field(default_factory=set)
    """Datasets of a run that is processed again, which may be made once more."""
    skips: bool = False
    """Whether any step would rather record a gap than end the run."""
    needs: list[Need] = field(default_factory=list)
    """What the steps take from earlier runs, to be found and tried before this one starts."""

    def need(self, need: Need) -> None:
        if need.source.file and need.source.file.is_file():  # a run that is processed again can do without
            from labctl.formats import read_file

            need.use(read_file(need.source.file))
        elif need.source.run or need.source.stored:
            self.needs.append(need)

    def add_dataset(self, name: str, where: Where | None) -> None:
        if not re.fullmatch(r"\w[\w -]*", name):
            raise InputError(f"'{name}' cannot name a dataset: use letters, digits, _ and -", where)
        if name in self.datasets and name not in self.earlier:
            raise InputError(f"the dataset '{name}' is already made at {self.datasets[name]}", where)
        self.datasets[name] = where
        self.earlier.discard(name)


@dataclass(frozen=True)
class Scope:
    bench: Mapping[str, Instrument] | None
    """Unconnected instruments, to check against."""
    claims: Claims
    include: Callable[["Scope", Path, Mapping[str, Any]], Action]
    axes: tuple[str, ...] = ()
    """The axes and swept settings of the loops around this step."""
    keys: Any = None
    """The step's keys as read, which know their lines."""
    depth: int = 0
    """How many steps lie around those of its block."""
    parameters: Mapping[str, Any] = field(default_factory=dict)
    """Those of the step's file, and the rows of the `for_each` steps around it."""

    def at(self, *path: object) -> AbstractContextManager[None]:
        """Bad input found inside belongs to this key of the step."""
        return at(self.keys, *path)

    def under(self, *path: str | int) -> "Scope":
        """The scope of a mapping inside the step."""
        return replace(self, keys=reduce(getitem, path, self.keys))

    def instrument(self, name: str, kind: str | None = None) -> Instrument:
        if self.bench is None:
            raise InputError(f"this uses the instrument '{name}', so it needs a bench file: give --bench")
        if name not in self.bench:
            raise InputError(f"the bench has no instrument '{name}'{suggest(name, self.bench)}")
        if kind and self.bench[name].kind != kind:
            raise InputError(f"'{name}' is of the kind {self.bench[name].kind}, but this needs the kind {kind}")
        self.claims.instruments[name] = None
        return self.bench[name]

    def _member(self, dotted: str, what: str) -> tuple[Instrument, str]:
        name, dot, member = str(dotted).partition(".")
        if not dot:
            raise InputError(f"write a {what} as instrument.{what}, not '{dotted}'")
        instrument = self.instrument(name)
        known = instrument.settings if what == "setting" else instrument.readings
        if member not in known:
            raise InputError(f"{name} has no {what} '{member}'{suggest(member, known)}")
        return instrument, member

    def setting(self, dotted: str) -> tuple[Instrument, str]:
        return self._member(dotted, "setting")

    def reading(self, dotted: str) -> tuple[Instrument, str]:
        return self._member(dotted, "reading")

    def value(self, dotted: str, given: object) -> Any:
        """A set point, parsed and held against the limits."""
        instrument, setting = self.setting(dotted)
        value = instrument.settings[setting].parse(given)
        instrument.check(setting, value)
        return value

    def changes(self, entries: object) -> dict[str, dict[str, Any]]:
        """From `{bias: {current: 4 mA}}` or `{bias.current: 4 mA}`."""
        if not isinstance(entries, dict):
            raise InputError("expected instruments and their settings, such as bias: {current: 4 mA}")
        changes: dict[str, dict[str, Any]] = {}
        for key, entry in entries.items():
            for inner, given in entry.items() if isinstance(entry, dict) else [(None, entry)]:
                with at(entries, key, inner):
                    dotted = key if inner is None else f"{key}.{inner}"
                    instrument, setting = self.setting(dotted)
                    if setting in changes.setdefault(instrument.name, {}):
                        raise InputError(f"{dotted} is given twice")
                    if isinstance(given, SI) and instrument.settings[setting].holds is Quantity:
                        changes[instrument.name][setting] = given  # the runner checks it, once a mode gives its unit
                    else:
                        changes[instrument.name][setting] = self.value(dotted, given)
        return changes

    def reads(self, readings: Iterable[str], key: str) -> Reads:
        reads: dict[str, dict[str, str]] = {}
        for number, dotted in enumerate(readings):
            with self.at(key, number):
                instrument, reading = self.reading(dotted)
            reads.setdefault(instrument.name, {})[reading] = self.variable(dotted)
        return reads

    def variable(self, name: str) -> str:
        """A reading of a swept setting cannot take the name of its axis."""
        return f"{name}_measured" if name in self.axes else str(name)

    def claim_dataset(self, name: str) -> None:
        self.claims.add_dataset(name, where_of(self.keys, "as"))

    def claim_derived(self, name: str, entry: Mapping[str, Any]) -> None:
        """A dataset that the step has made by `Runner.results`, from an entry like those of `process`."""
        self.claim_dataset(name)
        keys = self.claims.derived[name] = Map(self.keys.where)
        keys.update(entry)
        keys.lines = {key: self.keys.lines.get(key, self.keys.where) for key in entry}

    def free_axis(self, name: str) -> str:
        """`repeat`, or `repeat_2` inside another repeat."""
        numbered = (name, *(f"{name}_{number}" for number in range(2, len(self.axes) + 2)))
        return next(axis for axis in numbered if axis not in self.axes)

    def within(self, *axes: str) -> "Scope":
        for number, axis in enumerate(axes):
            if axis in self.axes or axis in axes[:number]:
                raise InputError(f"{axis} is already swept by this loop or one around it")
        return replace(self, axes=self.axes + axes)

    def block(self, steps: object, key: str = "do") -> Action:
        """One action for a list of steps."""
        if not isinstance(steps, Seq) or not steps:
            raise InputError(f"{key}: expected a list of steps, each beginning with '-'", where_of(self.keys, key))
        compiled = []
        for number, entry in enumerate(steps):
            with at(steps, number):
                compiled.append((self._step(entry), where_of(steps, number)))

        def run_block(run: Runner) -> None:
            outer = run.where
            for action, where in compiled:
                run.where = where
                action(run)
                while run.after_loops and not run.places:
                    run.after_loops.pop(next(iter(run.after_loops)))(run)
            run.where = outer

        return run_block

    def _step(self, entry: object) -> Action:
        if not isinstance(entry, Map) or not entry:
            raise InputError("expected a step, such as wait: 1 s")
        if self.depth > _DEEPEST:
            raise InputError(f"loops and includes are nested too deeply; the limit is {_DEEPEST} levels")
        name, *others = entry
        step = STEPS.find(name)
        if others:
            cause = f"'{others[0]}' stands beside '{name}': indent it below, or begin a new step with '-'"
            raise InputError(cause, entry.lines[others[0]])
        keys = entry[name]
        if step.short_form and not isinstance(keys, Map):
            keys = Map(entry.lines[name])
            keys[step.short_form], keys.lines[step.short_form] = entry[name], entry.lines[name]
        checked = validate(step, keys, {"datasets": self.claims.datasets})
        self.claims.skips |= isinstance(checked, Measuring) and checked.on_error == "skip"
        return checked.compile(replace(self, keys=keys, depth=self.depth + 1))
