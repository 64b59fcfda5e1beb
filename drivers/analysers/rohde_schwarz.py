"""What the Rohde & Schwarz analysers share, after the ZVA/ZVB/ZVT operating manual and the ZNB user manual."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from labctl.drivers.analysers.base import Traces
from labctl.drivers.analysers.named_traces import NamedTraces
from labctl.drivers.analysers.stimulus import COMMON
from labctl.drivers.analysers.sweeps import Segment
from labctl.drivers.settings import Command


class RohdeSchwarz(NamedTraces):
    """S-parameters are a group, which comes in one block; anything else is read trace by trace."""

    commands: ClassVar[Mapping[str, Command]] = {
        **COMMON,
        "averages": Command("SENS1:AVER:COUN", bounds=(1, 5000)),
        "segment_time": Command("SENS1:SEGM:SWE:TIME:SUM"),
    }
    resets = ("INIT:SCOP SING", "SENS1:SWE:TIME:AUTO ON", "SOUR1:LPOR:CLE ALL")
    setup: ClassVar[tuple[str, ...]] = ("FORM REAL,64", "FORM:BORD SWAP", "INIT1:CONT OFF", "TRIG1:SOUR IMM")
    averaging = ("SENS1:AVER:COUN {count}", "SENS1:SWE:COUN {count}", "SENS1:AVER {on}")
    trigger = ("SENS1:AVER:CLE", "INIT1:IMM")
    frequency_query = "CALC1:DATA:STIM?"
    catalogue_query = "CALC1:PAR:CAT?"
    definition = "CALC1:PAR:SDEF"
    data_query = "CALC1:DATA? SDAT"
    switch_term = "A{idle}D{driven}/B{idle}D{driven}"

    _group: Sequence[int] = ()
    _has_groups = True  # early firmware has not

    def _prepare(self) -> None:
        self._group = ()
        super()._prepare()

    def _lay_segments(self, table: Sequence[Segment], power: float) -> None:
        rows = (f"{row.start!r},{row.stop!r},{row.points},{power!r},AUTO,0,{row.if_bandwidth!r}" for row in table)
        self._send("SENS1:SEGM:DEL:ALL", *(f"SENS1:SEGM{number}:INS {row}" for number, row in enumerate(rows, 1)))

    def _start(self) -> None:
        super()._start()
        self._confirm()  # reads away the completion of an interrupted sweep; *CLS could hide a restart
        self.link.write("*OPC")

    def _sweep_time(self) -> float:
        return float(self._get("segment_time" if self._wanted.get("spacing") == "segments" else "sweep_time"))

    def _define(self, parameters: Sequence[str], ports: Sequence[int]) -> None:
        if self._has_groups and f"S{ports[0]}{ports[0]}" in parameters and self._group != sorted(ports):
            self._group = ()
            self._has_groups = self._knows("CALC1:PAR:DEF:SGR " + ",".join(map(str, sorted(ports))))
            self._group = sorted(ports) if self._has_groups else ()
        grouped = [f"S{i}{j}" for i in self._group for j in self._group]
        super()._define([name for name in parameters if self.keeps_raw or name not in grouped], ports)

    def _matrix(self, reading: str, parameters: Sequence[str], points: int) -> Traces:
        grouped = [f"S{i}{j}" for i in self._group for j in self._group]
        if sorted(parameters) != grouped or (reading == "raw" and self.keeps_raw):
            return super()._matrix(reading, parameters, points)
        traces = self._doubles("CALC1:DATA:SGR? SDAT", 2 * len(grouped) * points).view(np.complex128)
        if list(parameters) == grouped:
            return traces
        return traces.reshape(len(grouped), points)[[grouped.index(name) for name in parameters]]


class Zvx(RohdeSchwarz):
    """The ZVA and ZVB keep no uncorrected data."""

    commands: ClassVar[Mapping[str, Command]] = {
        **RohdeSchwarz.commands,
        "points": Command("SENS1:SWE:POIN", bounds=(1, 60001)),
    }
    keeps_raw = False
    bandwidth_steps = (1, 2, 5)
