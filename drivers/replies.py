"""Strict parsers of replies. Each raises ValueError rather than guess."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)
SCPI_OVERFLOW = 9e37
"""SCPI sends 9.9e37 for an overflow and 9.91e37 for no value. Single precision rounds the first to 9.89999993e37."""


def number(text: str) -> float:
    """A decimal number. SCPI's stand-ins for overflow and for no value become NaN."""
    if not _NUMBER.fullmatch(text.strip()):
        raise ValueError("not a number")
    value = float(text)
    return value if abs(value) < SCPI_OVERFLOW else math.nan


def finite(text: str) -> float:
    value = number(text)
    if math.isnan(value):
        raise ValueError("not a finite number")
    return value


def whole(text: str) -> int:
    value = number(text)
    if not value.is_integer():
        raise ValueError("not a whole number")
    return int(value)


def register(text: str, bits: int = 8) -> int:
    value = whole(text)
    if not 0 <= value < 2**bits:
        raise ValueError(f"not a register of {bits} bits")
    return value


def switch(text: str) -> bool:
    return bool(register(text, bits=1))


def fields(parsers: Sequence[Callable[[str], Any]], separator: str = ",") -> Callable[[str], list[Any]]:
    """A parser of exactly one field for each of `parsers`."""

    def parse(text: str) -> list[Any]:
        parts = text.split(separator)
        if len(parts) != len(parsers):
            raise ValueError(f"expected {len(parsers)} fields")
        return [parser(part) for parser, part in zip(parsers, parts, strict=True)]

    return parse
