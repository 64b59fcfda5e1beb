"""Keithley 2400 SourceMeter."""

import re
import struct
from typing import Any

from labctl.sim_instruments.instruments.base import SIMULATORS
from labctl.sim_instruments.instruments.commands import (
    BOOLEAN,
    Choice,
    Integer,
    Real,
    Refusal,
    Setting,
    command,
    unquote,
)
from labctl.sim_instruments.instruments.scpi import Scpi
from labctl.sim_instruments.instruments.source import OperatingPoint, force_current, force_voltage

_VOLTS, _AMPERES = Real(-210, 210, "V"), Real(-1.05, 1.05, "A")
_RANGES = {"volt": (0.21, 2.1, 21.0, 210.0), "curr": (1.05e-6, 1.05e-5, 1.05e-4, 1.05e-3, 1.05e-2, 0.105, 1.05)}
_ELEMENTS = ("VOLT", "CURR", "RES", "TIME", "STAT")
_ELEMENT = Choice("VOLTage|CURRent|RESistance|TIME|STATus")
_FUNCTION = Choice("VOLTage|CURRent|RESistance")
_LEVEL = "[:LEVel][:IMMediate][:AMPLitude]"
_UNAVAILABLE, _OVERFLOW = 9.91e37, 9.9e37
_NOISE_PER_RANGE = 2e-6  # rms, at one power-line cycle


def _range_for(quantity: str, value: float) -> float:
    return next((top for top in _RANGES[quantity] if abs(value) <= top), _RANGES[quantity][-1])


