"""Keeps the guards' watch during a run."""

import math
from collections.abc import Callable, Sequence

from labctl.common.errors import InputError, LabctlError
from labctl.common.samples import Sample
from labctl.common.units import show_duration
from labctl.language.guards import Watch
from labctl.steps.acquisition import Reads, time_to_read
from labctl.steps.runner import Runner

RECHECK = 1.0
"""Seconds between readings while waiting."""


class Guarding:
    def __init__(self, watches: Sequence[Watch], run: Runner, read: Callable[[Reads], Sample]) -> None:
        self.watches = watches
        self._run = run
        self._read = read
        self._last_read = dict.fromkeys(range(len(watches)), -math.inf)
        self._last_look = -math.inf

    @property
    def due(self) -> bool:
        """Whether the guards have gone unasked for too long."""
        return self._run.now() - self._last_look >= RECHECK

    def finding(self, watch: Watch, margin: float = 0.0) -> str:
        try:
            time_to_read(self._run, watch.test.reads)
        except InputError:  # a source that the sequence has switched off has nothing to watch
            return ""
        return watch.test.finding(self._read(watch.test.reads), margin)

    def tripped(self, sample: Sample | None = None, read_from: Sequence[str] = ()) -> tuple[Watch, str] | None:
        """A guard whose reading is in the point just taken costs no time. One that aborts raises."""
        pausing, self._last_look = None, self._run.now()
        for number, watch in enumerate(self.watches):
            test = watch.test
            flags_will_do = not test.has_thresholds and list(read_from[:1]) == [test.instrument]
            if sample and (test.variable in sample.values or flags_will_do):
                finding = test.finding(sample)
            elif self._run.now() - self._last_read[number] >= watch.guard.every:
                finding, self._last_read[number] = self.finding(watch), self._run.now()
            else:
                continue
            if finding and watch.guard.action == "abort":
                raise LabctlError(f"a guard ended the run: {finding}")
            if finding:
                pausing = pausing or (watch, finding)
        return pausing

    def wait_until_clear(self, watch: Watch, finding: str, since: float, sleep: Callable[[float], None]) -> None:
        """`since` is the first trip at this point, so that a reading that keeps tripping also runs out of time."""
        while finding:
            if self._run.now() - since >= watch.guard.timeout:
                raise LabctlError(f"a guard waited {show_duration(watch.guard.timeout)} in vain: {finding}")
            sleep(RECHECK)
            if not watch.guard.make_safe:  # else the others would trip on sources that are off
                self.tripped()
            finding = self.finding(watch, watch.hysteresis)
