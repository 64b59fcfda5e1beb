"""Rohde & Schwarz RTO, after the vendor's examples and the manuals of the RTO1000 and RTO6."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from labctl.drivers import replies
from labctl.drivers.errors import InstrumentError
from labctl.drivers.instrument import DRIVERS
from labctl.drivers.scopes.base import CHANNELS, Scope
from labctl.drivers.settings import Command, State

_COUPLINGS = {"50 ohm": "DC", "1 Mohm": "DCL", "1 Mohm AC": "AC"}  # DC is not what it seems
_FILTERS = {"full": "FULL", "800 MHz": "B800", "200 MHz": "B200", "20 MHz": "B20"}
_SOURCES = {channel: f"CHAN{channel[-1]}" for channel in CHANNELS} | {"external": "EXT"}


def _input(channel: str) -> dict[str, Command]:
    node = _SOURCES[channel]
    return {
        f"{channel}_coupling": Command(f"{node}:COUP", codes=_COUPLINGS),
        f"{channel}_range": Command(f"{node}:RANG"),
        f"{channel}_offset": Command(f"{node}:OFFS"),
        f"{channel}_bandwidth": Command(f"{node}:BAND", codes=_FILTERS),
    }


def _mnemonic(reply: str) -> str:
    if not (reply.isascii() and reply.isalnum()):
        raise ValueError("not a mnemonic")
    return reply.upper()


def _level_node(source: str) -> str:
    return f"TRIG1:LEV{source[-1] if source in CHANNELS else 5}"


@DRIVERS.register("rs-rto")
class RsRto(Scope):
    """Rohde & Schwarz RTO oscilloscope, four channels."""

    identity_pattern = r"^Rohde.Schwarz,\s*RTO"
    commands: ClassVar[Mapping[str, Command]] = {
        **{name: command for channel in CHANNELS for name, command in _input(channel).items()},
        "span": Command("TIM:RANG", bounds=(250e-12, 1e5)),
        "centre": Command("TIM:HOR:POS"),
        "points": Command("ACQ:POIN"),
        "averages": Command("ACQ:COUN", bounds=(1, 16777215)),
        "trigger_slope": Command("TRIG1:EDGE:SLOP", codes={"rising": "POS", "falling": "NEG", "either": "EITH"}),
        "acquired": Command("ACQ:CURR"),
    }
    derived = ("trigger", "trigger_level")
    setup = ("FORM REAL,32", "FORM:BORD LSBF", "EXP:WAV:INCX OFF", "EXP:WAV:MULT OFF", "ACQ:POIN:AUTO RECL")
    start, stop = "SING", "STOP"

    def _get(self, name: str) -> Any:
        if name == "trigger":
            source, mode = self.link.ask("TRIG1:SOUR?;MODE?", replies.fields([_mnemonic] * 2, ";"))
            known = next((key for key, code in _SOURCES.items() if source.startswith(code)), source.lower())
            return "none" if mode.startswith("FRE") else known
        if name == "trigger_level":
            return self.link.ask(_level_node(self._get("trigger")) + "?", replies.finite)
        return super()._get(name)

    def _show(self, channel: str, averaged: bool) -> None:
        orders = ("STAT ON", "POS 0", "GND OFF", "INV OFF", "ARIT AVER" if averaged else "ARIT OFF")
        self._send(*(f"{_SOURCES[channel]}:{order}" for order in orders))

    def _set_trigger(self, state: State) -> None:
        source, level = state["trigger"], state["trigger_level"]
        if source == "none":
            self._send("TRIG1:MODE FRE")
            return
        # In AUTO it would average records that no edge had started.
        self._send("TRIG1:MODE NORM", "TRIG1:TYPE EDGE", f"TRIG1:SOUR {_SOURCES[source]}")
        self._send(f"{_level_node(source)} {level!r}")
        self._set("trigger_slope", state["trigger_slope"])
        self._compare("trigger_level", level, self._get("trigger_level"))

    def _record(self, channel: str) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        header = replies.fields([replies.finite, replies.finite, replies.whole, replies.whole])
        start, stop, samples, values = self.link.ask(f"{_SOURCES[channel]}:DATA:HEAD?", header)
        if values != 1 or samples < 1:
            found = "nothing" if samples < 1 else "pairs of extremes; switch its peak detection off"
            raise InstrumentError(f"{self.name}: {channel} holds {found}")
        volts = np.frombuffer(self.link.ask_block(f"{_SOURCES[channel]}:DATA?", 4 * samples), "<f4")
        return np.linspace(start, stop, samples, endpoint=False), volts.astype(float)

    def _overloaded(self, channel: str) -> bool:
        return self.link.ask(f"{_SOURCES[channel]}:OVER?", replies.switch)
