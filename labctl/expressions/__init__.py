"""Expressions with units, for single values and arrays. They are parsed here, and never handed to Python.

`syntax.py` makes a tree of the text and `evaluation.py` works it out, with `operators.py` and `functions.py`. What
passes between them is a `Value`. Worked out on values that are not known yet, an expression checks its own dimensions.
"""

from labctl.expressions.dimensions import Unit
from labctl.expressions.evaluation import CONSTANTS, evaluate
from labctl.expressions.syntax import Expression, Name, parse
from labctl.expressions.values import Value

__all__ = ["CONSTANTS", "Expression", "Name", "Unit", "Value", "evaluate", "parse"]
