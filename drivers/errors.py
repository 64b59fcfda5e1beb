"""How an instrument can fail. Every message begins with the instrument's name."""

from labctl.common.errors import LabctlError


class InstrumentError(LabctlError):
    """The instrument refused or failed."""


class UnknownCommand(InstrumentError):
    """Its firmware lacks a command."""


class LinkError(InstrumentError):
    """A timeout, a dropped link or a garbled reply: worth a reconnect and a retry."""

    place = 0  # how many exchanges the connection had got through


class PowerCycled(LinkError):
    """The instrument was restarted since we connected, and has lost its settings."""
