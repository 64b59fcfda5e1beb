"""The `include` step."""

from typing import Any

from pydantic import Field

from labctl.common.paths import resolve_path
from labctl.steps import STEPS, Action, Scope, Step


@STEPS.register("include")
class Include(Step):
    """Run another sequence's `setup` and `steps` here; its `guards`, `process` and `expect` join this one's."""

    short_form = "file"
    computes = ("with",)

    file: str
    """The sequence file."""
    parameters: dict[str, Any] = Field(default={}, alias="with")
    """Values for its parameters."""

    def compile(self, scope: Scope) -> Action:
        with scope.at("file"):
            return scope.include(scope, resolve_path(scope.keys["file"]), scope.keys.get("with", {}))
