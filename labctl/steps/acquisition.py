"""How a point is taken, and how long that takes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

from labctl.common.flags import Flag
from labctl.common.samples import Sample

if TYPE_CHECKING:
    from labctl.steps.runner import Runner

Reads = Mapping[str, Mapping[str, str]]
"""For each instrument, its readings and the variable that each becomes."""


@dataclass(frozen=True)
class Acquisition:
    """How to take one point. `take` may be called again after a failure."""

    dataset: str
    instruments: Sequence[str]
    take: Callable[[Runner], Sample]
    estimate: Callable[[Runner], float]
    """Seconds that it takes in the present state. Raises `InputError` when it cannot be taken."""
    on_error: str = "abort"
    reads: Reads = field(default_factory=dict)
    buffered: bool = False
    """An earlier acquisition read this point too, so `take` touches no instrument and none needs confirming."""
    attrs: Mapping[str, Any] = field(default_factory=dict)
    """For the dataset, from its first point."""
    read_first: str = ""
    """The instrument whose `read` is the first thing that `take` does, if that is so."""


def read(run: Runner, reads: Reads) -> Sample:
    """Live readings, for an acquisition or a decision."""
    values, flags = {}, Flag.NONE
    for name, variables in reads.items():
        sample = run.instruments[name].read(list(variables))
        if sample.flags:  # arithmetic on flags is slow
            flags |= sample.flags
        for reading, variable in variables.items():
            values[variable] = sample.values[reading]
    return Sample(values, flags)


def time_to_read(run: Runner, reads: Reads) -> float:
    seconds = 0.0
    for name, variables in reads.items():
        run.instruments[name].check_readable(run.state[name], list(variables))
        seconds += run.instruments[name].time_to_read(run.state[name], list(variables))
    return seconds


def reading_of(dataset: str, reads: Reads, on_error: str) -> Acquisition:
    take, estimate = partial(read, reads=reads), partial(time_to_read, reads=reads)
    return Acquisition(dataset, list(reads), take, estimate, on_error, reads, read_first=next(iter(reads), ""))
