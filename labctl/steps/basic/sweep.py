"""The `sweep` step."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from pydantic import Field

from labctl.common import units
from labctl.common.errors import InputError
from labctl.common.samples import Measured, Place, Sample
from labctl.common.schema import Duration, Switch
from labctl.steps import STEPS, Action, Block, Runner, Scope, Step
from labctl.steps.acquisition import read, time_to_read
from labctl.steps.basic.refinement import Refine
from labctl.steps.condition import Condition, Test
from labctl.steps.points import Points, Range

Visit = Callable[[Runner, int], bool]
"""Goes to a point by its number and does its work; true ends the pass there."""


def _go_to(run: Runner, swept: Sequence[Points], number: float, settle: float) -> dict[str, Measured]:
    """Set one point of settings that move together; returns its coordinates."""
    changes: dict[str, dict[str, Any]] = {}
    coordinates = {}
    for points in swept:
        value = changes.setdefault(points.instrument, {})[points.setting] = points.at(number)
        coordinates[points.name] = Measured(units.show(value) if isinstance(value, bool) else value, points.unit)
    run.set_when_needed(changes, settle)
    return coordinates


def _one_way(run: Runner, visit: Visit, count: int, listed: bool) -> int:
    """Returns the point at which it ended."""
    for number in run.loop(count, listed):
        if visit(run, number):
            break
    return number


def _there_and_back(visit: Visit, revisit: Visit, count: int, listed: bool, axis: str) -> Action:
    """The way back starts where the way there ended, and is never cut short."""

    def sweep(run: Runner) -> None:
        reached = 0

        def there(run: Runner) -> None:
            nonlocal reached
            reached = _one_way(run, visit, count, listed)

        def back(run: Runner) -> None:
            for turn in run.loop(reached + 1, listed):
                revisit(run, reached - turn)

        run.run_at(Place(axis, 0, {axis: Measured("forward")}), there)
        run.run_at(Place(axis, 1, {axis: Measured("back")}), back)

    return sweep


def _met(run: Runner, test: Test, before: Sample | None) -> bool:
    def judge(sample: Sample) -> str:
        finding = test.finding(sample)
        if doubt := test.doubt(sample):
            outcome = "ends the sweep early" if finding else "lets the sweep go on"
            run.warn(f"{run.where}: `until` {outcome} on a doubtful reading: {doubt}")
        return finding

    sample = run.latest
    if sample is not None and sample is not before and test.variable in sample.values:
        finding = judge(sample)
    else:
        finding = run.decide(lambda: judge(read(run, test.reads)), "", time_to_read(run, test.reads))
    if finding:
        run.note(f"the sweep ends here: {finding}")
    return bool(finding)


class Swept(Range):
    """A setting and the values that it takes."""

    over: str
    """The setting, such as `bias.current`."""


@STEPS.register("sweep")
class Sweep(Swept, Step):
    """Step a setting through values, along an axis of its name, and do steps at each."""

    together: list[Swept] = Field(default=[])
    """More settings that move in step with it. Their `points` may be left out."""
    settle: Duration = 0.0
    """The wait after each move."""
    there_and_back: Switch = False
    """Go through the values again in reverse, along a further axis `direction`."""
    until: Condition | None = None
    """End the sweep, or turn back, after the point at which this is met."""
    refine: Refine | None = None
    """Add points between those of a range, where the curve of a reading bends."""
    do: Block
    """The steps for each point."""

    def compile(self, scope: Scope) -> Action:
        swept = self._swept(scope)
        axis, direction = swept[0].name, scope.free_axis("direction")
        names = [points.name for points in swept]
        with scope.at("over"):
            inner = scope.within(direction, *names) if self.there_and_back else scope.within(*names)
        body = inner.block(self.do)
        with scope.at("until"):
            test = self.until.test(inner.under("until")) if self.until else None

        listed = any(each.values for each in (self, *self.together))
        fine = 2**self.refine.halvings if self.refine else 1

        def visit(run: Runner, number: int, test: Test | None = test) -> bool:
            coordinates = _go_to(run, swept, number / fine, self.settle)
            before = run.latest
            run.run_at(Place(axis, number, coordinates), body)
            return test is not None and _met(run, test, before)

        if self.refine:
            with scope.at("refine"):
                if self.there_and_back or listed:
                    raise InputError("refine needs a range with from and to, swept one way")
                return self.refine.sweep(inner.under("refine"), swept, visit)
        if self.there_and_back:
            return _there_and_back(visit, partial(visit, test=None), swept[0].count, listed, direction)
        return lambda run: _one_way(run, visit, swept[0].count, listed)

    def _swept(self, scope: Scope) -> list[Points]:
        with scope.at("over"):
            scope.setting(self.over)
        swept = [self.points_of(self.over, scope)]
        for number, other in enumerate(self.together):
            with scope.at("together", number):
                swept.append(other.points_of(other.over, scope.under("together", number), swept[0].count))
                if swept[-1].count != swept[0].count:
                    raise InputError(f"{other.over} has {swept[-1].count} points, but {self.over} has {swept[0].count}")
        return swept
