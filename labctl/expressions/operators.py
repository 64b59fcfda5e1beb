"""Arithmetic, comparisons and logic. dBm and °C have no true zero, and so have rules of their own."""

from dataclasses import replace
from fractions import Fraction
from typing import Any, Literal

import numpy as np

from labctl.common.errors import InputError
from labctl.expressions.dimensions import CELSIUS, DB, DBM, KELVIN, PLAIN, WATT, Unit
from labctl.expressions.values import Value, combined, require_number, require_real, require_truth

ZERO_CELSIUS = 273.15
_SAME = 1e-12  # numbers that differ by less than this share are equal, so that 3 * 0.1 mA <= 0.3 mA
_STEP_OF: dict[Unit | None, Unit | None] = {CELSIUS: KELVIN, DBM: DB}
_WITH_A_ZERO = {CELSIUS: "kelvin( )", DBM: "watts( )"}


def to_kelvin(celsius: Value) -> Value:
    return combined(celsius.data + ZERO_CELSIUS, KELVIN, celsius)


def to_celsius(kelvin: Value) -> Value:
    return combined(kelvin.data - ZERO_CELSIUS, CELSIUS, kelvin)


def to_watts(level: Value) -> Value:
    return combined(1e-3 * 10 ** (level.data / 10), WATT, level)


def require_true_zero(value: Value, what: str) -> None:
    require_number(value, what)
    if value.unit in _WITH_A_ZERO:
        hint = "; to lower a temperature, subtract kelvins, and to find a difference, °C" * (value.unit == CELSIUS)
        raise InputError(
            f"{what} has no meaning for {value.describe()}; convert it with {_WITH_A_ZERO[value.unit]}{hint}"
        )


def _is_bare_zero(value: Value) -> bool:
    return value.spelling is not None and value.unit == PLAIN and value.data == 0


def _like(value: Value, other: Value) -> Value:
    """The value in the other's unit, where there is one right way to convert it."""
    if value.unit == CELSIUS and other.unit == KELVIN:
        if other.nature != "difference":
            return to_kelvin(value)
        if value.spelling is not None:  # as in `abs(a - b) < 0.05 °C`
            return replace(value, unit=KELVIN, nature="difference")
    if value.unit == DBM and other.unit == WATT:
        return to_watts(value)
    if _is_bare_zero(value) and other.unit not in (CELSIUS, DBM, DB):
        return replace(value, unit=other.unit)
    return _taking(other.unit, value)


def _taking(unit: Unit | None, value: Value) -> Value:
    """A number from Python takes the unit that is due."""
    return replace(value, unit=unit, nature="") if value.nature == "SI" and unit else value


def _terms(left: Value, right: Value) -> tuple[Value, Value]:
    """Of a sum or a difference. Beside dB, dBm, K or °C a number from Python could be a level or a step: it stays."""
    if {left.unit, right.unit} & {*_STEP_OF, *_STEP_OF.values()}:
        return left, right
    return _taking(right.unit, left), _taking(left.unit, right)


def _si_if_any(*sides: Value) -> Literal["", "SI"]:
    return "SI" if any(side.nature == "SI" for side in sides) else ""


def _nature_of_sum(left: Value, right: Value) -> Literal["", "SI", "power ratio"]:
    """A share of a power stays one, as in `dB(1 - reflected / incident)`."""
    return "power ratio" if "power ratio" in (left.nature, right.nature) else _si_if_any(left, right)


def in_one_unit(left: Value, right: Value, what: str) -> tuple[Value, Value]:
    if left.unit is None or right.unit is None:
        return replace(left, unit=None), replace(right, unit=None)
    one, other = (left, right) if left.unit == right.unit else (_like(left, right), _like(right, left))
    if one.unit != other.unit:
        raise InputError(f"cannot {what} {left.describe()} and {right.describe()}{_hint(left, right)}")
    return one, other


def _hint(left: Value, right: Value) -> str:
    found = {left.unit, right.unit}
    if found == {CELSIUS, KELVIN}:
        return "; a step of temperature is written in K, as in 25 °C - 5 K"
    if found == {DB, PLAIN} and not any(each.spelling and not each.unit for each in (left, right)):
        return "; convert with dB( ), from_dB10( ) or from_dB20( )"
    if found == {DBM, WATT} or found == {DB, WATT}:
        return "; convert with dBm( ) or watts( )"
    return "; is a unit missing?" if PLAIN in found else ""


def add(left: Value, right: Value) -> Value:
    for side in (left, right):
        require_number(side, "+")
    left, right = _terms(left, right)
    total = left.data + right.data
    if left.unit is None or right.unit is None:
        return combined(total, None, left, right)
    for level, step in ((left, right), (right, left)):
        if level.unit in _STEP_OF and step.unit == _STEP_OF[level.unit]:
            return combined(total, level.unit, left, right)
    if left.unit != right.unit:
        raise InputError(f"cannot add {left.describe()} and {right.describe()}{_hint(left, right)}")
    if left.unit == CELSIUS:
        raise InputError("cannot add two temperatures; a step of temperature is written in K, as in 25 °C + 5 K")
    if left.unit == DBM:
        raise InputError("cannot add two levels; write a gain in dB, or add the powers with watts( )")
    if nature := _nature_of_sum(left, right):
        return combined(total, PLAIN, left, right, nature=nature)
    absolute = any(side.spelling is None and side.nature != "difference" for side in (left, right))
    return combined(total, left.unit, left, right, nature="" if absolute else left.nature or right.nature)


