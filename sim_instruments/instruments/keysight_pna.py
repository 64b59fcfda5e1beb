"""Keysight PNA network analyser."""

import re
from dataclasses import replace
from itertools import count
from typing import Any, ClassVar

import numpy as np

from labctl.sim_instruments.instruments.analyser import Parameter, Wave, s_parameter
from labctl.sim_instruments.instruments.base import SIMULATORS
from labctl.sim_instruments.instruments.channel import Clipped, Keysight, Segment, pairs
from labctl.sim_instruments.instruments.commands import BOOLEAN, Choice, Integer, Refusal, Setting, command, unquote
from labctl.sim_instruments.instruments.named_channel import NamedChannel
from labctl.sim_instruments.scenes.base import Phasors


class PnaChannel(NamedChannel):
    """Traces are single-precision inside the instrument. Defining one does not select it."""

    group_count = Setting("[SENSe#]:SWEep:GROups:COUNt", Integer(1, 2_000_000), 1)
    average_mode = Setting("[SENSe#]:AVERage:MODE", Choice("POINt|SWEep"), "SWE")
    coupled = Setting("SOURce#:POWer:COUPle", BOOLEAN, True)
    own_bandwidths = Setting("[SENSe#]:SEGMent:BWIDth[:RESolution]:CONTrol", BOOLEAN, False)
    own_powers = Setting("[SENSe#]:SEGMent:POWer[:LEVel]:CONTrol", BOOLEAN, False)

    def __init__(self, analyser: Any, number: int) -> None:
        super().__init__(analyser, number)
        self.mode = "CONT"
        self.numbers: dict[str, int] = {}
        self._enabled: list[Segment] = []  # a new segment is off

    def free_running(self) -> bool:
        return bool(self.mode == "CONT" and self.analyser.source == "IMM")

    def adjust(self, name: str, value: Any) -> None:
        super().adjust(name, "LIN" if name == "spacing" and value == "SEGM" and not self.table() else value)

    @command("[SENSe#]:SWEep:MODE")
    def set_mode(self, mode: str) -> None:
        mode = Choice("HOLD|CONTinuous|GROups|SINGle").parse(mode)
        self.abort()
        self.mode, self.analyser.busy_until = "HOLD", 0.0
        if mode in ("SING", "GRO") and self.analyser.source == "IMM":
            self.begin(self.group_count if mode == "GRO" else 1)
        self.mode = mode

    def begin(self, sweeps: int) -> None:
        super().begin(sweeps)
        self.analyser.busy_until = self.ends

    @command("[SENSe#]:SWEep:MODE?")
    def present_mode(self) -> str:
        self.analyser.polled(self.ends)
        if self.mode in ("SING", "GRO") and self.analyser.source == "IMM" and not self.sweeping():
            self.mode = "HOLD"
        return self.mode

    @command("INITiate#[:IMMediate]")
    def initiate(self) -> None:
        if self.analyser.source != "MAN":
            raise Refusal(-213)
        self.begin(1)

    def table(self) -> list[Segment]:
        return [
            replace(
                s, power=s.power if self.own_powers else None, bandwidth=s.bandwidth if self.own_bandwidths else None
            )
            for s in self.segments
            if any(s is enabled for enabled in self._enabled)
        ]

    @command("[SENSe#]:SEGMent#[:STATe]")
    def enable_segment(self, number: int, state: str) -> None:
        chosen = self.segment(number)
        others = [s for s in self.segments if s is not chosen and any(s is enabled for enabled in self._enabled)]
        self._enabled = [*others, chosen] if BOOLEAN.parse(state) else others

    def parameter(self, text: str) -> Parameter:
        name, port = text.strip("'\""), f"([1-{self.analyser.port_count}])"
        if ratio := re.fullmatch(rf"([ab]){port}/?([ab]){port}, ?{port}", name):  # upper case names other receivers
            above, below = (Wave(ratio[n].upper(), int(ratio[n + 1]) - 1, int(ratio[5]) - 1) for n in (1, 3))
            return Parameter(name.replace(" ", "").replace(",", "_"), above, below)
        return s_parameter(name, self.analyser.port_count)

    @command("CALCulate#:PARameter[:DEFine]:EXTended")
    def define(self, name: str, parameter: str) -> None:
        if any(unquote(name) in channel.traces for channel in self.analyser.channels.values()):
            raise Refusal(-221, "duplicate measurement name")
        taken = {channel.numbers[trace] for channel in self.analyser.channels.values() for trace in channel.traces}
        self.traces[unquote(name)] = self.parameter(parameter)
        self.numbers[unquote(name)] = next(number for number in count(1) if number not in taken)

    @command("CALCulate#:PARameter:MODify:EXTended")
    def modify(self, parameter: str) -> None:
        self.selected_number()
        self.traces[self.selected] = self.parameter(parameter)

    @command("CALCulate#:PARameter:MNUMber[:SELect]")
    def select_number(self, number: str, _fast: str = "") -> None:
        wanted = Integer(1, 2000).parse(number)
        self.select("'" + next((name for name in self.traces if self.numbers[name] == wanted), "") + "'")

    @command("CALCulate#:PARameter:MNUMber[:SELect]?")
    def selected_number(self) -> int:
        if not self.selection():
            raise Refusal(-221, "no measurement is selected")
        return self.numbers[self.selected]

    @command("CALCulate#:PARameter:CATalog[:EXTended]?")
    def catalogue(self) -> str:
        return f'"{self.listing() or "NO CATALOG"}"'

    def measured(self, parameters: list[Parameter], raw: bool = False) -> Phasors:
        return super().measured(parameters, raw).astype(np.complex64).astype(complex)

    @command("CALCulate#:DATA?")
    def trace_data(self, form: str) -> bytes:
        form = Choice("SDATA|FDATA|RDATA").parse(form)
        traces = self.measured(self.selection(), raw=form == "RDATA")
        return bytes(self.analyser.encode(self.formatted(traces) if form == "FDATA" else pairs(traces)))

    @command("CALCulate#:X[:VALues]?")
    def trace_stimulus(self) -> bytes:
        self.selected_number()
        return self.frequencies()

    @command("[SENSe#]:X[:VALues]?")
    def stimulus_data(self) -> bytes:
        return self.frequencies()

    @command("CALCulate#:DATA:SNP:PORTs?")
    def columns(self, listed: str) -> bytes:
        """As the columns of a Touchstone file, so S21 comes before S12 in a two-port. What was not measured is 0."""
        self.selected_number()
        ports = [Integer(1, self.analyser.port_count).parse(port) for port in re.findall(r"[^, ]+", unquote(listed))]
        parameters = self.s_parameters(ports)
        if len(ports) == 2:
            parameters[1:3] = parameters[2:0:-1]
        known = [self.corrected or parameter in self.traces.values() for parameter in parameters]
        s = self.measured(parameters) * np.array(known)[:, None]
        size = np.abs(s) if self.analyser.snp_format == "MA" else 20 * np.log10(np.maximum(np.abs(s), 1e-10))
        halves = (s.real, s.imag) if self.analyser.snp_format == "RI" else (size, np.angle(s, deg=True))
        return bytes(self.analyser.encode(np.append(self.stimulus().frequency, np.stack(halves, axis=1))))


