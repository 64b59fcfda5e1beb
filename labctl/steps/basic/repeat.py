"""The `repeat` step."""

from labctl.common.samples import Measured, Place
from labctl.common.schema import Count
from labctl.steps import STEPS, Action, Block, Runner, Scope, Step


def repeated(body: Action, axis: str, times: int) -> Action:
    def repeat(run: Runner) -> None:
        for turn in run.loop(times):
            run.run_at(Place(axis, turn, {axis: Measured(turn + 1)}), body)

    return repeat


@STEPS.register("repeat")
class Repeat(Step):
    """Do steps several times, along an axis that counts from 1."""

    times: Count
    """How often."""
    axis: str | None = None
    """The axis's name; by default `repeat`, and `repeat_2` inside another."""
    do: Block
    """The steps."""

    def compile(self, scope: Scope) -> Action:
        axis = self.axis or scope.free_axis("repeat")
        return repeated(scope.within(axis).block(self.do), axis, self.times)
