"""Operations turn datasets into derived datasets. Each is one class in a module of its name."""

from labctl.operations.base import OPERATIONS, Context, Input, Operation

__all__ = ["OPERATIONS", "Context", "Input", "Operation"]
