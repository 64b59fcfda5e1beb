"""Rohde & Schwarz ZVB, after the ZVA/ZVB/ZVT operating manual."""

import math
from collections.abc import Mapping
from itertools import permutations
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from labctl.drivers.analysers.base import Analyser
from labctl.drivers.instrument import DRIVERS
from labctl.drivers.settings import Command


@DRIVERS.register("rs-zvb")
class RsZvb(Analyser):
    """Rohde & Schwarz ZVB vector network analyser."""

    identity_pattern = r"^Rohde.Schwarz,\s*ZVB"
    commands: ClassVar[Mapping[str, Command]] = {
        "start": Command("SENS1:FREQ:STAR", bounds=(300e3, 20e9)),
        "stop": Command("SENS1:FREQ:STOP", bounds=(300e3, 20e9)),
        "points": Command("SENS1:SWE:POIN", bounds=(1, 60001)),
        "power": Command("SOUR1:POW", bounds=(-150, 100)),
        "if_bandwidth": Command("SENS1:BAND", bounds=(1, math.inf)),
        "averages": Command("SENS1:AVER:COUN", bounds=(1, 1000)),
        "correction": Command("SENS1:CORR:STAT"),
        "output": Command("OUTP"),
        "sweep_time": Command("SENS1:SWE:TIME"),
    }
    setup = ("FORM REAL,64", "FORM:BORD SWAP", "INIT1:CONT OFF", "TRIG1:SOUR IMM", "SENS1:SWE:TIME:AUTO ON")
    linear_sweep = "SENS1:SWE:TYPE LIN"
    averaging = ("SENS1:AVER:COUN {count}", "SENS1:SWE:COUN {count}", "SENS1:AVER {on}")
    trigger = ("SENS1:AVER:CLE", "INIT1:IMM")
    frequency_query = "CALC1:DATA:STIM?"

    def _prepare(self) -> None:
        super()._prepare()
        self._send("CALC1:PAR:DEF:SGR " + ",".join(str(port + 1) for port in range(self.port_count)))

    def _matrix(self, points: int) -> NDArray[np.complex128]:
        ports = self.port_count
        traces = self._doubles("CALC1:DATA:SGR? SDAT", 2 * ports * ports * points).view(np.complex128)
        return traces.reshape(ports, ports, points).transpose(2, 0, 1)

    def _define_switch_terms(self) -> None:
        for i, j in permutations(range(1, self.port_count + 1), 2):
            self._send(f"CALC1:PAR:SDEF 'Sw{i}{j}','A{i}D{j}/B{i}D{j}'")

    def _switch_terms(self, points: int) -> NDArray[np.complex128]:
        terms = np.zeros((points, self.port_count, self.port_count), complex)
        for i, j in permutations(range(1, self.port_count + 1), 2):
            self._send(f"CALC1:PAR:SEL 'Sw{i}{j}'")
            terms[:, i - 1, j - 1] = self._doubles("CALC1:DATA? SDAT", 2 * points).view(np.complex128)
            self._send(f"CALC1:PAR:DEL 'Sw{i}{j}'")
        return terms
