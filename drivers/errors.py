"""How an instrument can fail. Every message begins with the instrument's name."""

from labctl.common.errors import LabctlError


class InstrumentError(LabctlError):
    """The instrument refused or failed."""


class UnknownCommand(InstrumentError):
    """Its firmware lacks a command."""


class Intervention(InstrumentError):
    """A person, another program or the instrument's own protection has stopped it or taken it past its limits.

    labctl never undoes that by itself: the run ends, and the queue waits for a person.
    """

    def __init__(self, instrument: str, cause: str) -> None:
        super().__init__(f"{instrument}: {cause}")
        self.instrument = instrument


class LinkError(InstrumentError):
    """A timeout, a dropped link or a garbled reply: worth a reconnect and a retry."""

    place = 0  # how many exchanges the connection had got through


class PowerCycled(LinkError):
    """The instrument was restarted since we connected, and has lost its settings."""
