"""Thorlabs ITC4000 and LDC4000 laser diode controllers."""

import math
from typing import Any

from labctl.sim_instruments.instruments.base import SIMULATORS
from labctl.sim_instruments.instruments.commands import BOOLEAN, Choice, Real, Refusal, Setting, command
from labctl.sim_instruments.instruments.scpi import Scpi
from labctl.sim_instruments.instruments.source import OperatingPoint, force_current

_KEY, _COMPLIANCE, _INTERLOCK, _LIMIT, _INHIBITED = (1 << bit for bit in range(5))
_READ_TIME = 5e-3


def _amperes(unit: "Itc4000") -> Real:
    return Real(0, int(unit.variant[-2:]), "A")  # the model's number ends in its rating


@SIMULATORS.register("thorlabs-itc4000")
class Itc4000(Scpi):
    """`SIMulate:KEYLock` and `SIMulate:ENABle`, which a real one lacks, work the key and the enable input."""

    identity = "Thorlabs,{variant},M00{serial},1.8.0/1.5.0/2.3.0"
    variants = ("ITC4001", "ITC4005", "ITC4020", "LDC4005", "LDC4020")
    ailments = ("open_interlock",)
    no_error = '+0,"No error"'

    output = Setting("OUTPut[:STATe]", BOOLEAN, False)
    delay = Setting("OUTPut:DELay", Real(0, 60, "S"), 2.0)
    polarity = Setting("OUTPut:POLarity", Choice("CG|AG"), "CG")
    compliance = Setting("OUTPut:PROTection:VOLTage[:LEVel]", Real(0, 11, "V"), 5.0)
    enable_mode = Setting("OUTPut:PROTection:EXTernal[:MODE]", Choice("OFF|PROTection|ENABle"), "OFF")
    mode = Setting("SOURce:FUNCtion:MODE", Choice("CURRent|POWer"), "CURR")
    shape = Setting("SOURce:FUNCtion[:SHAPe]", Choice("DC|PULSe"), "DC")
    level = Setting("SOURce:CURRent[:LEVel][:IMMediate][:AMPLitude]", _amperes, 0.0)
    limit = Setting("SOURce:CURRent:LIMit[:AMPLitude]", _amperes, 1.0)
    modulated = Setting("SOURce:AM[:STATe]", BOOLEAN, False)

    def build(self) -> None:
        self.locked, self.enabled = False, True

    def power_on(self) -> None:
        self._past = 0
        super().power_on()

    def reset(self) -> None:
        super().reset()
        self.cooling = False
        self._emits_from = math.inf
        self._settled: tuple[object, ...] = ()

    def live(self) -> bool:
        return self.output

    def show_real(self, value: float) -> str:
        return f"{value:.6E}"

    def suffer(self, kind: str, until: float) -> None:
        super().suffer(kind, until)
        if kind == "open_interlock":
            self._past |= _INTERLOCK
            self.output = False
            self.settle()

    def adjust(self, name: str, value: Any) -> None:
        if self.output and name in ("mode", "shape", "polarity") and value != getattr(self, name):
            raise Refusal(20, "Not permitted with LD output on")
        if name == "output" and value and not self.output:
            if self.suffers("open_interlock"):
                raise Refusal(22, "Interlock circuit is open")
            if self.locked:
                raise Refusal(23, "Key switch is in locked position")
            if self.enable_mode == "PROT" and not self.enabled:
                raise Refusal(25, "LD-ENABLE input is de-asserted")
            self._emits_from = self.now() + self.delay
        super().adjust(name, value)

    def catch_up(self) -> None:
        self.settle()

    def settle(self) -> None:
        inhibited = self.enable_mode != "OFF" and not self.enabled
        if self.locked or (inhibited and self.enable_mode == "PROT"):
            self.output = False
        emitting = self.output and not inhibited and self.now() >= self._emits_from
        if self._settled != (state := (emitting * min(self.level, self.limit), self.compliance)):
            self._settled = state
            self._point = force_current(self.scene.load(self.name), *state)
            if self._point.limited:  # it trips; it does not clamp
                self.output, self._point = False, OperatingPoint()
                self._past |= _COMPLIANCE
            self.scene.drive(self.name, self._point.current)

    def _execute(self, header: str, parameters: list[str]) -> Any:
        self.settle()
        return super()._execute(header.replace("OUTPUT2", "COOLER").replace("OUTP2", "COOLER"), parameters)

    @command("COOLER[:STATe]")
    def set_cooler(self, state: str) -> None:
        self.cooler()
        self.cooling = BOOLEAN.parse(state)

    @command("COOLER[:STATe]?")
    def cooler(self) -> bool:
        if self.variant.startswith("LDC"):
            raise Refusal(-114)
        return self.cooling

    @command("SIMulate:KEYLock")
    def turn_key(self, locked: str) -> None:
        self.locked = BOOLEAN.parse(locked)
        self._past |= self.condition()

    @command("SIMulate:ENABle")
    def drive_enable_input(self, high: str) -> None:
        self.enabled = BOOLEAN.parse(high)
        self._past |= self.condition()

    @command("STATus:MEASurement:CONDition?")
    def condition(self) -> int:
        bits = {
            _KEY: self.locked,
            _INTERLOCK: self.suffers("open_interlock"),
            _LIMIT: self.output and self.level > self.limit,
            _INHIBITED: self.enable_mode != "OFF" and not self.enabled,
        }
        return sum(bit for bit, state in bits.items() if state)

    @command("STATus:MEASurement[:EVENt]?")
    def past_conditions(self) -> int:
        past, self._past = self._past, 0
        return past

    @command("OUTPut:PROTection:KEYLock:TRIPped?")
    def key_tripped(self) -> bool:
        return self.locked

    @command("OUTPut:PROTection:INTLock:TRIPped?")
    def interlock_tripped(self) -> bool:
        return self.suffers("open_interlock")

    @command("SOURce:CURRent:LIMit:TRIPped?")
    def limit_tripped(self) -> bool:
        return bool(self.condition() & _LIMIT)

    @command("MEASure[:SCALar]:CURRent[:DC]?")
    def measure_current(self) -> float:
        self.wait(_READ_TIME)
        return self._point.current + self.noise(2e-6)

    @command("MEASure[:SCALar]:VOLTage[:DC]?")
    def measure_voltage(self) -> float:
        self.wait(_READ_TIME)
        return self._point.voltage + self.noise(1e-4)

    @command("MEASure[:SCALar]:TEMPerature?")
    def measure_temperature(self) -> float:
        return 25.0 if self.cooler() else 27.0
