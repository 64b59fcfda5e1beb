"""Vector network analysers: one triggered sweep, and its traces as a matrix."""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.common.samples import Coordinate, Measured, Sample
from labctl.common.units import show
from labctl.drivers.analysers.stimulus import GRID, Stimulus, same
from labctl.drivers.analysers.sweeps import Segment, grid_of, pairs_in, segments_in
from labctl.drivers.errors import InstrumentError
from labctl.drivers.ieee488 import OPERATION_COMPLETE
from labctl.drivers.settings import Reading, State

Traces = NDArray[np.complex128]

_OVERFLOW = 9e37
_POINT_OVERHEAD = 20e-6  # seconds


class Analyser(Stimulus):
    """Works channel 1. A model needs a command for each setting and for `sweep_time`, the declarations below,
    `_lay_segments`, `_define` and `_trace`."""

    readings: ClassVar[Mapping[str, Reading]] = {
        "s": Reading("The S-parameters against frequency.", scalar=False),
        "raw": Reading("The S-parameters without the analyser's own calibration, which stays as it is.", scalar=False),
        "switch_terms": Reading("a/b at the idle port: S21 is the forward term and S12 the reverse.", scalar=False),
    }

    trigger: ClassVar[tuple[str, ...]]  # the last one starts the sweeps
    frequency_query: ClassVar[str]
    switch_term: ClassVar[str] = ""  # the parameter, with {idle} and {driven} ports
    keeps_raw: ClassVar[bool] = True  # else raw data need a sweep of their own, with correction off
    bandwidth_steps: ClassVar[tuple[float, ...]] = (1, 1.5, 2, 3, 5, 7)  # these two only for estimates of time
    preset_bandwidth: ClassVar[float] = 10e3

    def check_readable(self, state: State, readings: Sequence[str]) -> None:
        super().check_readable(state, readings)
        if self._crossed(state):
            start, stop = show(state["start"], "Hz"), show(state["stop"], "Hz")
            raise InputError(f"{self.name}: start ({start}) must be below stop ({stop})")
        if "switch_terms" in readings and self.port_count < 2:
            raise InputError(f"{self.name}: switch terms need two ports")

    def time_to_read(self, state: State, readings: Sequence[str]) -> float:
        table = [Segment(0, 0, state.get("points", 201))]
        if state.get("spacing") == "segments":
            table = segments_in(state["segments"])
        usual = state.get("if_bandwidth", self.preset_bandwidth)
        sweep = sum(row.points * (1 / self._stepped(row.if_bandwidth or usual) + _POINT_OVERHEAD) for row in table)
        twice = not self.keeps_raw and "s" in readings and len(readings) > 1 and state.get("correction", True)
        return float(sweep * len(self._ports(state)) * state.get("averages", 1) * (2 if twice else 1))

    def _stepped(self, bandwidth: float) -> float:
        decade = 10.0 ** math.floor(math.log10(bandwidth))
        return next(step * decade for step in (*self.bandwidth_steps, 10) if step * decade >= bandwidth * (1 - 1e-9))

    def _ports(self, state: State) -> Sequence[int]:
        return next(iter(pairs_in(state.get("pair", ""))), range(1, self.port_count + 1))

    def _read(self, readings: Sequence[str]) -> Sample:
        self.check_readable(self._wanted, readings)
        self._give_correction_back()
        corrected = self._get("correction")
        self._confirm()
        self._expect({"correction": corrected})
        self._compare("correction", self._wanted.get("correction", corrected), corrected)
        apart = [name for name in readings if name != "s" and corrected and not self.keeps_raw]
        values = self._acquire([name for name in readings if name not in apart])
        if apart:
            self._owes_correction = True
            self._set("correction", False)
            values |= self._acquire(apart)
            self._give_correction_back()
        overflowed = any(np.isnan(measured.value).any() for measured in values.values())
        return Sample({name: values[name] for name in readings}, Flag.OVERLOAD if overflowed else Flag.NONE)

    def _acquire(self, readings: Sequence[str]) -> dict[str, Measured]:
        if not readings:
            return {}
        ports = self._ports(self._wanted)
        tables = {name: self._parameters(name, ports) for name in ("s", *readings)}
        self._define(list(dict.fromkeys(filter(None, (each for table in tables.values() for each in table)))), ports)
        frequency = self._frequencies()
        if self._wanted.get("output", True):
            self._radiate(self._wanted)
        else:
            self._set("output", False)
        self._sweep(len(ports))
        labels = np.array([str(port + 1) for port in range(len(ports))])
        axes = (Coordinate("frequency", frequency, "Hz"), Coordinate("port_out", labels), Coordinate("port_in", labels))
        values = {}
        for name in readings:
            s = _without_overflows(self._matrix(name, tables[name], len(frequency)))
            values[name] = Measured(s.reshape(len(ports), len(ports), -1).transpose(2, 0, 1).copy(), "", axes)
        if self.supervisor:
            self.confirm()
        else:
            self._confirm()
        return values

    def _parameters(self, reading: str, ports: Sequence[int]) -> list[str]:
        """Row by row; an empty name stands for zeros."""
        if reading == "switch_terms":
            return [self.switch_term.format(idle=i, driven=j) * (i != j) for i in ports for j in ports]
        return [f"S{i}{j}" for i in ports for j in ports]

    def _frequencies(self) -> NDArray[np.float64]:
        """Those of the coming sweep, which must be the ones asked for."""
        wanted = self._wanted
        points = len(grid_of(wanted)) if wanted.get("spacing") == "segments" else self._get("points")
        found = self._doubles(self.frequency_query, points)
        self._confirm()
        asked = found
        if any(name in wanted for name in GRID):
            asked = grid_of({"start": found[0], "stop": found[-1], "points": points, **wanted})
        if len(asked) != points or (points > 1 and not same(asked, found)):
            sweeps = (f"{show(f[0], 'Hz')} to {show(f[-1], 'Hz')} in {len(f)} points" for f in (found, asked))
            raise InstrumentError("{}: its frequencies ({}) are not those asked for ({})".format(self.name, *sweeps))
        return found

    def _sweep(self, driven: int) -> None:
        once = self._sweep_time() * self._wanted.get("averages", 1)
        self._start()
        if not self._finished():
            # A full calibration drives all of its ports, whichever are measured. A unit's time may cover them all.
            patience = 5.0 + 2 * once * (self.port_count - driven)
            self._wait(self._finished, once * driven, "the sweep", patience, soonest=once)

    def _start(self) -> None:
        for command in self.trigger:
            self.link.write(command)

    def _sweep_time(self) -> float:
        """For one driven port."""
        return float(self._get("sweep_time"))

    def _finished(self) -> bool:
        return bool(self._events() & OPERATION_COMPLETE)

    def _matrix(self, reading: str, parameters: Sequence[str], points: int) -> Traces:
        """The traces of the finished sweep, one after another."""
        return np.concatenate(
            [self._trace(name, reading == "raw", points) if name else np.zeros(points) for name in parameters]
        )

    def _doubles(self, query: str, count: int) -> NDArray[np.float64]:
        return np.frombuffer(self.link.ask_block(query, 8 * count), "<f8")

    def _define(self, parameters: Sequence[str], ports: Sequence[int]) -> None:
        """Have these measured, and no other port driven."""
        raise NotImplementedError

    def _trace(self, parameter: str, raw: bool, points: int) -> Traces:
        raise NotImplementedError


def _without_overflows(traces: Traces) -> Traces:
    """SCPI sends about 9.9e37 for an overflow or a missing value. Those become NaN."""
    parts = np.ascontiguousarray(traces, complex).view(float)
    if parts.min() > -_OVERFLOW and parts.max() < _OVERFLOW:
        return traces
    return np.where((np.abs(traces.real) < _OVERFLOW) & (np.abs(traces.imag) < _OVERFLOW), traces, np.nan)
