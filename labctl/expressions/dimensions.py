"""The algebra of base units: volts times amperes are watts."""

import re
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache

from labctl.common.errors import InputError

_DERIVED = {
    "W": {"V": 1, "A": 1},
    "ohm": {"V": 1, "A": -1},
    "Hz": {"s": -1},
    "S": {"V": -1, "A": 1},
    "F": {"V": -1, "A": 1, "s": 1},
    "H": {"V": 1, "A": -1, "s": 1},
    "J": {"V": 1, "A": 1, "s": 1},
    "Vpp": {"V": 1},
    "1": {},
}
_IN_RATIOS = ("s", "V", "A", "W", "Hz", "m", "K", "ohm", "dB", "deg")  # the likelier first
_FACTOR = re.compile(r"(√?)(.+?)(?:\^(-?\d+(?:\.\d+)?)|(²))?")
_HIGHEST_POWER = 24


@dataclass(frozen=True, eq=False)
class Unit:
    """Powers of base units. One that labctl does not know, such as arb.u., counts as a base of its own."""

    powers: tuple[tuple[str, Fraction], ...] = ()
    label: str = ""
    """As it was named, so that twice a slope in W/A is not shown in V."""

    @staticmethod
    @lru_cache(maxsize=512)
    def named(text: str) -> "Unit":
        """From the label of a reading or a variable: `W/A`, `V^2/Hz`."""
        unit = Unit()
        for place, part in enumerate(text.split("/")):
            for factor in filter(None, map(_FACTOR.fullmatch, part.strip("() ").split("·"))):
                root, symbol, power, squared = factor.groups()
                exponent = Fraction(power or (2 if squared else 1)).limit_denominator(12) / (2 if root else 1)
                bases = _DERIVED.get(symbol, {symbol: 1})
                base = Unit(tuple(sorted((name, Fraction(times)) for name, times in bases.items())))
                unit *= base ** (-exponent if place else exponent)
        return Unit(unit.powers, text if unit else "")

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """Fractions are slow to hash and to compare, and every operator does both."""
        return hash(self.powers)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Unit) and self._hash == other._hash and self.powers == other.powers)

    def __bool__(self) -> bool:
        return bool(self.powers)

    def __mul__(self, other: "Unit") -> "Unit":
        if not (self and other):
            return self or other
        powers: dict[str, Fraction] = Counter()  # type: ignore[assignment]
        for name, power in (*self.powers, *other.powers):
            powers[name] += power
        return Unit(tuple(sorted((name, power) for name, power in powers.items() if power)))

    def __truediv__(self, other: "Unit") -> "Unit":
        return self * other ** Fraction(-1) if other else self

    def __pow__(self, exponent: Fraction) -> "Unit":
        if any(abs(power * exponent) > _HIGHEST_POWER for _, power in self.powers):
            raise InputError(f"that raises a unit beyond the power {_HIGHEST_POWER}")
        return Unit(tuple((name, power * exponent) for name, power in self.powers if exponent))

    def __str__(self) -> str:
        return self.label or _label(self)


@lru_cache(maxsize=512)
def _label(unit: Unit) -> str:
    """The plainest name that `Unit.named` reads back."""
    if not unit:
        return ""
    ratios = [f"{above}/{below}" for above in (*_IN_RATIOS[1:], "s") for below in _IN_RATIOS]
    ratios = [*(f"1/{below}" for below in ("V", "A", "W", "m", "K")), *ratios]
    for label in (*_IN_RATIOS, "F", "H", "S", "J", *ratios, "V/√Hz", "A/√Hz", "W/√Hz", "V^2/Hz", "A^2/Hz"):
        if Unit.named(label) == unit:
            return label

    def product(sign: int) -> str:
        powers = [(name, sign * power) for name, power in unit.powers if sign * power > 0]
        return "·".join(name if power == 1 else f"{name}^{float(power):g}" for name, power in powers)

    return f"{product(1) or 1}/{product(-1)}" if product(-1) else product(1)


PLAIN = Unit()
CELSIUS, KELVIN, DB, DBM, WATT, DEGREE = map(Unit.named, ("degC", "K", "dB", "dBm", "W", "deg"))
