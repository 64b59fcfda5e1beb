"""The `delay_scan` step."""

from labctl.common.samples import Measured, Place
from labctl.common.schema import Count, Duration
from labctl.steps import STEPS, Action, Runner, Scope
from labctl.steps.base import Measuring
from labctl.steps.points import Range
from labctl.steps.repeat import repeated
from labctl.steps.runner import reading_of
from labctl.steps.sweep import one_way


@STEPS.register("delay_scan")
class DelayScan(Range, Measuring):
    """Step a stage through delays, and store the lock-in's settled `x` and `y` with the `position` read back."""

    stage: str
    """The delay stage."""
    lockin: str
    """The lock-in amplifier."""
    repeats: Count | None = None
    """Scan this often, along the axis `repeat`."""
    settle: Duration = 0.0
    """A wait after each move, before the lock-in's own."""

    def compile(self, scope: Scope) -> Action:
        with scope.at("stage"):
            scope.instrument(self.stage, "stage")
        with scope.at("lockin"):
            scope.instrument(self.lockin, "lockin")
        delays = self.points_of(f"{self.stage}.delay", scope)
        scope.within("delay", delays.name)
        scope.claim_dataset(self.dataset)
        reads = {self.lockin: {"x": "x", "y": "y"}, self.stage: {"position": "position"}}
        acquisition = reading_of(self.dataset, reads, self.on_error)

        def visit(run: Runner, number: int) -> bool:
            delay = delays.at(number)
            run.set({self.stage: {"delay": delay}})
            if self.settle:
                run.wait(self.settle)
            run.run_at(Place("delay", number, {"delay": Measured(delay, "s")}), lambda run: run.measure(acquisition))
            return False

        scan = one_way(visit, delays.count)
        return repeated(scan, scope.free_axis("repeat"), self.repeats) if self.repeats else scan
