"""Instrument drivers: one folder for each kind of instrument, one file for each model.

Start with `instrument.py`, then a kind's `base.py` and one of its models. Below them lie `link.py` and `transports.py`.
`declared.py` and `audited.py` are the parts of every driver that check plans and that notice other hands.
`definition.py` and `defined.py` make a driver of a YAML file, and `borrowing/` of a class from PyMeasure or QCoDeS.
"""

from labctl.drivers.errors import InstrumentError, Intervention, LinkError, PowerCycled, SettingsChanged
from labctl.drivers.instrument import DRIVERS, Instrument
from labctl.drivers.settings import Command, Quantity, Reading, Setting, State, Value

__all__ = [
    "DRIVERS",
    "Command",
    "Instrument",
    "InstrumentError",
    "Intervention",
    "LinkError",
    "PowerCycled",
    "Quantity",
    "Reading",
    "Setting",
    "SettingsChanged",
    "State",
    "Value",
]
