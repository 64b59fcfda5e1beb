"""Instrument drivers: one folder for each kind of instrument, one file for each model."""

from labctl.drivers.errors import InstrumentError, LinkError, PowerCycled
from labctl.drivers.instrument import DRIVERS, Instrument
from labctl.drivers.settings import Command, Quantity, Reading, Setting, State, Value

__all__ = [
    "DRIVERS",
    "Command",
    "Instrument",
    "InstrumentError",
    "LinkError",
    "PowerCycled",
    "Quantity",
    "Reading",
    "Setting",
    "State",
    "Value",
]
