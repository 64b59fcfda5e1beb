"""What a step is."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import Field, WithJsonSchema

from labctl.common.registry import OWN_FUNCTION, Registry
from labctl.common.schema import Model
from labctl.steps.runner import Action

if TYPE_CHECKING:
    from labctl.steps.scope import Scope

_STEPS = WithJsonSchema({"type": "array", "items": {"$ref": "#/$defs/step"}})
Block = Annotated[Any, _STEPS]
"""A list of steps, left as it was read until `Scope.block` compiles it."""

OnError = Literal["abort", "skip"]


class Step(Model):
    """The fields are the YAML keys."""

    short_form: ClassVar[str | None] = None
    """The key that a bare value stands for, as in `wait: 2 s`."""
    computes: ClassVar[tuple[str, ...]] = ()
    """The keys under which it deals with a `$( )` that only the run can work out."""

    @classmethod
    def takes_formulas(cls, key: str) -> bool:
        """Nested steps answer for themselves."""
        fields = {field.alias or name: field for name, field in cls.model_fields.items()}
        return key in cls.computes or key not in fields or _STEPS in fields[key].metadata or key == "do"

    @abstractmethod
    def compile(self, scope: "Scope") -> Action:
        """Check all that can be known beforehand.

        The action may touch instruments only through its runner, and must do the same again when it is given the
        same samples and decisions. That is what lets it be rehearsed and resumed.
        """


class Measuring(Step):
    """A step that fills a dataset."""

    dataset: str = Field(alias="as")
    """The name of the dataset."""
    on_error: OnError = "abort"
    """When retries do not bring a point: end the run, or record a gap and go on."""


STEPS: Registry[type[Step]] = Registry("step", "labctl.steps", "labctl.steps", OWN_FUNCTION)
