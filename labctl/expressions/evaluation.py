"""Works out the tree of an expression."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from labctl.common.errors import InputError
from labctl.expressions import functions, operators
from labctl.expressions.syntax import COMPARISONS, Call, Expression, Literal, Name, Node, Operator
from labctl.expressions.values import Value, require_number

CONSTANTS = {"pi": Value(np.float64(math.pi))} | {word: Value.written(word) for word in ("on", "off", "true", "false")}
"""For a lookup to fall back on, so that a parameter of the same name comes first."""

_ARITHMETIC = {
    "+": operators.add,
    "-": operators.subtract,
    "*": operators.multiply,
    "/": operators.divide,
    "^": operators.power,
}


def _operate(symbol: str, operands: Sequence[Value]) -> Value:
    if symbol == "not":
        return operators.deny(*operands)
    if symbol in ("and", "or"):
        return operators.connect(symbol, *operands)
    if symbol in COMPARISONS:
        return operators.compare(symbol, *operands)
    if len(operands) == 2:
        return _ARITHMETIC[symbol](*operands)
    require_number(operands[0], "a sign")
    return operators.negate(operands[0]) if symbol == "-" else operands[0]


def evaluate(expression: Expression, lookup: Callable[[Name], Value], axes: Sequence[str] = ()) -> Value:
    """`axes` are those of the arrays that `lookup` gives. Every part is worked out, so that every part is checked.

    What is wrong whatever the numbers raises `InputError`, with its column. What is wrong with the numbers, such as
    0 / 0, gives NaN.
    """

    def work_out(node: Node) -> Value:
        if isinstance(node, Literal):
            return node.value
        operands = [work_out(operand) for operand in node.operands] if isinstance(node, Operator | Call) else []
        try:
            if isinstance(node, Operator):
                return _operate(node.symbol, operands)
            if isinstance(node, Call):
                return functions.call(node.function, operands, axes)
            assert isinstance(node, Name)
            return lookup(node)
        except InputError as error:
            raise error if error.where else expression.error(error.cause, node.at) from None

    with np.errstate(all="ignore"):
        return work_out(expression.root)
