"""What the SCPI analysers' languages share: channels with a stimulus, and numbers as text or blocks."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from labctl.sim_instruments.instruments.analyser import Parameter, Stimulus, Sweep, s_parameter
from labctl.sim_instruments.instruments.base import INSTANT
from labctl.sim_instruments.instruments.commands import BOOLEAN, Choice, Integer, Part, Real, Refusal, Setting, command
from labctl.sim_instruments.instruments.scpi import Scpi, block
from labctl.sim_instruments.scenes.base import Phasors, Reals

_FORMATS: Mapping[str, Any] = {
    "MLOG": lambda s: 20 * np.log10(np.maximum(np.abs(s), 1e-20)),
    "MLIN": np.abs,
    "PHAS": lambda s: np.angle(s, deg=True),
    "UPH": lambda s: np.degrees(np.unwrap(np.angle(s))),
    "REAL": np.real,
    "IMAG": np.imag,
}
_FORMAT = Choice("MLOGarithmic|MLINear|PHASe|UPHase|REAL|IMAGinary|POLar|SMITh")


@dataclass(frozen=True)
class Clipped(Real):
    """A value out of range becomes the nearest one, with no error."""

    def parse(self, text: str) -> float:
        if text.upper().startswith(("MIN", "MAX")):
            return super().parse(text)
        return min(max(Real(unit=self.unit).parse(text), self.low), self.high)


@dataclass
class Segment:
    start: float
    stop: float
    points: int
    power: float | None = None  # the channel's
    bandwidth: float | None = None


class Analyser(Scpi):
    """It starts with RF on and a perfect calibration. A variant's name ends in its port count: `-4Port`."""

    ranges: ClassVar[Mapping[str, tuple[float, float]]]  # by model
    number_kind: ClassVar[type[Real]] = Real
    point_counts: ClassVar[Integer]
    average_counts: ClassVar[Integer]
    powers: ClassVar[Real]
    bandwidths: ClassVar[Real]
    bandwidth_steps: ClassVar[tuple[float, ...]] = (1, 1.5, 2, 3, 5, 7)
    presets: ClassVar[Mapping[str, Any]] = {}  # of a channel
    queue_length = 100

    output = Setting("OUTPut#[:STATe]", BOOLEAN, True)
    byte_order = Setting("FORMat:BORDer", Choice("NORMal|SWAPped"), "NORM")

    def build(self) -> None:
        self.model, _, ports = self.variant.partition("-")
        self.frequencies = self.number_kind(*self.ranges[self.model], "HZ")
        self.port_count = self.cable_count = int(ports[0])

    def attach(self, name: str, entry: Mapping[str, Any]) -> None:
        """Only the ports that the bench uses have cables. Unless a variant is named, it has enough of them."""
        if entry.get("ports", 0) > self.port_count and name not in self.scene.options.models:
            self.variant = f"{self.model}-4Port"
            self.build()
        self.cable_count = min(entry.get("ports", self.port_count), self.port_count)

    def identify(self) -> str:
        return self.identity.format(variant=self.variant, model=self.model, serial=self.serial_number)

    def reset(self) -> None:
        super().reset()
        self.bits = 0  # ASCII
        self.channels: dict[int, Any] = {}

    def live(self) -> bool:
        return self.output and not self.suffers("power_cycle")

    def part(self, number: int) -> Any:
        if not 1 <= number <= 255:
            raise Refusal(-114)
        if number not in self.channels:
            channel: Any = self.parts[0]
            self.channels[number] = channel(self, number)
        return self.channels[number]

    def round_bandwidth(self, hertz: float) -> float:
        return float(min(b for n in range(8) for step in self.bandwidth_steps if (b := step * 10**n) >= hertz))

    def encode(self, numbers: Reals) -> bytes:
        if not self.bits:
            return self.show(numbers.tolist()).encode()
        return self.frame(numbers.astype(f"{'<' if self.byte_order == 'SWAP' else '>'}f{self.bits // 8}").tobytes())

    def frame(self, payload: bytes) -> bytes:
        return block(payload)

    @command("FORMat[:DATA]")
    def set_format(self, form: str, length: str = "32") -> None:
        is_binary, bits = Choice("ASCii|REAL").parse(form) == "REAL", Integer(0, 64).parse(length)
        if is_binary and bits not in (32, 64):
            raise Refusal(-224)
        self.bits = bits if is_binary else 0

    @command("FORMat[:DATA]?")
    def get_format(self) -> Any:
        return ["REAL" if self.bits else "ASC", self.bits]

    @command("ABORt")
    def abort(self) -> None:
        self.busy_until = 0.0
        for channel in self.channels.values():
            channel.abort()


