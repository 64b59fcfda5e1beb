"""Expected values are worked out here by other means: exact fractions, `math`, and tables of dimensions."""

import math
import operator
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.common.origins import Origin
from labctl.common.paths import PathText
from labctl.expressions import CONSTANTS, Unit, Value, evaluate, parse
from labctl.language.yaml_text import parse_yaml

NAMES = {
    "t": Value.measured(25.02, "degC"),
    "aim": Value.measured(25.0, "degC"),
    "cold": Value.measured(4.2, "K"),
    "v": Value.measured(2.0, "V"),
    "i": Value.measured(0.004, "A"),
    "p": Value.measured(1e-4, "W"),
    "s": Value.measured(0.06 + 0.08j, ""),
    "over": Value.measured(5.0, "V", flags=int(Flag.OVERLOAD)),
    "lost": Value.measured(math.nan, "V"),
    "m": Value.written("3"),
    "sample": Value.written("1.10"),
}


def worked_out(text, names=NAMES, axes=()):
    def lookup(name):
        if name.name not in names | CONSTANTS:
            raise InputError(f"unknown name '{name.name}'")
        return (CONSTANTS | names)[name.name]

    return evaluate(parse(text, names), lookup, axes)


@pytest.mark.parametrize(
    ("text", "value", "unit"),
    [
        ("v * i", 0.008, "W"),
        ("v / i", 500, "ohm"),
        ("1 / (2 * pi * 50 Ω * 1 pF)", 1e12 / (100 * math.pi), "Hz"),
        ("sqrt(p * 50 ohm)", math.sqrt(0.005), "V"),
        ("5 mA/ms * 2 min / 1000", 0.6, "A"),
        ("-2^2 + 2^-1 + 2^3^2", 508.5, ""),
        ("10 % * 2 m * m", 0.6, "m"),
        ("t - aim", 0.02, "K"),
        ("t - 20 °C", 5.02, "K"),
        ("aim - 5 K", 20, "degC"),
        ("aim + 2 * (t - aim)", 25.04, "degC"),
        ("aim - cold", 293.95, "K"),
        ("mean(-10 °C, 30 °C)", 10, "degC"),
        ("celsius(300 K)", 26.85, "degC"),
        ("kelvin(aim)", 298.15, "K"),
        ("dBm(p)", -10, "dBm"),
        ("-7 dBm + 3 dB", -4, "dBm"),
        ("dBm(p) - -13 dBm", 3, "dB"),
        ("watts(20 dBm)", 0.1, "W"),
        ("dB(s)", -20, "dB"),
        ("dB(v / 0.2 V)", 20, "dB"),
        ("dB(p / 1 mW)", -10, "dB"),
        ("dB(p / 2 mW + p / 2 mW)", -10, "dB"),
        ("dB(0.2 - p / 1 mW)", -10, "dB"),
        ("dB20(p / 1 mW) + dB10(100)", 0, "dB"),
        ("from_dB20(-6 dB) * from_dB10(6 dB)", 10**0.3, ""),
        ("phase(s)", math.degrees(math.atan(4 / 3)), "deg"),
        ("sin(30°) + cos(pi)", -0.5, ""),
        ("floor(0.3 mA, 0.1 mA) + round(1.26 mA, 0.5 mA)", 0.0018, "A"),
        ("max(i, 1 mA, 0)", 0.004, "A"),
        ("where(v > 1 V, i, 0 A)", 0.004, "A"),
    ],
)
def test_values_and_units(text, value, unit):
    found = worked_out(text)
    assert (float(found.data), str(found.unit)) == (pytest.approx(value, rel=1e-9, abs=1e-12), unit)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("abs(t - aim) < 0.05 K", True),
        ("abs(t - aim) < 10 mK", False),
        ("abs(t - aim) < 0.01 °C", False),
        ("abs(cold - 4 K) < 0.1 °C", False),
        ("t > 298 K and t < 299 K", True),
        ("cold < -268 °C", True),
        ("p > -11 dBm and not p > -9 dBm", True),
        ("3 * 0.1 mA <= 0.3 mA", True),
        ("3 * 0.1 mA > 0.3 mA", False),
        ("1 V < v < 1.5 V", False),
        ("i > 0", True),
        ("sample == '1.10' and sample != '1.1'", True),
        ("v > 1 V or lost > 1 V", True),
        ("v > 3 V and over > 1 V", False),
        ("valid(over) and over > 1 V", False),
        ("flagged(lost)", True),
    ],
)
def test_what_is_soundly_true_or_false(text, truth):
    found = worked_out(text)
    assert (found.kind, found.data, found.flags) == ("truth", truth, 0)


