"""Keysight 33622A, after the commands that published drivers send to it."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from labctl.common.errors import InputError
from labctl.common.units import show
from labctl.drivers import replies
from labctl.drivers.generators.base import Generator
from labctl.drivers.instrument import DRIVERS
from labctl.drivers.settings import Command, State, Value

_SHAPES = {"sine": "SIN", "square": "SQU", "triangle": "TRI", "pulse": "PULS", "exponential": "ARB"}
_FALL = "LABCTL_FALL"
_FASTEST = 1e9  # samples a second
_FASTEST_SQUARE = 100e6  # Hz; the other shapes' limits are unconfirmed, and left to the unit to refuse
_FULL_SCALE = 32767
_MODIFIERS = ("BURS", "AM", "FM", "PM", "FSK", "BPSK", "PWM", "SUM")


def _sample_count(frequency: float, decay: float) -> int:
    return max(1, min(int(_FASTEST / frequency), max(1000, math.ceil(20 / (frequency * decay))), 2**16))


@DRIVERS.register("keysight-33622a")
class Keysight33622a(Generator):
    """Keysight 33622A waveform generator, 120 MHz. Each of its two channels is one entry of a bench."""

    identity_pattern = r"^(Agilent|Keysight) Technologies,\s*33622A"
    checked_with = ("QCoDeS Keysight33622A",)
    highest = 10.0
    commands: ClassVar[Mapping[str, Command]] = {
        "load": Command("OUTP{channel}:LOAD", bounds=(1, 10e3)),
        "shape": Command("SOUR{channel}:FUNC", codes=_SHAPES),
        "frequency": Command("SOUR{channel}:FREQ", bounds=(1e-6, 120e6)),
        "amplitude": Command("SOUR{channel}:VOLT", bounds=(0, 20)),
        "offset": Command("SOUR{channel}:VOLT:OFFS", bounds=(-10, 10)),
        "width": Command("SOUR{channel}:FUNC:PULS:WIDT"),
        "edge": Command("SOUR{channel}:FUNC:PULS:TRAN", "SOUR{channel}:FUNC:PULS:TRAN:LEAD?"),
        "output": Command("OUTP{channel}"),
    }
    _fall: tuple[int, float] | None = None  # the samples and time constant of the waveform uploaded

    def check_state(self, state: State) -> None:
        super().check_state(state)
        if state.get("output") and state["shape"] == "square" and state["frequency"] > _FASTEST_SQUARE:
            raise InputError(f"{self.name}: a square wave goes up to {show(_FASTEST_SQUARE, 'Hz')}")
        if state.get("output") and state["shape"] == "exponential":
            step = 1 / (state["frequency"] * _sample_count(state["frequency"], state["decay"]))
            if state["decay"] < 2 * step:
                raise InputError(f"{self.name}: at this frequency the decay must be {show(2 * step, 's', 3)} or more")

    def _program(self, waveform: State) -> None:
        shape, frequency = waveform["shape"], waveform["frequency"]
        self._source("TRAC OFF", "FREQ:MODE CW", *(f"{name}:STAT OFF" for name in _MODIFIERS), "FUNC SIN")
        self._set("load", waveform["load"])  # first, since it rescales the levels
        # From here every frequency and shape can be reached without a conflict.
        self._source("VOLT:UNIT VPP", "VOLT MIN", "VOLT:OFFS 0", "FUNC:PULS:TRAN MIN", "FUNC:PULS:WIDT MIN")
        self._send("OUTP{channel}:POL NORM")
        if shape == "exponential":
            self._upload_fall(frequency, waveform["decay"])
        else:
            self._set("frequency", frequency)
        self._set("shape", shape)
        if shape == "square":
            self._source("FUNC:SQU:DCYC 50")
        for name in ("width", "edge", "offset", "amplitude"):
            if name in waveform:
                self._set(name, waveform[name])

    def _upload_fall(self, frequency: float, decay: float) -> None:
        """It starts at the highest level and ends at the lowest."""
        count = _sample_count(frequency, decay)
        fall = np.expm1(-np.arange(count) / (count * frequency * decay))
        codes = np.rint(_FULL_SCALE * (1 - 2 * fall / (fall[-1] or 1))).astype(int)
        self._source("DATA:VOL:CLE", f"DATA:ARB:DAC {_FALL}," + ",".join(map(str, codes)))
        # The step filter does not overshoot.
        self._source(f"FUNC:ARB {_FALL}", "FUNC:ARB:FILT STEP", f"FUNC:ARB:SRAT {count * frequency!r}")
        self._fall = count, decay

    def _source(self, *commands: str) -> None:
        self._send(*("SOUR{channel}:" + command for command in commands))

    def _ask(self, query: str) -> str:
        return self.link.ask(f"SOUR{self.options.channel}:{query}", _word)

    def _put(self, name: str, value: Value) -> None:
        super()._put(name, "INF" if value == "high" else value)

    def _get(self, name: str) -> Any:
        if name == "voltage":
            return max((self._get("offset") + sign * self._get("amplitude") / 2 for sign in (1, -1)), key=abs)
        if name == "load":
            ohms = self.link.ask(self.commands[name].question(self._fields), replies.number)
            return "high" if math.isnan(ohms) else ohms
        if name == "shape":
            code = self._ask("FUNC?")
            if code == "ARB" and self._ask("FUNC:ARB?") != _FALL:
                return "arbitrary"
            return next((shape for shape in _SHAPES if _SHAPES[shape] == code), code.lower())
        if name == "decay":
            return self._fall and self._fall[1]
        if name == "frequency" and self._fall and self._get("shape") == "exponential":
            return self.link.ask(f"SOUR{self.options.channel}:FUNC:ARB:SRAT?", replies.finite) / self._fall[0]
        return super()._get(name)


def _word(reply: str) -> str:
    if not (reply.isascii() and reply.isprintable()):
        raise ValueError("not text")
    return reply.strip('"').upper()