def subtract(left: Value, right: Value) -> Value:
    for side in (left, right):
        require_number(side, "-")
    left, right = _terms(left, right)
    if left.unit is None or right.unit is None:
        return combined(left.data - right.data, None, left, right)
    if left.unit == CELSIUS and right.unit == KELVIN and right.spelling is None and right.nature != "difference":
        left = to_kelvin(left)  # the other is a thermometer's reading, not a step
    if left.unit == KELVIN and right.unit == CELSIUS and left.nature != "difference":
        right = to_kelvin(right)
    rest = left.data - right.data
    if left.unit in _STEP_OF and right.unit == _STEP_OF[left.unit]:
        return combined(rest, left.unit, left, right)
    if left.unit != right.unit:
        raise InputError(f"cannot subtract {right.describe()} from {left.describe()}{_hint(left, right)}")
    if left.unit == KELVIN and left.nature != "difference":
        lowered = right.spelling is not None or right.nature == "difference"
        return combined(rest, KELVIN, left, right, nature="" if lowered else "difference")
    unit = _STEP_OF.get(left.unit, left.unit)
    return combined(rest, unit, left, right, nature="difference" if unit == KELVIN else _nature_of_sum(left, right))


def _scaled(data: Any, unit: Unit | None, left: Value, right: Value) -> Value:
    """Kelvins that come of a product are a difference, unless a temperature was merely scaled."""
    if unit == KELVIN:
        scaled = [side for side in (left, right) if side.unit == KELVIN and side.spelling is None]
        return combined(data, unit, left, right, nature=scaled[0].nature if scaled else "difference")
    if left.unit == right.unit == PLAIN and _si_if_any(left, right):
        return combined(data, PLAIN, left, right, nature="SI")
    of_powers = left.unit == right.unit == WATT or "power ratio" in (left.nature, right.nature)
    return combined(data, unit, left, right, nature="power ratio" if unit == PLAIN and of_powers else "")


def multiply(left: Value, right: Value) -> Value:
    for side in (left, right):
        require_true_zero(side, "a product")
    unit = None if left.unit is None or right.unit is None else left.unit * right.unit
    return _scaled(left.data * right.data, unit, left, right)


def divide(left: Value, right: Value) -> Value:
    for side in (left, right):
        require_true_zero(side, "a quotient")
    unit = None if left.unit is None or right.unit is None else left.unit / right.unit
    return _scaled(left.data / right.data, unit, left, right)


def power(base: Value, exponent: Value) -> Value:
    require_true_zero(base, "a power")
    require_real(exponent, "an exponent")
    if exponent.unit:
        raise InputError(f"an exponent must be a plain number, not {exponent.describe()}")
    unit = base.unit
    if unit:
        if np.ndim(exponent.data) or not np.isfinite(exponent.data):
            raise InputError(f"the exponent of {base.describe()} must be a fixed number")
        fraction = Fraction(float(exponent.data)).limit_denominator(12)
        if not np.isclose(float(fraction), exponent.data, rtol=1e-9):
            raise InputError(f"the exponent of {base.describe()} must be whole, or a simple fraction such as 1/2")
        unit **= fraction
    unknown = np.isnan(base.data) | np.isnan(exponent.data)  # NaN^0 would be 1
    return combined(np.where(unknown, np.nan, base.data**exponent.data)[()], unit, base, exponent)


def negate(value: Value) -> Value:
    if value.spelling is None:
        require_true_zero(value, "a minus sign")
    require_number(value, "a minus sign")
    return replace(value, data=-value.data, spelling=value.spelling and f"-{value.spelling}")


def _truth(holds: Any, unknown: Any, *sources: Value) -> Value:
    return combined(np.where(unknown, np.nan, holds)[()], PLAIN, *sources, kind="truth")


def _same_words(left: Value, right: Value) -> Value:
    """A name that looks like a number, such as 1.10, is compared as it was written."""
    if left.unit is None or right.unit is None:
        return _truth(False, True, left, right)
    if left.kind == right.kind == "truth":
        return _truth(left.data == right.data, np.isnan(left.data + right.data), left, right)
    words = [side.data if side.kind == "text" else side.spelling for side in (left, right)]
    if any(word is None for word in words) or "text" not in (left.kind, right.kind):
        raise InputError(f"cannot compare {left.describe()} and {right.describe()}")
    return _truth(words[0] == words[1], False, left, right)


def compare(symbol: str, left: Value, right: Value) -> Value:
    if symbol in ("==", "!=") and not left.kind == right.kind == "number":
        same = _same_words(left, right)
        return same if symbol == "==" else deny(same)
    for side in (left, right):
        require_real(side, f"'{symbol}'")
    one, other = (side.data for side in in_one_unit(left, right, "compare"))
    equal = (one == other) | (abs(one - other) < _SAME * np.minimum(abs(one), abs(other)))
    less, more = (one < other) & ~equal, (one > other) & ~equal
    holds = {"<": less, "<=": ~more, ">": more, ">=": ~less, "==": equal, "!=": ~equal}[symbol]
    return _truth(holds, np.isnan(one) | np.isnan(other), left, right)


def deny(value: Value) -> Value:
    require_truth(value, "'not'")
    return _truth(value.data == 0, np.isnan(value.data), value)


def connect(symbol: str, left: Value, right: Value) -> Value:
    """`and` and `or`. A sound side that settles the matter makes the other's doubts of no account."""
    for side in (left, right):
        require_truth(side, f"'{symbol}'")
        if side.kind == "number" and not np.all(np.isnan(side.data)):
            raise InputError(f"'{symbol}' needs something true or false, such as a comparison")
    decisive = float(symbol == "or")
    decided = (left.data == decisive) | (right.data == decisive)
    result = _truth(np.where(decided, decisive, 1 - decisive), ~decided & np.isnan(left.data + right.data), left, right)
    soundly = ((left.data == decisive) & (left.flags == 0)) | ((right.data == decisive) & (right.flags == 0))
    return replace(result, flags=np.where(soundly, 0, result.flags)[()])