@pytest.mark.parametrize(
    "text",
    ["lost > 1 V", "not lost > 1 V", "lost != 1 V", "over > 1 V", "v > 3 V or over > 9 V", "max(lost, v) > 1 V"],
)
def test_a_doubtful_value_leaves_its_mark(text):
    assert worked_out(text).doubt()


@pytest.mark.parametrize(
    ("text", "column", "cause"),
    [
        ("v * i > 3 A", 7, r"compare a power \(W\) and a current"),
        ("p > 50", 3, "is a unit missing"),
        ("t + aim", 3, "written in K"),
        ("t > aim - 5 °C", 3, "written in K"),
        ("abs(t - 298 K) < 1 K", 1, "kelvin"),
        ("2 * t", 3, "no meaning for a temperature"),
        ("0 dBm + 0 dBm", 7, "two levels"),
        ("dB(p)", 1, "needs a plain number"),
        ("s > 0.5", 3, "real number"),
        ("v and i", 3, "true or false"),
        ("1 + sqr(4)", 5, "did you mean 'sqrt'"),
        ("2 start", 3, r"put \* after 2"),
        ("3 mA/m", 6, "both a name and a unit"),
        ("2 m^2", 4, "unit alone"),
        ("max(1,5 V)", 6, "decimal point"),
        ("v = 2 V", 3, "write =="),
        ("(v + 1 V", 9, "ends where"),
        ("7 MA", 1, "ambiguous"),
        ("(" * 31 + "1" + ")" * 31, 31, "limit is 30 levels"),
        ("1" + "+1" * 101, 202, "limit is 100 operators"),
        ("v" + " " * 1001 + "+ v", 1, "limit is 1,000 characters"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_an_error_names_its_column(text, column, cause):
    written = parse_yaml(f"a: 1\ntest: {text}", "f.yaml", Path())["test"]
    with pytest.raises(InputError, match=f"f.yaml:2:{column + 6}: .*{cause}"):
        worked_out(written)


def test_the_column_is_that_of_the_file_through_quotes_and_folded_lines():
    data = parse_yaml("a: {b: 'v > 1 A'}\nc: >\n  v > 1 V and\n     i > 1 V\n", "f.yaml", Path())
    for text, place in ((data["a"]["b"], "1:11"), (data["c"], "4:8")):
        with pytest.raises(InputError, match=f"f.yaml:{place}: cannot compare"):
            worked_out(text)


def test_an_axis_is_reduced_without_the_cells_that_were_never_measured():
    flags = np.array([[0, 0, Flag.NOT_MEASURED], [0, Flag.OVERLOAD, 0]])
    x = Value.measured([[1, 3, math.nan], [2, 4, 9]], "V", flags, frozenset(["device", "bias.current"]))
    found = worked_out("mean(x, 'current')", {"x": x}, ["device", "bias.current"])
    assert (found.data.tolist(), found.flags.tolist(), found.axes) == ([[2], [5]], [[0], [1]], {"device"})
    with pytest.raises(InputError, match="say along which axis"):
        worked_out("max(x)", {"x": x}, ["device", "bias.current"])


# A tree is its text, how tightly that binds, its exact values at three points, and its powers of kg, m, s and A.
_UNITS = {
    "": (1, (0, 0, 0, 0)),
    "mV": (Fraction(1, 1000), (1, 2, -3, -1)),
    "uA": (Fraction(1, 10**6), (0, 0, 0, 1)),
    "W": (1, (1, 2, -3, 0)),
    "kohm": (1000, (1, 2, -3, -2)),
    "nF": (Fraction(1, 10**9), (-1, -2, 4, 2)),
    "MHz": (10**6, (0, 0, -1, 0)),
    "min": (60, (0, 0, 1, 0)),
}
_IN_SI = {"V": (1, 2, -3, -1), "A": (0, 0, 0, 1), "s": (0, 0, 1, 0)}
_ARRAY = (Fraction(1, 2), Fraction(-3), Fraction(7, 4))
_OPERATORS = {"+": (1, operator.add), "-": (1, operator.sub), "*": (2, operator.mul), "/": (2, operator.truediv)}


def _bracketed(tree, least):
    return tree[0] if tree[1] >= least else f"({tree[0]})"


@st.composite
def _trees(draw, depth=4):
    shape = draw(st.sampled_from(["leaf", "array", *(["+", "-", "*", "/", "neg", "^", "abs", "max"] * bool(depth))]))
    if shape == "array":
        return "x", 5, _ARRAY, _IN_SI["V"]
    if shape == "leaf":
        hundredths, unit = draw(st.integers(1, 999)), draw(st.sampled_from(list(_UNITS)))
        scale, powers = _UNITS[unit]
        return f"{hundredths / 100} {unit}", 3.5, (Fraction(hundredths, 100) * scale,) * 3, powers
    left = draw(_trees(depth - 1))
    if shape == "neg":
        return f"-{_bracketed(left, 3)}", 3, tuple(-value for value in left[2]), left[3]
    if shape == "abs":
        return f"abs({left[0]})", 5, tuple(map(abs, left[2])), left[3]
    if shape == "^":
        power = draw(st.sampled_from([-1, 2]))
        return f"{_bracketed(left, 5)}^{power}", 4, tuple(v**power for v in left[2]), tuple(power * p for p in left[3])
    right = draw(_trees(depth - 1))
    if shape in ("*", "/"):
        powers = tuple(a + (b if shape == "*" else -b) for a, b in zip(left[3], right[3], strict=True))
    else:
        powers, factor = left[3], Fraction(draw(st.integers(2, 9)))
        if right[3] != powers:
            right = f"{factor} * {_bracketed(left, 3)}", 2, tuple(factor * value for value in left[2]), powers
    if shape == "max":
        return f"max({left[0]}, {right[0]})", 5, tuple(map(max, left[2], right[2])), powers
    binding, function = _OPERATORS[shape]
    values = tuple(map(function, left[2], right[2]))
    # Where a sum cancels, floating point cannot be held to the exact value.
    assume(binding == 2 or all(abs(value) > abs(part) / 100 for value, part in zip(values, left[2], strict=True)))
    return f"{_bracketed(left, binding)} {shape} {_bracketed(right, binding + 0.5)}", binding, values, powers


@settings(max_examples=300)
@given(_trees())
def test_random_arithmetic_agrees_with_exact_fractions_and_si_dimensions(tree):
    text, _, exact, powers = tree
    assume(len(text) < 400 and max(map(abs, powers)) < 12)
    x = Value.measured([float(value) for value in _ARRAY], "V", np.array([0, 4, 0]), frozenset(["n"]))
    found = worked_out(text, {"x": x}, ["n"])
    np.testing.assert_allclose(np.broadcast_to(found.data, 3), [float(value) for value in exact], rtol=1e-9)
    in_si = sum((float(power) * np.array(_IN_SI[base]) for base, power in found.unit.powers), np.zeros(4))
    assert tuple(in_si) == powers
    assert Unit.named(str(found.unit)) == found.unit
    assert np.broadcast_to(found.flags, 3).tolist() == [0, 4 * ("x" in text.replace("max", "")), 0]


_PIECES = [*NAMES, *"+-*/^()<>,.'`$%°=!e 019", "**", "<=", "==", " and ", " or ", "not ", "$(", " mA", " K", " °C"]
_PIECES += [" dBm", " dB", "1e999", "abs(", "max(", "round(", "dB(", "where(", "valid(", "sum(", "'a'", "__import__("]


@settings(max_examples=1000)
@given(st.lists(st.sampled_from(_PIECES), min_size=1, max_size=9).map("".join) | st.text(max_size=12))
def test_random_text_gives_a_value_or_a_located_error(text):
    lines = text.split("\n")
    try:
        found = worked_out(PathText(text, origin=Origin("f.yaml", lines, (0, 0), (len(lines) - 1, len(lines[-1])))))
    except InputError as error:
        where = error.where
    else:
        assert isinstance(found.show(), str)
        return
    assert where.file == "f.yaml"
    assert 1 <= where.column <= len(lines[where.line - 1]) + 1
