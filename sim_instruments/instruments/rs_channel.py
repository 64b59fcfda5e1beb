"""A channel of the Rohde & Schwarz analysers: its sweep and its traces."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from labctl.sim_instruments.instruments.analyser import Parameter, Stimulus, Sweep, Wave, s_parameter
from labctl.sim_instruments.instruments.base import INSTANT
from labctl.sim_instruments.instruments.commands import (
    BOOLEAN,
    Choice,
    Integer,
    Part,
    Real,
    Refusal,
    Setting,
    command,
    unquote,
)
from labctl.sim_instruments.scenes.base import Phasors, Reals

if TYPE_CHECKING:
    from labctl.sim_instruments.instruments.rs_zvb import RsZvb

_FORMATS = {
    "MLOG": lambda s: 20 * np.log10(np.maximum(np.abs(s), 1e-20)),
    "MLIN": np.abs,
    "PHAS": lambda s: np.angle(s, deg=True),
    "UPH": lambda s: np.degrees(np.unwrap(np.angle(s))),
    "REAL": np.real,
    "IMAG": np.imag,
}
_FORMAT = Choice("MLOGarithmic|MLINear|PHASe|UPHase|REAL|IMAGinary|POLar|SMITh")
_DATA = Choice("SDATa|FDATa|MDATa")


class Channel(Part):
    start = Setting[float]("[SENSe#]:FREQuency:STARt", lambda self: self.analyser.frequencies, 0.0)
    stop = Setting[float]("[SENSe#]:FREQuency:STOP", lambda self: self.analyser.frequencies, 0.0)
    centre = Setting[float]("[SENSe#]:FREQuency:CENTer", lambda self: self.analyser.frequencies, 0.0)
    span = Setting[float]("[SENSe#]:FREQuency:SPAN", lambda self: Real(0, self.analyser.frequencies.high, "HZ"), 0.0)
    fixed = Setting[float]("[SENSe#]:FREQuency:CW|FIXed", lambda self: self.analyser.frequencies, 1e9)
    spacing = Setting("[SENSe#]:SWEep:TYPE", Choice("LINear|LOGarithmic|SEGMent|CW|POINt"), "LIN")
    points = Setting[int]("[SENSe#]:SWEep:POINts", lambda self: self.analyser.point_counts, 201)
    sweep_count = Setting("[SENSe#]:SWEep:COUNt", Integer(1, 999999), 1)
    automatic_time = Setting("[SENSe#]:SWEep:TIME:AUTO", BOOLEAN, True)
    bandwidth = Setting[float]("[SENSe#]:BANDwidth|BWIDth[:RESolution]", lambda self: self.analyser.bandwidths, 1e4)
    power = Setting[float]("SOURce#:POWer#[:LEVel][:IMMediate][:AMPLitude]", lambda self: self.analyser.powers, 0.0)
    averaging = Setting("[SENSe#]:AVERage[:STATe]", BOOLEAN, False)
    average_count = Setting("[SENSe#]:AVERage:COUNt", Integer(1, 1000), 10)
    corrected = Setting("[SENSe#]:CORRection[:STATe]", BOOLEAN, True)
    continuous = Setting("INITiate#:CONTinuous", BOOLEAN, True)
    trigger = Setting("TRIGger#[:SEQuence]:SOURce", Choice("IMMediate|EXTernal|TIMer|MANual"), "IMM")

    def __init__(self, analyser: RsZvb, number: int) -> None:
        self.analyser = analyser
        self.number = number
        self.values = {}
        self.traces: dict[str, Parameter] = {}
        self.formats: dict[str, str] = {}
        self.selected = ""
        self.group: dict[str, Parameter] = {}
        self.segments: list[dict[str, float]] = []
        self._sweep: Sweep | None = None
        self._began = self._ends = 0.0
        self._averaged = 0
        self._set_range(analyser.frequencies.low, analyser.frequencies.high)

    def adjust(self, name: str, value: Any) -> None:
        self._averaged = 0
        if name == "start":
            self._set_range(value, max(value, self.stop))
        elif name == "stop":
            self._set_range(min(value, self.start), value)
        elif name in ("centre", "span"):
            centre, span = (value, self.span) if name == "centre" else (self.centre, value)
            limits = self.analyser.frequencies
            half = min(span / 2, centre - limits.low, limits.high - centre)
            self._set_range(centre - half, centre + half)
        elif name == "spacing" and value == "SEGM" and not self.segments:
            raise Refusal(-221, "no segments")
        else:
            super().adjust(name, self.analyser.round_bandwidth(value) if name == "bandwidth" else value)

    def stimulus(self) -> Stimulus:
        if self.spacing == "SEGM" and self.segments:
            pieces = [(np.linspace(s["STAR"], s["STOP"], int(s["POIN"])), s["POW"], s["BWID"]) for s in self.segments]
        else:
            ends = (self.fixed, self.fixed) if self.spacing in ("CW", "POIN") else (self.start, self.stop)
            space = np.geomspace if self.spacing == "LOG" else np.linspace
            pieces = [(space(*ends, self.points), self.power, self.bandwidth)]
        return Stimulus(*np.concatenate([np.broadcast_arrays(*piece) for piece in pieces], axis=1))

    @command("[SENSe#]:SWEep:TIME?", "[SENSe#]:SEGMent:SWEep:TIME:SUM?")
    def sweep_time(self) -> float:
        return self.stimulus().seconds

    @command("[SENSe#]:AVERage:CLEar")
    def clear_average(self) -> None:
        self._averaged = 0

    @command("[SENSe#]:CORRection:SSTate?")
    def correction_label(self) -> str:
        return "'CAL'" if self.corrected else "'CAL OFF'"

    @command("INITiate#[:IMMediate][:DUMMy]")
    def initiate(self) -> None:
        self._averaged += self.sweep_count
        sweep = self._acquire(self._averaged)
        driven = {parameter.above.driven for parameter in self.traces.values()}
        self._began = self.analyser.now()
        self._ends = self._began + sweep.stimulus.seconds * max(1, len(driven)) * self.sweep_count
        self.analyser.busy_until = max(self.analyser.busy_until if len(self.analyser.channels) > 1 else 0, self._ends)

    def abort(self) -> None:
        if self._ends - self.analyser.now() > INSTANT:
            self._sweep = None

    @command("CALCulate#:PARameter:SDEFine")
    def define(self, name: str, parameter: str) -> None:
        self.traces[unquote(name).upper()] = self._parameter(unquote(parameter))
        self.select(name)

    @command("CALCulate#:PARameter:MEASure")
    def redefine(self, name: str, parameter: str) -> None:
        self.traces[self._known(name)] = self._parameter(unquote(parameter))

    @command("CALCulate#:PARameter:MEASure?")
    def measured(self, name: str) -> str:
        return f"'{self.traces[self._known(name)].name}'"

    @command("CALCulate#:PARameter:SELect")
    def select(self, name: str) -> None:
        self.selected = self._known(name)

    @command("CALCulate#:PARameter:SELect?")
    def selection(self) -> str:
        return f"'{self.selected}'"

    @command("CALCulate#:PARameter:DELete")
    def delete(self, name: str) -> None:
        del self.traces[self._known(name)]

    @command("CALCulate#:PARameter:CATalog?")
    def catalogue(self) -> str:
        return "'" + ",".join(f"{name},{parameter.name}" for name, parameter in self.traces.items()) + "'"

    @command("CALCulate#:PARameter:DEFine:SGRoup")
    def define_group(self, first: str, *others: str) -> None:
        count = self.analyser.port_count
        ports = sorted({Integer(1, count).parse(port) for port in (first, *others)})
        self.delete_group()
        self.group = {f"CH{self.number}_SG_S{i}{j}": s_parameter(f"S{i}{j}", count) for i in ports for j in ports}
        self.traces |= self.group

    @command("CALCulate#:PARameter:DEFine:SGRoup?")
    def group_ports(self) -> list[int] | str:
        return sorted({parameter.above.port + 1 for parameter in self.group.values()}) or "NONE"

    @command("CALCulate#:PARameter:DELete:SGRoup")
    def delete_group(self) -> None:
        self.traces = {name: parameter for name, parameter in self.traces.items() if name not in self.group}
        self.group = {}

    @command("CALCulate#:FORMat")
    def set_format(self, name: str) -> None:
        self.formats[self.selected] = _FORMAT.parse(name)

    @command("CALCulate#:FORMat?")
    def get_format(self) -> str:
        return self.formats.get(self.selected, "MLOG")

    @command("CALCulate#:DATA:STIMulus?")
    def frequencies(self) -> bytes:
        return self.analyser.encode(self.stimulus().frequency)

    @command("CALCulate#:DATA?")
    def trace_data(self, form: str) -> bytes:
        return self._data([self.traces[self.selected]] if self.selected in self.traces else [], form)

    @command("CALCulate#:DATA:SGRoup?")
    def group_data(self, form: str) -> bytes:
        return self._data(list(self.group.values()), form)

    @command("CALCulate#:DATA:CALL?")
    def all_data(self, form: str) -> bytes:
        return self._data(self._all(), form)

    @command("CALCulate#:DATA:CALL:CATalog?")
    def all_names(self) -> str:
        return "'" + ",".join(parameter.name for parameter in self._all()) + "'"

    @command("[SENSe#]:SEGMent:DELete:ALL", "[SENSe#]:SEGMent:CLEar")
    def clear_segments(self) -> None:
        self.segments = []

    @command("[SENSe#]:SEGMent:COUNt?")
    def segment_count(self) -> int:
        return len(self.segments)

    @command("[SENSe#]:SEGMent#:ADD")
    def add_segment(self, number: int) -> None:
        start = self.segments[-1]["STOP"] if self.segments else self.analyser.frequencies.low
        self.insert_segment(number, str(start), "MAX", "51", str(self.power), "AUTO", "0", str(self.bandwidth))

    @command("[SENSe#]:SEGMent#:INSert")
    def insert_segment(
        self, number: int, start: str, stop: str, points: str, power: str, _time: str, _unused: str, bandwidth: str
    ) -> None:
        if not 1 <= number <= len(self.segments) + 1:
            raise Refusal(-114)
        fields = {"STAR": start, "STOP": stop, "POIN": points, "POW": power, "BWID": bandwidth}
        self.segments.insert(number - 1, {field: self._segment_value(field, text) for field, text in fields.items()})

    @command("[SENSe#]:SEGMent#:FREQuency:STARt")
    def segment_start(self, number: int, text: str) -> None:
        self._set_segment(number, "STAR", text)

    @command("[SENSe#]:SEGMent#:FREQuency:STOP")
    def segment_stop(self, number: int, text: str) -> None:
        self._set_segment(number, "STOP", text)

    @command("[SENSe#]:SEGMent#:SWEep:POINts")
    def segment_points(self, number: int, text: str) -> None:
        self._set_segment(number, "POIN", text)

    @command("[SENSe#]:SEGMent#:POWer[:LEVel]")
    def segment_power(self, number: int, text: str) -> None:
        self._set_segment(number, "POW", text)

    @command("[SENSe#]:SEGMent#:BWIDth[:RESolution]")
    def segment_bandwidth(self, number: int, text: str) -> None:
        self._set_segment(number, "BWID", text)

    def _set_segment(self, number: int, field: str, text: str) -> None:
        if not 1 <= number <= len(self.segments):
            raise Refusal(-114)
        self.segments[number - 1][field] = self._segment_value(field, text)

    def _segment_value(self, field: str, text: str) -> float:
        analyser = self.analyser
        if field == "BWID":
            return analyser.round_bandwidth(analyser.bandwidths.parse(text))
        if field == "POIN":
            return analyser.point_counts.parse(text)
        return (analyser.powers if field == "POW" else analyser.frequencies).parse(text)

    def _set_range(self, start: float, stop: float) -> None:
        self.start, self.stop, self.centre, self.span = start, stop, (start + stop) / 2, stop - start

    def _known(self, name: str) -> str:
        if unquote(name).upper() not in self.traces:
            raise Refusal(-224, f"no trace {unquote(name)}")
        return unquote(name).upper()

    def _parameter(self, name: str) -> Parameter:
        port = f"([1-{self.analyser.port_count}])"
        waves = [re.fullmatch(rf"([AB]){port}(?:D{port})?", wave) for wave in name.upper().split("/", 1)]
        if not all(waves):
            return s_parameter(name, self.analyser.port_count)
        return Parameter(name.upper(), *(Wave(w[1], int(w[2]) - 1, int(w[3] or 1) - 1) for w in waves if w))

    def _all(self) -> list[Parameter]:
        if not self.corrected:
            return sorted({parameter for parameter in self.traces.values() if parameter.above.letter == "S"})
        ports = range(1, self.analyser.port_count + 1)
        return [s_parameter(f"S{i}{j}", len(ports)) for i in ports for j in ports]

    def _acquire(self, sweeps: int) -> Sweep:
        averages = min(sweeps, self.average_count) if self.averaging else 1
        self._sweep = None  # so that a refused sweep leaves no older data to read
        self._sweep = Sweep.take(self.analyser, self.stimulus(), self.analyser.port_count, averages, self.corrected)
        return self._sweep

    def _data(self, parameters: list[Parameter], form: str) -> bytes:
        shape = _FORMATS.get(self.get_format()) if _DATA.parse(form) == "FDAT" else None
        if not parameters:
            raise Refusal(-221, "no such trace")
        sweep = self._acquire(self.average_count) if self.continuous else self._sweep
        if sweep is None:
            raise Refusal(-230)
        traces: Phasors = np.array([sweep.trace(parameter) for parameter in parameters])
        if not self.continuous and (left := self._ends - self.analyser.now()) > INSTANT:
            traces[:, int(traces.shape[1] * (1 - left / (self._ends - self._began))) :] = 0  # not swept yet
        numbers: Reals = shape(traces) if shape else traces.view(float)  # type: ignore[operator]
        return self.analyser.encode(numbers.ravel())