@SIMULATORS.register("keysight-pna")
class KeysightPna(Keysight):
    identity = "Keysight Technologies,{model},MY48{serial},A.10.65.01"
    ranges: ClassVar = {
        "N5230C": (3e5, 13.5e9),
        "N5222B": (1e7, 26.5e9),
        "N5242A": (1e7, 26.5e9),
        "N5245A": (1e7, 5e10),
    }
    variants = tuple(f"{model}-{ports}Port" for model in ranges for ports in (2, 4))
    parts = (PnaChannel,)
    point_counts = Integer(1, 100001)
    average_counts = Integer(1, 65536)
    powers = Clipped(-90, 13, "DBM")
    bandwidths = Clipped(1, 15e6, "HZ")
    presets: ClassVar = {"bandwidth": 100e3, "average_count": 1}

    source = Setting("TRIGger[:SEQuence]:SOURce", Choice("IMMediate|EXTernal|MANual"), "IMM")
    snp_format = Setting("MMEMory:STORe:TRACe:FORMat:SNP", Choice("MA|DB|RI|AUTO"), "AUTO")

    @command("SYSTem:PRESet")
    def reset(self) -> None:
        super().reset()
        self.part(1).define("'CH1_S11_1'", "S11")
        self.part(1).select("'CH1_S11_1'")

    @command("SYSTem:FPReset")
    def preset_without_traces(self) -> None:
        self.reset()
        self.delete_traces(1)

    @command("CALCulate#:PARameter:DELete:ALL")
    def delete_traces(self, _number: int) -> None:
        for channel in self.channels.values():
            channel.traces = {}

    @command("INITiate:CONTinuous")
    def set_continuous(self, state: str) -> None:
        self.source = "IMM" if BOOLEAN.parse(state) else "MAN"

    @command("*OPT?")
    def fitted(self) -> str:
        return f'"{self.port_count}00"'

    @command("SYSTem:CAPability:HARDware:PORTs:COUNt?")
    def ports(self) -> int:
        return self.port_count

    @command("SYSTem:CHANnels:CATalog?")
    def channel_numbers(self) -> str:
        return '"' + ",".join(map(str, sorted(self.channels))) + '"'

    @command("DISPlay:WINDow#[:STATe]", "DISPlay:WINDow#:TRACe#:FEED")
    def front_panel(self, *_: object) -> None:
        """There is none."""
