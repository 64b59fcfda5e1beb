"""What a driver hands to the engine, and the engine to the store."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from labctl.common.flags import Flag


class Coordinate(NamedTuple):
    """An axis that an instrument sweeps by itself, such as an analyser's frequencies."""

    name: str
    values: Any  # a one-dimensional array of numbers or text
    unit: str = ""


class Measured(NamedTuple):
    """A number in its base unit, or an array with one coordinate for each of its axes."""

    value: Any
    unit: str = ""
    axes: tuple[Coordinate, ...] = ()


class Sample(NamedTuple):
    """Everything read at one point."""

    values: Mapping[str, Measured]
    flags: Flag = Flag.NONE


class Place(NamedTuple):
    """Where a point lies along one loop.

    `number` orders the axis and may skip numbers. `coordinates` holds the axis's own value under its name, and those
    of settings that move with it; a value may be text.
    """

    axis: str
    number: int
    coordinates: Mapping[str, Measured]
