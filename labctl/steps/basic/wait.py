"""The `wait` step."""

from labctl.common.schema import Duration
from labctl.steps import STEPS, Action, Scope, Step


@STEPS.register("wait")
class Wait(Step):
    """Let time pass: `wait: 2 s`. A wait that follows a setting is repeated whenever that setting is restored."""

    short_form = "duration"
    duration: Duration
    """How long."""

    def compile(self, scope: Scope) -> Action:
        return lambda run: run.wait(self.duration)
