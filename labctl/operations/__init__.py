"""Operations turn datasets into derived datasets. Each is one class in a module of its name.

Start with `base.py`, then `networks/renormalize.py`. The folders hold the operations by subject; `load` and `average`
serve every subject, and the other modules here are what operations share.
"""

from labctl.operations.base import OPERATIONS, Context, Input, Operation

__all__ = ["OPERATIONS", "Context", "Input", "Operation"]
