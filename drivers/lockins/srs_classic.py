"""What the SR830 and SR844 share."""

from collections.abc import Mapping
from typing import ClassVar

from labctl.drivers.ieee488 import Ieee488
from labctl.drivers.lockins.base import LockIn
from labctl.drivers.transports import Framing


class SrsClassic(LockIn, Ieee488):
    framings: ClassVar[Mapping[str, Framing]] = {
        "serial": Framing(b"\r", b"\r\n", {"baud_rate": 9600}, greeting="OUTX 0"),
        "gpib": Framing(greeting="OUTX 1"),
        "socket": Framing(read_ends=b"\r\n"),  # an adapter, on either port
    }
    error_query = ""
    error_bits: ClassVar[Mapping[int, str]] = {1: "input overflow", **Ieee488.error_bits}
    xy_query = "SNAP? 1,2"
