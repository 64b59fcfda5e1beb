"""Analysers whose traces have names: Rohde & Schwarz, and the PNA."""

import re
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from labctl.drivers.analysers.base import Analyser, Traces


def _catalogue(reply: str) -> dict[str, str]:
    """'name,S11,name,S21', or a word for none."""
    if not (quoted := re.fullmatch(r"""(['"])(.*)\1""", reply)):
        raise ValueError("not a list of traces")
    fields = quoted[2].split(",")
    return dict(zip(fields[::2], fields[1::2], strict=False))


def _name(parameter: str) -> str:
    return "LAB_" + re.sub(r"\W", "", parameter).upper()


class NamedTraces(Analyser):
    """Traces that are already on the channel stay, unless they would drive a port that is not being measured."""

    catalogue_query: ClassVar[str]
    definition: ClassVar[str]
    data_query: ClassVar[str]
    raw_query: ClassVar[str]

    def _define(self, parameters: Sequence[str], ports: Sequence[int]) -> None:
        present = self.link.ask(self.catalogue_query, _catalogue)
        names = {name.upper() for name in present}
        new = [f"{self.definition} '{_name(each)}','{each}'" for each in parameters if _name(each) not in names]
        driving = {name: parameter[-1:] for name, parameter in present.items()}
        idle = [name for name, port in driving.items() if port.isdigit() and int(port) not in ports]
        # New ones first: a channel goes, with its calibration, when its last trace does.
        for command in (*new, *(f"CALC1:PAR:DEL '{name}'" for name in idle)):
            self.link.write(command)
        if new or idle:
            self._confirm()

    def _trace(self, parameter: str, raw: bool, points: int) -> Traces:
        self.link.write(f"CALC1:PAR:SEL '{_name(parameter)}'")
        return self._doubles(self.raw_query if raw else self.data_query, 2 * points).view(np.complex128)
