"""Rohde & Schwarz ZVB."""

from collections.abc import Mapping
from typing import ClassVar

from labctl.drivers.analysers.rohde_schwarz import Zvx
from labctl.drivers.instrument import DRIVERS
from labctl.drivers.settings import Command


@DRIVERS.register("rs-zvb")
class RsZvb(Zvx):
    """Rohde & Schwarz ZVB vector network analyser."""

    identity_pattern = r"^Rohde.Schwarz,\s*ZVB"
    checked_with = ("scikit-rf ZVA", "RsInstrument")
    commands: ClassVar[Mapping[str, Command]] = {
        **Zvx.commands,
        "start": Command("SENS1:FREQ:STAR", bounds=(300e3, 20e9)),
        "stop": Command("SENS1:FREQ:STOP", bounds=(300e3, 20e9)),
    }
