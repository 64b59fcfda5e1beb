"""The `prompt` step."""

from typing import Any

from labctl.steps import STEPS, Action, Request, Scope, Step


@STEPS.register("prompt")
class Prompt(Step):
    """Make the sources safe, ask the operator to do something, and restore them: `prompt: Mount the next sample`."""

    short_form = "text"
    text: str
    """What to do."""
    simulate: dict[str, Any] | None = None
    """What the simulated operator does to the scene instead. Such a prompt is asked again on resume."""

    def compile(self, scope: Scope) -> Action:
        topic = "prompt for " + ", ".join(sorted(self.simulate)) if self.simulate else ""
        request = Request(self.text, topic, self.simulate or {})
        return lambda run: run.ask(request)
