"""The `measure` step."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from labctl.steps import STEPS, Action, Scope
from labctl.steps.acquisition import reading_of
from labctl.steps.base import Measuring

_one_or_more = BeforeValidator(lambda given: [given] if isinstance(given, str) else given, str | list[str])


@STEPS.register("measure")
class Measure(Measuring):
    """Take one point. Every loop around it becomes an axis of the dataset."""

    read: Annotated[list[str], Field(min_length=1), _one_or_more]
    """Readings, such as `[vna.s, bias.voltage]`."""

    def compile(self, scope: Scope) -> Action:
        acquisition = reading_of(self.dataset, scope.reads(self.read, "read"), self.on_error)
        scope.claim_dataset(self.dataset, acquisition.reads)
        return lambda run: run.measure(acquisition)
