"""Keysight PNA, after its programming help. Traces are read singly, as sources disagree on the order of a matrix."""

import re
from collections.abc import Sequence

from labctl.drivers.analysers.named_traces import NamedTraces
from labctl.drivers.analysers.stimulus import COMMON
from labctl.drivers.analysers.sweeps import Segment
from labctl.drivers.instrument import DRIVERS
from labctl.drivers.settings import Command

_MODE = Command("SENS1:SWE:MODE", codes={word: word for word in ("HOLD", "CONT", "GRO", "SING")})


def _channels(reply: str) -> list[str]:
    if not re.fullmatch(r'"[\d, ]*"', reply):
        raise ValueError("not a list of channels")
    return re.findall(r"\d+", reply)


@DRIVERS.register("keysight-pna")
class KeysightPna(NamedTraces):
    """Keysight (Agilent) PNA, PNA-L or PNA-X vector network analyser."""

    identity_pattern = r"^(Keysight|Agilent)[^,]*,\s*(N52[2-6]\d|E836\d)[A-C]"
    checked_with = ("QCoDeS PNA",)
    commands = COMMON
    setup = (
        "FORM REAL,64",
        "FORM:BORD SWAP",
        "TRIG:SOUR IMM",
        "SOUR1:POW:COUP ON",
        "SENS1:AVER:MODE SWE",
        "SENS1:SWE:TIME:AUTO ON",
    )
    averaging = ("SENS1:AVER:COUN {count}", "SENS1:SWE:GRO:COUN {count}", "SENS1:AVER {on}")
    trigger = ("SENS1:SWE:MODE HOLD", "SENS1:AVER:CLE", "SENS1:SWE:MODE GRO")
    frequency_query = "SENS1:X?"
    catalogue_query = "CALC1:PAR:CAT:EXT?"
    definition = "CALC1:PAR:DEF:EXT"
    data_query = "CALC1:DATA? SDATA"
    raw_query = "CALC1:DATA? RDATA"
    switch_term = "a{idle}/b{idle},{driven}"
    preset_bandwidth = 100e3

    def _prepare(self) -> None:
        """Other channels would go on sweeping, at powers of their own."""
        self._send(*(f"SENS{channel}:SWE:MODE HOLD" for channel in self.link.ask("SYST:CHAN:CAT?", _channels)))
        super()._prepare()

    def _lay_segments(self, table: Sequence[Segment], power: float) -> None:
        self._send("SENS1:SEGM:DEL:ALL", "SENS1:SEGM:BWID:CONT ON", "SENS1:SEGM:POW:CONT OFF")
        for number, row in enumerate(table, 1):
            ends = (f"FREQ:STOP {row.stop!r}", f"FREQ:STAR {row.start!r}")
            fields = ("ADD", *ends, f"SWE:POIN {row.points}", f"BWID {row.if_bandwidth!r}", "STAT ON")
            self._send(*(f"SENS1:SEGM{number}:{field}" for field in fields))

    def _finished(self) -> bool:
        mode = self.link.ask(_MODE.question({}), _MODE.decode)
        self._confirm()
        return bool(mode == "HOLD")
