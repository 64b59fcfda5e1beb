"""Keysight ENA E5071C, after its programming help."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from labctl.drivers import replies
from labctl.drivers.analysers.base import Analyser, Traces
from labctl.drivers.analysers.stimulus import COMMON
from labctl.drivers.analysers.sweeps import Segment
from labctl.drivers.instrument import DRIVERS
from labctl.drivers.settings import Command

_MEASURING_OR_ARMED = 16 | 32


@DRIVERS.register("keysight-e5071c")
class KeysightE5071c(Analyser):
    """Keysight (Agilent) E5071C vector network analyser. It gives no switch terms."""

    identity_pattern = r"^(Keysight|Agilent)[^,]*,\s*E5071C"
    readings: ClassVar = {name: Analyser.readings[name] for name in ("s", "raw")}
    commands: ClassVar[Mapping[str, Command]] = {**COMMON, "points": Command("SENS1:SWE:POIN", bounds=(2, 20001))}
    resets = ("TRIG:SCOP ACT",)
    setup = (
        "FORM:BORD SWAP",
        "DISP:WIND1:ACT",
        "TRIG:SOUR BUS",
        "TRIG:AVER ON",
        "INIT1:CONT OFF",
        "SOUR1:POW:PORT:COUP ON",
        "SENS1:SWE:TIME:AUTO ON",
    )
    averaging = ("SENS1:AVER:COUN {count}", "SENS1:AVER {on}")
    # *OPC waits only for TRIG:SING, which may block every query, so that the sweep could not be stopped.
    trigger = ("ABOR", "SENS1:AVER:CLE", "INIT1", "TRIG")
    frequency_query = "SENS1:FREQ:DATA?"
    preset_bandwidth = 70e3

    _defined: Sequence[str] = ()

    def _prepare(self) -> None:
        self._defined = ()
        super()._prepare()

    def _lay_segments(self, table: Sequence[Segment], power: float) -> None:
        rows = ",".join(",".join(map(repr, row)) for row in table)
        self._send("FORM:DATA ASC", f"SENS1:SEGM:DATA 5,0,1,0,0,0,{len(table)},{rows}")

    def _define(self, parameters: Sequence[str], ports: Sequence[int]) -> None:
        if parameters != self._defined:
            self._defined = ()
            traces = (f"CALC1:PAR{number}:DEF {name}" for number, name in enumerate(parameters, 1))
            self._send(f"CALC1:PAR:COUN {len(parameters)}", *traces)
            self._defined = parameters

    def _finished(self) -> bool:
        condition = self.link.ask("STAT:OPER:COND?", partial(replies.register, bits=16))
        self._confirm()
        return not condition & _MEASURING_OR_ARMED

    def _doubles(self, query: str, count: int) -> NDArray[np.float64]:
        self.link.write("FORM:DATA REAL")  # 64 bits on this model
        return super()._doubles(query, count)

    def _trace(self, parameter: str, raw: bool, points: int) -> Traces:
        if raw:  # as text, since not every firmware sends it as a block
            self.link.write("FORM:DATA ASC")
            numbers = self.link.ask(f"SENS1:DATA:RAWD? {parameter}", replies.fields([replies.number] * 2 * points))
            return np.array(numbers).view(np.complex128)
        self.link.write(f"CALC1:PAR{self._defined.index(parameter) + 1}:SEL")
        return self._doubles("CALC1:DATA:SDAT?", 2 * points).view(np.complex128)
