"""Vector network analysers: the order of settings, when RF may come on, and one triggered sweep."""

from collections.abc import Mapping, Sequence
from typing import Annotated, ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.common.samples import Coordinate, Measured, Sample
from labctl.common.schema import Count
from labctl.common.units import show
from labctl.drivers.errors import InstrumentError
from labctl.drivers.ieee488 import OPERATION_COMPLETE, Ieee488
from labctl.drivers.instrument import InstrumentOptions
from labctl.drivers.settings import Reading, Setting, State

_POINT_OVERHEAD = 20e-6  # seconds
_GRID = ("start", "stop", "points")


class AnalyserOptions(InstrumentOptions):
    """Bench keys of an analyser."""

    ports: Annotated[Count, Field(le=4)] = 2
    """How many of its ports are measured, counting from port 1."""


class Analyser(Ieee488):
    """A model needs a command for each setting and for `sweep_time`, the templates below, and `_matrix`."""

    kind = "analyser"
    safe_order = 0
    Options = AnalyserOptions
    meanings: ClassVar[Mapping[str, Setting]] = {
        "start": Setting("The lowest frequency of the sweep.", "Hz"),
        "stop": Setting("The highest frequency of the sweep.", "Hz"),
        "points": Setting("The number of frequencies.", holds=int),
        "power": Setting("The power of the source.", "dBm"),
        "if_bandwidth": Setting("The bandwidth of the receivers: narrower is quieter and slower.", "Hz"),
        "averages": Setting("The number of sweeps averaged for each reading; 1 unless set.", holds=int),
        "correction": Setting("Whether the analyser applies its own calibration.", holds=bool),
        "output": Setting("The RF power. Unless set off, it comes on for a reading.", holds=bool),
    }
    readings: ClassVar[Mapping[str, Reading]] = {
        "s": Reading("The S-parameters against frequency.", scalar=False),
        "raw": Reading("The S-parameters without the analyser's own calibration, which stays as it is.", scalar=False),
        "switch_terms": Reading("a/b at the idle port: S21 is the forward term and S12 the reverse.", scalar=False),
    }

    linear_sweep: ClassVar[str]
    averaging: ClassVar[tuple[str, ...]]  # with {count}, and {on} as 0 or 1
    trigger: ClassVar[tuple[str, ...]]  # the last one starts the sweeps
    frequency_query: ClassVar[str]

    @property
    def port_count(self) -> int:
        return int(self.options.ports)

    @property
    def safe_state(self) -> State:
        return {"output": False}

    def check_readable(self, state: State, readings: Sequence[str]) -> None:
        super().check_readable(state, readings)
        if self._crossed(state):
            start, stop = show(state["start"], "Hz"), show(state["stop"], "Hz")
            raise InputError(f"{self.name}: start ({start}) must be below stop ({stop})")

    def time_to_read(self, state: State, readings: Sequence[str]) -> float:
        sweep = state.get("points", 201) * (1 / state.get("if_bandwidth", 10e3) + _POINT_OVERHEAD)
        sweeps = 2 if "s" in readings and len(readings) > 1 and state.get("correction", True) else 1
        return float(sweeps * sweep * self.port_count * state.get("averages", 1))

    @staticmethod
    def _crossed(state: State) -> bool:
        """Allowed between readings, so that the two ends can be moved one at a time."""
        return bool("start" in state and "stop" in state and state["start"] >= state["stop"])

    def _prepare(self) -> None:
        super()._prepare()
        self._average(self._wanted.get("averages", 1))

    def _apply(self, changes: State, wanted: State) -> None:
        if changes.get("output") is False:
            self._set("output", False)
        if "power" in changes:
            self._set("power", changes["power"])
        if any(name in changes for name in _GRID):
            self._lay_grid(wanted)
        if "averages" in changes:
            self._average(changes["averages"])
        for name in changes:
            if name not in (*_GRID, "power", "averages", "correction", "output"):
                self._set(name, changes[name])
        if "correction" in changes:  # after the grid, a change of which can switch it off
            self._set("correction", changes["correction"])
        if changes.get("output"):
            self._radiate()

    def _lay_grid(self, wanted: State) -> None:
        self._send(self.linear_sweep)
        ends = [] if self._crossed(wanted) else [name for name in ("start", "stop") if name in wanted]
        if "start" in ends and wanted["start"] >= self._get("stop"):
            ends.reverse()
        for name in ends + (["points"] if "points" in wanted else []):
            self._set(name, wanted[name])

    def _average(self, count: int) -> None:
        self._send(*(template.format(count=count, on=int(count > 1)) for template in self.averaging))
        self._compare("averages", count, self._get("averages"))

    def _radiate(self) -> None:
        power, on = self._get("power"), self._get("output")
        self._confirm()
        if not self._allows("power", power):
            self._set("output", False)
            raise InstrumentError(
                f"{self.name}: it is at {show(power, 'dBm')}, outside the bench's limits; set `power`"
            )
        if not on:
            self._set("output", True)

    def _read(self, readings: Sequence[str]) -> Sample:
        self.check_readable(self._wanted, readings)
        self._events("*ESR?;*CLS")  # also cancels the *OPC of an interrupted sweep
        if self._wanted.get("output", True):
            self._radiate()
        else:
            self._set("output", False)
        corrected = self._get("correction")
        self._compare("correction", self._wanted.get("correction", corrected), corrected)
        uncorrected = [name for name in readings if name != "s"] if corrected else []
        values = self._acquire([name for name in readings if name not in uncorrected])
        if uncorrected:
            self._set("correction", False)
            try:
                values |= self._acquire(uncorrected)
            finally:
                self._set("correction", True)
        overflowed = any(np.isnan(measured.value).any() for measured in values.values())
        return Sample(values, Flag.OVERLOAD if overflowed else Flag.NONE)

    def _acquire(self, readings: Sequence[str]) -> dict[str, Measured]:
        if not readings:
            return {}
        if "switch_terms" in readings:
            self._define_switch_terms()
        expected = self._get("sweep_time") * self.port_count * self._wanted.get("averages", 1)
        *arm, start = self.trigger
        for command in (*arm, f"{start};*OPC"):
            self.link.write(command)
        if not self._events() & OPERATION_COMPLETE:
            self._wait(lambda: bool(self._events() & OPERATION_COMPLETE), expected, "the sweep")
        points = self._get("points")
        frequency = self._doubles(self.frequency_query, points)
        found = {name: (self._switch_terms if name == "switch_terms" else self._matrix)(points) for name in readings}
        self._confirm()
        ports = np.array([str(port + 1) for port in range(self.port_count)])
        axes = (Coordinate("frequency", frequency, "Hz"), Coordinate("port_out", ports), Coordinate("port_in", ports))
        return {
            name: Measured(np.where(_plausible(s.real) & _plausible(s.imag), s, np.nan), "", axes)
            for name, s in found.items()
        }

    def _define_switch_terms(self) -> None:
        raise NotImplementedError

    def _switch_terms(self, points: int) -> NDArray[np.complex128]:
        raise NotImplementedError

    def _doubles(self, query: str, count: int) -> NDArray[np.float64]:
        return np.frombuffer(self.link.ask_block(query, 8 * count), "<f8")

    def _matrix(self, points: int) -> NDArray[np.complex128]:
        """The finished sweep, as [frequency, port out, port in]."""
        raise NotImplementedError


def _plausible(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """SCPI sends about 9.9e37 for an overflow or a missing value."""
    return np.abs(values) < 9e37