class Keysight(Analyser):
    """Numbers are signed, and a setting out of range is clipped without a word."""

    number_kind = Clipped
    no_error = '+0,"No error"'

    def show(self, value: Any) -> str:
        return f"{value:+d}" if type(value) is int else super().show(value)

    def show_real(self, value: float) -> str:
        mantissa, exponent = f"{value:+.11E}".split("E")
        return f"{mantissa}E{int(exponent):+04d}"


class Channel(Part):
    """Its traces are by name; a model whose traces are numbered names them by their numbers."""

    start = Setting[float]("[SENSe#]:FREQuency:STARt", lambda self: self.analyser.frequencies, 0.0)
    stop = Setting[float]("[SENSe#]:FREQuency:STOP", lambda self: self.analyser.frequencies, 0.0)
    centre = Setting[float]("[SENSe#]:FREQuency:CENTer", lambda self: self.analyser.frequencies, 0.0)
    span = Setting[float]("[SENSe#]:FREQuency:SPAN", lambda self: Real(0, self.analyser.frequencies.high, "HZ"), 0.0)
    fixed = Setting[float]("[SENSe#]:FREQuency:CW|FIXed", lambda self: self.analyser.frequencies, 1e9)
    spacing = Setting("[SENSe#]:SWEep:TYPE", Choice("LINear|LOGarithmic|SEGMent|CW|POINt"), "LIN")
    points = Setting[int]("[SENSe#]:SWEep:POINts", lambda self: self.analyser.point_counts, 201)
    automatic_time = Setting("[SENSe#]:SWEep:TIME:AUTO", BOOLEAN, True)
    bandwidth = Setting[float]("[SENSe#]:BANDwidth|BWIDth[:RESolution]", lambda self: self.analyser.bandwidths, 1e4)
    power = Setting[float]("SOURce#:POWer#[:LEVel][:IMMediate][:AMPLitude]", lambda self: self.analyser.powers, 0.0)
    averaging = Setting("[SENSe#]:AVERage[:STATe]", BOOLEAN, False)
    average_count = Setting[int]("[SENSe#]:AVERage:COUNt", lambda self: self.analyser.average_counts, 10)
    corrected = Setting("[SENSe#]:CORRection[:STATe]", BOOLEAN, True)

    def __init__(self, analyser: Any, number: int) -> None:
        self.analyser = analyser
        self.number = number
        self.values = dict(analyser.presets)
        self.traces: dict[str, Parameter] = {}
        self.formats: dict[str, str] = {}
        self.selected = ""
        self.segments: list[Segment] = []
        self.began = self.ends = -math.inf
        self._sweep: Sweep | None = None
        self._averaged = 0
        self._set_range(analyser.frequencies.low, analyser.frequencies.high)

    def free_running(self) -> bool:
        raise NotImplementedError

    def adjust(self, name: str, value: Any) -> None:
        if name in ("start", "stop", "centre", "span", "spacing", "points", "bandwidth", "power", "averaging"):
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

    def table(self) -> list[Segment]:
        """The segments as they are swept."""
        return self.segments

    def stimulus(self) -> Stimulus:
        if self.spacing == "SEGM" and self.table():
            pieces = [
                (np.linspace(s.start, s.stop, s.points), self.power if s.power is None else s.power, s.bandwidth)
                for s in self.table()
            ]
        else:
            ends = (self.fixed, self.fixed) if self.spacing in ("CW", "POIN") else (self.start, self.stop)
            pieces = [((np.geomspace if self.spacing == "LOG" else np.linspace)(*ends, self.points), self.power, None)]
        columns = [np.broadcast_arrays(grid, power, bandwidth or self.bandwidth) for grid, power, bandwidth in pieces]
        return Stimulus(*np.concatenate(columns, axis=1))

    @command("[SENSe#]:SWEep:TIME?")
    def sweep_time(self) -> float:
        return self.stimulus().seconds

    @command("[SENSe#]:AVERage:CLEar")
    def clear_average(self) -> None:
        self._averaged = 0

    @command("CALCulate#:FORMat")
    def set_format(self, name: str) -> None:
        self.formats[self.selected] = _FORMAT.parse(name)

    @command("CALCulate#:FORMat?")
    def get_format(self) -> str:
        return self.formats.get(self.selected, "MLOG")

    def frequencies(self) -> bytes:
        return bytes(self.analyser.encode(self.stimulus().frequency))

    def begin(self, sweeps: int) -> None:
        """Start that many sweeps, each of which drives in turn every port that a trace needs."""
        self._averaged += sweeps
        sweep = self._acquire(self._averaged)
        driven = {parameter.source for parameter in self.traces.values()}
        self.began = self.analyser.now()
        self.ends = self.began + sweep.stimulus.seconds * max(1, len(driven)) * sweeps

    def sweeping(self) -> bool:
        return bool(self.ends - self.analyser.now() > INSTANT)

    def abort(self) -> None:
        if self.sweeping():
            self._sweep, self.ends = None, -math.inf

    def s_parameters(self, ports: Iterable[int]) -> list[Parameter]:
        """Row by row."""
        ports = list(ports)
        return [s_parameter(f"S{i}{j}", self.analyser.port_count) for i in ports for j in ports]

    def selection(self) -> list[Parameter]:
        return [self.traces[self.selected]] if self.selected in self.traces else []

    def measured(self, parameters: list[Parameter], raw: bool = False) -> Phasors:
        """As [trace, frequency]."""
        if not parameters:
            raise Refusal(-221, "no such trace")
        sweep = self._acquire(self.average_count) if self.free_running() else self._sweep
        if sweep is None:
            raise Refusal(-230)
        traces = np.array([sweep.trace(parameter, raw) for parameter in parameters])
        if not self.free_running() and self.sweeping():
            done = (self.analyser.now() - self.began) / (self.ends - self.began)
            traces[:, int(traces.shape[1] * done) :] = 0  # not swept yet
        return traces

    def formatted(self, traces: Phasors) -> Reals:
        """One number for each point, or two in the polar formats."""
        return np.asarray(_FORMATS.get(self.get_format(), pairs)(traces)).ravel()

    def segment_value(self, field: str, text: str) -> float:
        analyser = self.analyser
        if field == "bandwidth":
            return float(analyser.round_bandwidth(analyser.bandwidths.parse(text)))
        kind = {"points": Integer(1, analyser.point_counts.high), "power": analyser.powers}.get(
            field, analyser.frequencies
        )
        value: float = kind.parse(text)
        return value

    def _set_range(self, start: float, stop: float) -> None:
        self.start, self.stop, self.centre, self.span = start, stop, (start + stop) / 2, stop - start

    def _acquire(self, sweeps: int) -> Sweep:
        averages = min(sweeps, self.average_count) if self.averaging else 1
        self._sweep = None  # so that a refused sweep leaves no older data to read
        analyser = self.analyser
        ports = (analyser.cable_count, analyser.port_count)
        self._sweep = Sweep.take(analyser, self.stimulus(), ports, averages, self.corrected)
        return self._sweep


def pairs(traces: Phasors) -> Reals:
    """Real and imaginary parts in turn."""
    return traces.view(float).ravel()
