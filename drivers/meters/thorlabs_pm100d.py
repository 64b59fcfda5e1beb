"""Thorlabs PM100D optical power meter, after section 6.4 of its manual."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from labctl.common.flags import Flag
from labctl.common.samples import Measured, Sample
from labctl.drivers import replies
from labctl.drivers.errors import InstrumentError
from labctl.drivers.ieee488 import Ieee488
from labctl.drivers.instrument import DRIVERS
from labctl.drivers.settings import Command, Reading, Setting, State, Value

_SAMPLE_TIME = 3e-3
_IMPOSSIBLE = 1e20  # watts; an over-range arrives as a number near 9.9e37, of either sign


@DRIVERS.register("thorlabs-pm100d")
class ThorlabsPm100d(Ieee488):
    """Thorlabs PM100D optical power meter."""

    kind = "power_meter"
    checked_with = ("PyMeasure ThorlabsPM100USB",)
    identity_pattern = r"^THORLABS,\s*PM100D\b"
    meanings: ClassVar[Mapping[str, Setting]] = {
        "wavelength": Setting("The wavelength for which the sensor's response is corrected.", "m"),
        "averages": Setting("The samples in one reading, about 3 ms each.", holds=int, bounds=(1, math.inf)),
        "range": Setting("The most power that can be read, or auto.", "W", bounds=(0, math.inf), words=("auto",)),
        "attenuation": Setting("The loss before the sensor, by which readings are raised. 0 dB unless set.", "dB"),
    }
    passing = ("attenuation",)
    readings: ClassVar[Mapping[str, Reading]] = {"power": Reading("The optical power.", "W")}
    commands: ClassVar[Mapping[str, Command]] = {
        "wavelength": Command(":SENS:CORR:WAV", scale=1e9),
        "averages": Command(":SENS:AVER:COUN"),
        "range": Command(":SENS:POW:RANG:UPP"),
        "auto_range": Command(":SENS:POW:RANG:AUTO", codes={False: 0, True: 1}),
        "attenuation": Command(":SENS:CORR", bounds=(-60, 60)),
    }
    setup = (":SENS:POW:UNIT W",)
    _averages = 1
    _unscaled = False

    def time_to_read(self, state: State, readings: Sequence[str]) -> float:
        return _SAMPLE_TIME * float(state.get("averages", 1))

    def _prepare(self) -> None:
        if self.link.ask(":SYST:SENS:IDN?", str).strip('"').lower().startswith("no sensor"):
            raise InstrumentError(f"{self.name}: no sensor is plugged in")
        super()._prepare()
        self._averages, self._unscaled = self._get("averages"), False

    def _apply(self, changes: State, wanted: State) -> None:
        if "attenuation" not in wanted:
            self._drop_stored_attenuation()
        super()._apply(changes, wanted)
        self._averages = changes.get("averages", self._averages)

    def _drop_stored_attenuation(self) -> None:
        """One that somebody left in the meter would scale every reading."""
        if not self._unscaled and (stored := self._get("attenuation")):
            self._set("attenuation", 0.0)
            self._warn(f"it had {stored:g} dB of attenuation stored, now 0 dB; set `attenuation` if one is meant")
        self._hold("attenuation", 0.0)
        self._unscaled = True

    def _get(self, name: str) -> Any:
        return "auto" if name == "range" and super()._get("auto_range") else super()._get(name)

    def _set(self, name: str, value: Value) -> None:
        if name == "wavelength":
            low, high = (self.link.ask(f":SENS:CORR:WAV? {end}", replies.finite) for end in ("MIN", "MAX"))
            if not low <= round(float(value) * 1e9, 6) <= high:
                raise InstrumentError(f"{self.name}: its sensor is calibrated from {low:g} nm to {high:g} nm only")
        if name == "range":
            self._release(name)
            super()._set("auto_range", value == "auto")
        if value == "auto":
            self._hold(name, value)
        else:
            super()._set(name, value)

    def _read(self, readings: Sequence[str]) -> Sample:
        if "attenuation" not in self._wanted:
            self._drop_stored_attenuation()
        [power] = self._ask_confirmed(":MEAS:POW?", [replies.number], 2 * _SAMPLE_TIME * self._averages)
        if abs(power) < _IMPOSSIBLE:
            return Sample({"power": Measured(power, "W")})
        return Sample({"power": Measured(math.nan, "W")}, Flag.OVERLOAD)
