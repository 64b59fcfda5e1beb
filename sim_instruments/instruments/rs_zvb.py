"""Rohde & Schwarz ZVB network analyser. It starts with a perfect calibration switched on."""

from typing import ClassVar

from labctl.sim_instruments.instruments.base import SIMULATORS
from labctl.sim_instruments.instruments.commands import BOOLEAN, Choice, Integer, Real, Refusal, Setting, command
from labctl.sim_instruments.instruments.rs_channel import Channel
from labctl.sim_instruments.instruments.scpi import Scpi, block
from labctl.sim_instruments.scenes.base import Reals


@SIMULATORS.register("rs-zvb")
class RsZvb(Scpi):
    identity = "Rohde&Schwarz,{variant},1145101008{serial},3.60"
    ranges: ClassVar = {"ZVB8": (300e3, 8e9), "ZVB4": (300e3, 4e9), "ZVB14": (10e6, 14e9), "ZVB20": (10e6, 20e9)}
    variants = tuple(f"{model}-{ports}Port" for model in ranges for ports in (2, 4))
    parts = (Channel,)
    queue_length = 100
    point_counts = Integer(1, 60001)
    powers = Real(-40, 13, "DBM")
    bandwidths = Real(1, 500e3, "HZ")
    bandwidth_steps: ClassVar[tuple[float, ...]] = (1, 2, 5)

    output = Setting("OUTPut#[:STATe]", BOOLEAN, True)
    byte_order = Setting("FORMat:BORDer", Choice("NORMal|SWAPped"), "SWAP")
    active_channel = Setting("INSTrument:NSELect", Integer(1, 255), 1)
    scope = Setting("INITiate#[:IMMediate]:SCOPe", Choice("ALL|SINGle"), "ALL")

    def build(self) -> None:
        model, _, ports = self.variant.partition("-")
        self.frequencies = Real(*self.ranges[model], "HZ")
        self.port_count = int(ports[0])

    @command("SYSTem:PRESet")
    def reset(self) -> None:
        super().reset()
        self.bits = 0  # ASCII
        self.channels: dict[int, Channel] = {}
        self.part(1).define("'Trc1'", "'S21'")

    def live(self) -> bool:
        return self.output and not self.suffers("power_cycle")

    def part(self, number: int) -> Channel:
        if not 1 <= number <= 255:
            raise Refusal(-114)
        if number not in self.channels:
            self.channels[number] = Channel(self, number)
        return self.channels[number]

    def describe(self, refusal: Refusal, header: str) -> str:
        return f"{refusal};{header}" if header else str(refusal)

    def round_bandwidth(self, hertz: float) -> float:
        return float(min(b for n in range(8) for step in self.bandwidth_steps if (b := step * 10**n) >= hertz))

    def encode(self, numbers: Reals) -> bytes:
        if not self.bits:
            return self.show(numbers.tolist()).encode()
        return block(numbers.astype(f"{'<' if self.byte_order == 'SWAP' else '>'}f{self.bits // 8}").tobytes())

    @command("FORMat[:DATA]")
    def set_format(self, form: str, length: str = "32") -> None:
        is_binary, bits = Choice("ASCii|REAL").parse(form) == "REAL", Integer(0, 64).parse(length)
        if is_binary and bits not in (32, 64):
            raise Refusal(-224)
        self.bits = bits if is_binary else 0

    @command("FORMat[:DATA]?")
    def get_format(self) -> str:
        return f"REAL,{self.bits}" if self.bits else "ASC,0"

    @command("ABORt")
    def abort(self) -> None:
        self.busy_until = 0.0
        for channel in self.channels.values():
            channel.abort()

    @command("INSTrument:PORT:COUNt?")
    def ports(self) -> int:
        return self.port_count

    @command("SYSTem:FREQuency?")
    def frequency_limit(self, bound: str) -> float:
        return self.frequencies.parse(Choice("MINimum|MAXimum").parse(bound))

    @command("SYSTem:LANGuage?")
    def language(self) -> str:
        return "'SCPI'"

    @command("CONFigure:CHANnel#[:STATe]")
    def switch_channel(self, number: int, state: str) -> None:
        if BOOLEAN.parse(state):
            self.part(number)
        else:
            self.channels.pop(number, None)

    @command("CONFigure:CHANnel#[:STATe]?")
    def has_channel(self, number: int) -> bool:
        return number in self.channels

    @command("CONFigure:CHANnel:CATalog?")
    def channel_names(self) -> str:
        return "'" + ",".join(f"{number},Ch{number}" for number in sorted(self.channels)) + "'"

    @command("CALCulate#:PARameter:DELete:ALL")
    def delete_traces(self, _number: int) -> None:
        for channel in self.channels.values():
            channel.traces, channel.group = {}, {}

    @command(
        "SYSTem:DISPlay:UPDate",
        "SYSTem:LANGuage",
        "DISPlay[:WINDow#]:STATe",
        "DISPlay[:WINDow#]:TRACe#:FEED|EFEed",
        "DISPlay[:WINDow#]:TRACe#:Y[:SCALe]:AUTO",
        "@LOC|@REM",
    )
    def front_panel(self, *_: object) -> None:
        """There is none."""