@SIMULATORS.register("keithley-2400")
class Keithley2400(Scpi):
    """Settings of voltage and current are named alike, so that a rule is written once for both."""

    identity = "KEITHLEY INSTRUMENTS INC.,MODEL 2400,1{serial},C30   Mar 17 2006 09:29:29/A02  /K/J"
    message_end = re.compile(rb"[\r\n]")
    ailments = ("open_interlock",)

    output = Setting("OUTPut[:STATe]", BOOLEAN, False)
    mode = Setting("SOURce:FUNCtion[:MODE]", Choice("VOLTage|CURRent"), "VOLT")
    volt_level = Setting(f"SOURce:VOLTage{_LEVEL}", _VOLTS, 0.0)
    curr_level = Setting(f"SOURce:CURRent{_LEVEL}", _AMPERES, 0.0)
    volt_source_range = Setting("SOURce:VOLTage:RANGe", _VOLTS, 21.0)
    curr_source_range = Setting("SOURce:CURRent:RANGe", _AMPERES, 1.05e-4)
    volt_source_auto = Setting("SOURce:VOLTage:RANGe:AUTO", BOOLEAN, True)
    curr_source_auto = Setting("SOURce:CURRent:RANGe:AUTO", BOOLEAN, True)
    volt_sweep = Setting("SOURce:VOLTage:MODE", Choice("FIXed"), "FIX")
    curr_sweep = Setting("SOURce:CURRent:MODE", Choice("FIXed"), "FIX")
    volt_limit = Setting("[SENSe]:VOLTage[:DC]:PROTection[:LEVel]", _VOLTS, 21.0)
    curr_limit = Setting("[SENSe]:CURRent[:DC]:PROTection[:LEVel]", _AMPERES, 1.05e-4)
    volt_sense_range = Setting("[SENSe]:VOLTage[:DC]:RANGe[:UPPer]", _VOLTS, 21.0)
    curr_sense_range = Setting("[SENSe]:CURRent[:DC]:RANGe[:UPPer]", _AMPERES, 1.05e-4)
    volt_sense_auto = Setting("[SENSe]:VOLTage[:DC]:RANGe:AUTO", BOOLEAN, True)
    curr_sense_auto = Setting("[SENSe]:CURRent[:DC]:RANGe:AUTO", BOOLEAN, True)
    resistance_mode = Setting("[SENSe]:RESistance:MODE", Choice("MANual|AUTO"), "MAN")
    resistance_auto = Setting("[SENSe]:RESistance:RANGe:AUTO", BOOLEAN, True)
    nplc = Setting("[SENSe]:VOLTage|CURRent|RESistance[:DC]:NPLCycles", Real(0.01, 10), 1.0)
    concurrent = Setting("[SENSe]:FUNCtion:CONCurrent", BOOLEAN, True)
    filtering = Setting("[SENSe]:AVERage[:STATe]", BOOLEAN, False)
    filter_count = Setting("[SENSe]:AVERage:COUNt", Integer(1, 100), 10)
    filter_type = Setting("[SENSe]:AVERage:TCONtrol", Choice("REPeat|MOVing"), "REP")
    source_delay = Setting("SOURce:DELay", Real(0, 9999.999, "S"), 0.0)
    automatic_delay = Setting("SOURce:DELay:AUTO", BOOLEAN, True)
    automatic_off = Setting("SOURce:CLEar:AUTO", BOOLEAN, False)
    off_state = Setting("OUTPut:SMODe", Choice("NORMal|ZERO|HIMPedance|GUARd"), "NORM")
    four_wire = Setting("SYSTem:RSENse", BOOLEAN, False)
    auto_zero = Setting("SYSTem:AZERo[:STATe]", BOOLEAN, True)
    beeper = Setting("SYSTem:BEEPer:STATe", BOOLEAN, True)
    line_frequency = Setting("SYSTem:LFRequency", Integer(50, 60), 50)
    display = Setting("DISPlay:ENABle", BOOLEAN, True)
    terminals = Setting("ROUTe:TERMinals", Choice("FRONt|REAR"), "FRON")
    trigger_count = Setting("TRIGger[:SEQuence]:COUNt", Integer(1, 2500), 1)
    trigger_delay = Setting("TRIGger[:SEQuence]:DELay", Real(0, 999.9999, "S"), 0.0)
    trigger_source = Setting("TRIGger[:SEQuence]:SOURce", Choice("IMMediate"), "IMM")
    arm_count = Setting("ARM[:SEQuence][:LAYer]:COUNt", Integer(1, 2500), 1)
    arm_source = Setting("ARM[:SEQuence][:LAYer]:SOURce", Choice("IMMediate"), "IMM")
    byte_order = Setting("FORMat:BORDer", Choice("NORMal|SWAPped"), "NORM")
    buffer_size = Setting("TRACe|DATA:POINts", Integer(1, 2500), 100)
    buffer_feed = Setting("TRACe|DATA:FEED", Choice("SENSe|SENSe1"), "SENS")
    buffer_control = Setting("TRACe|DATA:FEED:CONTrol", Choice("NEXT|NEVer"), "NEV")
    measurement_mask = Setting("STATus:MEASurement:ENABle", Integer(0, 65535), 0)

    def power_on(self) -> None:
        self._switched_on = self.now()
        self._buffer: list[dict[str, float]] = []
        super().power_on()

    @command("SYSTem:PRESet")
    def reset(self) -> None:
        super().reset()
        self._functions = {"CURR"}
        self._elements = list(_ELEMENTS)
        self._binary = False
        self._readings: list[dict[str, float]] = []
        self._settled: tuple[object, ...] = ()

    def live(self) -> bool:
        return self.output

    def suffer(self, kind: str, until: float) -> None:
        super().suffer(kind, until)
        self.output = False
        self.settle()

    def join(self, replies: list[bytes]) -> bytes:
        return b";".join(replies) + (b"\r" if self.serial else b"\n")

    def show_real(self, value: float) -> str:
        return f"{value:+.6E}"

    def summary(self) -> int:
        return super().summary() | bool(self.condition() & self.measurement_mask)

    def adjust(self, name: str, value: Any) -> None:
        quantity, _, field = name.partition("_")
        if name == "output" and value and self.suffers("open_interlock"):
            raise Refusal(802, "OUTPUT blocked by output enable")
        if field == "count" and quantity != "filter":
            if value * (self.arm_count if quantity == "trigger" else self.trigger_count) > 2500:
                raise Refusal(-221)
        elif field.endswith("_range"):
            value = _range_for(quantity, value)
            if field == "source_range" and abs(getattr(self, f"{quantity}_level")) > value:
                raise Refusal(-221)
            setattr(self, name.replace("range", "auto"), False)
        elif field == "limit" and abs(value) < getattr(self, f"{quantity}_sense_range") / 1050:
            raise Refusal(822, "Too small for sense range")
        elif field == "level":
            self._make_room(quantity, value)
        elif name == "concurrent" and not value:
            self._functions = {"VOLT"}
        super().adjust(name, value)

    def settle(self) -> None:
        limit = self._limit()
        force, level = (force_current, self.curr_level) if self.mode == "CURR" else (force_voltage, self.volt_level)
        if self._settled != (state := (self.output, force, level, limit)):
            self._settled = state
            self._point = force(self.scene.load(self.name), level, limit) if self.output else OperatingPoint()
            self.scene.drive(self.name, self._point.current)

    @command("[SENSe]:FUNCtion[:ON]")
    def add_functions(self, first: str, *others: str) -> None:
        if others and not self.concurrent:
            raise Refusal(-221)
        self._functions = self._named(first, *others) | (self._functions if self.concurrent else set())

    @command("[SENSe]:FUNCtion:OFF")
    def remove_functions(self, first: str, *others: str) -> None:
        self._functions -= self._named(first, *others)

    @command("[SENSe]:FUNCtion[:ON]:ALL")
    def add_all_functions(self) -> None:
        self.concurrent, self._functions = True, {"VOLT", "CURR", "RES"}

    @command("[SENSe]:FUNCtion:OFF:ALL")
    def remove_all_functions(self) -> None:
        self._functions = set()

    @command("[SENSe]:FUNCtion[:ON]?")
    def functions(self) -> list[str]:
        return [f'"{name}"' for name in ("VOLT:DC", "CURR:DC", "RES") if name[:4] in self._functions] or ['""']

    @command("FORMat:ELEMents[:SENSe]")
    def set_elements(self, first: str, *others: str) -> None:
        self._elements = sorted({_ELEMENT.parse(name) for name in (first, *others)}, key=_ELEMENTS.index)

    @command("FORMat:ELEMents[:SENSe]?")
    def get_elements(self) -> list[str]:
        return self._elements

    @command("FORMat[:DATA]")
    def set_format(self, form: str, _length: str = "") -> None:
        binary = Choice("ASCii|REAL|SREal").parse(form) != "ASC"
        if binary and self.serial:
            raise Refusal(701, "ASCII only with RS-232")
        self._binary = binary

    @command("FORMat[:DATA]?")
    def get_format(self) -> str:
        return "REAL,32" if self._binary else "ASC"

    @command("[SENSe]:VOLTage[:DC]:PROTection:TRIPped?")
    def voltage_tripped(self) -> bool:
        return self._point.limited and self.mode == "CURR"

    @command("[SENSe]:CURRent[:DC]:PROTection:TRIPped?")
    def current_tripped(self) -> bool:
        return self._point.limited and self.mode == "VOLT"

    @command("OUTPut:ENABle|INTerlock:TRIPped?")
    def enabled(self) -> bool:
        return not self.suffers("open_interlock")

    @command("STATus:MEASurement:CONDition?", "STATus:MEASurement[:EVENt]?")
    def condition(self) -> int:
        self.polled(self.busy_until)
        full = len(self._buffer) >= self.buffer_size and not self.busy()
        return full << 9 | self.enabled() << 11 | self._point.limited << 14

    @command("INITiate[:IMMediate]")
    def initiate(self) -> None:
        if self.busy():
            raise Refusal(-213)
        if self.automatic_off:
            self.adjust("output", True)
            self.settle()
        if not self.output:
            raise Refusal(803, "Not permitted with OUTPUT off")
        cycles = self.nplc * (self.filter_count if self.filtering else 1)
        each = cycles / 50 * 3 + 2e-3 + self.source_delay + self.trigger_delay
        count, now = self.trigger_count * self.arm_count, self.now()
        self._readings = [self._reading(cycles, now + each * (n + 1)) for n in range(count)]
        self.busy_until = now + each * count
        if self.buffer_control == "NEXT":
            self._buffer = (self._buffer + self._readings)[: self.buffer_size]
        self.output = not self.automatic_off

    @command("ABORt")
    def abort(self) -> None:
        self.busy_until = 0.0

    @command("FETCh?", "[SENSe]:DATA[:LATest]?")
    def fetch(self) -> bytes:
        self.finish()
        return self._encode(self._readings)

    @command("READ?")
    def read(self) -> bytes:
        self.abort()
        self.initiate()
        self.settle()
        return self.fetch()

    @command("CONFigure:VOLTage[:DC]")
    def configure_voltage(self) -> None:
        self._configure("VOLT")

    @command("CONFigure:CURRent[:DC]")
    def configure_current(self) -> None:
        self._configure("CURR")

    @command("CONFigure:RESistance")
    def configure_resistance(self) -> None:
        self._configure("RES")

    @command("MEASure?")
    def measure(self) -> bytes:
        self._configure(*self._functions)
        return self.read()

    @command("MEASure:VOLTage[:DC]?")
    def measure_voltage(self) -> bytes:
        self._configure("VOLT")
        return self.read()

    @command("MEASure:CURRent[:DC]?")
    def measure_current(self) -> bytes:
        self._configure("CURR")
        return self.read()

    @command("MEASure:RESistance?")
    def measure_resistance(self) -> bytes:
        self._configure("RES")
        return self.read()

    @command("TRACe|DATA:CLEar")
    def clear_buffer(self) -> None:
        self._buffer = []

    @command("TRACe|DATA:POINts:ACTual?")
    def stored(self) -> int:
        self.finish()
        return len(self._buffer)

    @command("TRACe|DATA:DATA?")
    def buffer(self) -> bytes:
        self.finish()
        return self._encode(self._buffer)

    @command("STATus:PRESet")
    def preset_status(self) -> None:
        self.measurement_mask = 0

    @command("STATus:QUEue:CLEar", "SYSTem:CLEar")
    def clear_errors(self) -> None:
        self.errors.clear()

    @command("SYSTem:BEEPer[:IMMediate]", "SYSTem:LOCal|REMote")
    def front_panel(self, *_: str) -> None:
        """There is none."""

    def _make_room(self, quantity: str, level: float) -> None:
        if getattr(self, f"{quantity}_source_auto"):
            setattr(self, f"{quantity}_source_range", _range_for(quantity, level))
        elif abs(level) > getattr(self, f"{quantity}_source_range"):
            raise Refusal(-222)

    def _limit(self) -> float:
        """The compliance, or less on a low fixed measuring range or at the edge of the power envelope."""
        if self.mode == "CURR":
            other, envelope = "volt", 21.0 if abs(self.curr_level) > 0.105 else 210.0
        else:
            other, envelope = "curr", 0.105 if abs(self.volt_level) > 21 else 1.05
        top = envelope if getattr(self, f"{other}_sense_auto") else getattr(self, f"{other}_sense_range")
        return float(min(abs(getattr(self, f"{other}_limit")), top, envelope))

    def _named(self, *names: str) -> set[str]:
        return {_FUNCTION.parse(unquote(name).upper().removesuffix(":DC")) for name in names}

    def _configure(self, *functions: str) -> None:
        """As on the real one, this switches the output on."""
        self._functions = set(functions) | (self._functions if self.concurrent else set())
        for name in ("nplc", "trigger_count", "arm_count", *(f"{f.lower()}_sense_auto" for f in functions)):
            self.values.pop(name, None)
        self.adjust("output", True)
        self.settle()

    def _reading(self, cycles: float, time: float) -> dict[str, float]:
        point, reading = self._point, {"TIME": time - self._switched_on}
        for name, true, level in (("VOLT", point.voltage, self.volt_level), ("CURR", point.current, self.curr_level)):
            if self._functions & {name, "RES"}:
                reading[name] = true + self.noise(_NOISE_PER_RANGE * _range_for(name.lower(), true) / cycles**0.5)
            else:
                reading[name] = level if name == self.mode else _UNAVAILABLE
        ohms = reading["VOLT"] / reading["CURR"] if reading["CURR"] else _OVERFLOW
        reading["RES"] = ohms if "RES" in self._functions else _UNAVAILABLE
        by_range = self._limit() < abs(self.volt_limit if self.mode == "CURR" else self.curr_limit)
        bits = {2: self.terminals == "FRON", 16 if by_range else 3: point.limited, 22: self.four_wire}
        bits |= {11 + n: name in self._functions for n, name in enumerate(_ELEMENTS[:3])}
        bits[14 if self.mode == "VOLT" else 15] = True
        return reading | {"STAT": float(sum(state << bit for bit, state in bits.items()))}

    def _encode(self, readings: list[dict[str, float]]) -> bytes:
        if not readings:
            raise Refusal(-230)
        numbers = [reading[element] for reading in readings for element in self._elements]
        if self._binary:
            return b"#0" + struct.pack(f"{'<' if self.byte_order == 'SWAP' else '>'}{len(numbers)}f", *numbers)
        return self.show(numbers).encode()
