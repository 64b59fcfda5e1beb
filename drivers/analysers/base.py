"""Vector network analysers: the order of settings, when RF may come on, and one triggered sweep."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Annotated, Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.common.samples import Coordinate, Measured, Sample
from labctl.common.schema import Count
from labctl.common.units import show
from labctl.drivers.analysers.sweeps import Pairs, Segment, Segments, grid_of, pairs_in, segments_in
from labctl.drivers.errors import InstrumentError
from labctl.drivers.ieee488 import OPERATION_COMPLETE, Ieee488
from labctl.drivers.instrument import InstrumentOptions
from labctl.drivers.settings import Command, Reading, Setting, State, Value

Traces = NDArray[np.complex128]

_POINT_OVERHEAD = 20e-6  # seconds
_RANGE = ("start", "stop", "points")
_GRID = (*_RANGE, "spacing", "segments")
_SPACINGS = {"linear": "LIN", "log": "LOG", "segments": "SEGM"}

COMMON = {
    "start": Command("SENS1:FREQ:STAR", bounds=(1, math.inf)),
    "stop": Command("SENS1:FREQ:STOP", bounds=(1, math.inf)),
    "points": Command("SENS1:SWE:POIN", bounds=(1, 100001)),
    "spacing": Command("SENS1:SWE:TYPE"),
    "power": Command("SOUR1:POW", bounds=(-150, 100)),
    "if_bandwidth": Command("SENS1:BAND", bounds=(1, math.inf)),
    "averages": Command("SENS1:AVER:COUN", bounds=(1, 65536)),
    "correction": Command("SENS1:CORR:STAT"),
    "output": Command("OUTP"),
    "sweep_time": Command("SENS1:SWE:TIME"),
}
"""What all makes spell alike. Ranges differ from unit to unit, so the unit itself is left to refuse or to clip."""


class AnalyserOptions(InstrumentOptions):
    """Bench keys of an analyser."""

    ports: Annotated[Count, Field(le=4)] = 2
    """How many of its ports are measured, counting from port 1."""


class Analyser(Ieee488):
    """Works channel 1. A model needs a command for each setting and for `sweep_time`, the declarations below,
    `_lay_segments`, `_define` and `_trace`."""

    kind = "analyser"
    safe_order = 0
    Options = AnalyserOptions
    meanings: ClassVar[Mapping[str, Setting]] = {
        "start": Setting("The lowest frequency of the sweep.", "Hz"),
        "stop": Setting("The highest frequency of the sweep.", "Hz"),
        "points": Setting("The number of frequencies.", holds=int),
        "spacing": Setting("How the frequencies lie; linear unless set.", holds=str, choices=tuple(_SPACINGS)),
        "segments": Segments(
            "In place of a range: `1 MHz to 1 GHz in 11 points, 2 GHz to 4 GHz in 5 points at 1 kHz`."
        ),
        "power": Setting("The power of the source.", "dBm"),
        "if_bandwidth": Setting("The bandwidth of the receivers: narrower is quieter and slower.", "Hz"),
        "averages": Setting("The number of sweeps averaged for each reading; 1 unless set.", holds=int),
        "correction": Setting("Whether the analyser applies its own calibration.", holds=bool),
        "pair": Pairs("Measure only these two of its ports, such as `1-3`, as a two-port; or `all`.", words=("all",)),
        "output": Setting("The RF power. Unless set off, it comes on for a reading.", holds=bool),
    }
    derived: ClassVar[tuple[str, ...]] = ("segments", "pair")
    passing: ClassVar[tuple[str, ...]] = ("segments", "pair")
    readings: ClassVar[Mapping[str, Reading]] = {
        "s": Reading("The S-parameters against frequency.", scalar=False),
        "raw": Reading("The S-parameters without the analyser's own calibration, which stays as it is.", scalar=False),
        "switch_terms": Reading("a/b at the idle port: S21 is the forward term and S12 the reverse.", scalar=False),
    }

    averaging: ClassVar[tuple[str, ...]]  # with {count}, and {on} as 0 or 1
    trigger: ClassVar[tuple[str, ...]]  # the last one starts the sweeps
    frequency_query: ClassVar[str]
    switch_term: ClassVar[str] = ""  # the parameter, with {idle} and {driven} ports
    keeps_raw: ClassVar[bool] = True  # else raw data need a sweep of their own, with correction off
    bandwidth_steps: ClassVar[tuple[float, ...]] = (1, 1.5, 2, 3, 5, 7)  # these two only for estimates of time
    preset_bandwidth: ClassVar[float] = 10e3

    _owes_correction = False

    @property
    def port_count(self) -> int:
        return int(self.options.ports)

    @property
    def safe_state(self) -> State:
        return {"output": False}

    def merge(self, state: State, changes: State) -> dict[str, Any]:
        """A table of segments and a range each take over from the other."""
        ranged, merged = any(name in changes for name in _RANGE), {**state, **changes}
        if "spacing" not in changes and "segments" in changes:
            if ranged:
                raise InputError(f"{self.name}: give either segments, or start, stop and points")
            merged["spacing"] = "segments"
        elif "spacing" not in changes and ranged and state.get("spacing") == "segments":
            merged["spacing"] = "linear"
        return merged

    def lasting(self, snapshot: State) -> dict[str, Any]:
        skipped = [] if snapshot.get("spacing") in ("linear", "log") else list(_GRID)
        skipped += ["correction"] * self._owes_correction
        return {name: value for name, value in super().lasting(snapshot).items() if name not in skipped}

    def check(self, setting: str, value: Any) -> None:
        super().check(setting, value)
        value = self.settings[setting].accept(value)
        if setting == "segments":
            table = segments_in(value)
            for name, given in ("start", table[0].start), ("stop", table[-1].stop):
                self.check(name, given)
            self.check("points", sum(segment.points for segment in table))
            for bandwidth in filter(None, (segment.if_bandwidth for segment in table)):
                self.check("if_bandwidth", bandwidth)
        elif isinstance(self.settings[setting], Pairs) and any(max(p) > self.port_count for p in pairs_in(value)):
            raise InputError(f"{self.name}.{setting}: the bench gives it ports: {self.port_count}, too few for {value}")

    def check_state(self, state: State) -> None:
        if state.get("spacing") == "segments" and "segments" not in state:
            raise InputError(f"{self.name}: give the segments too")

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

    @contextmanager
    def muted(self) -> Iterator[None]:
        """RF is off inside. It comes back at once only if it was set on; otherwise with the next reading."""
        comes_back = self._wanted.get("output") and self._get("output")
        self._set("output", False)
        yield
        if comes_back:
            self._radiate(self._wanted)

    def _stepped(self, bandwidth: float) -> float:
        decade = 10.0 ** math.floor(math.log10(bandwidth))
        return next(step * decade for step in (*self.bandwidth_steps, 10) if step * decade >= bandwidth * (1 - 1e-9))

    def _ports(self, state: State) -> Sequence[int]:
        return next(iter(pairs_in(state.get("pair", ""))), range(1, self.port_count + 1))

    @staticmethod
    def _crossed(state: State) -> bool:
        """Allowed between readings, so that the two ends can be moved one at a time."""
        return state.get("spacing") != "segments" and bool(state.get("start", 0) >= state.get("stop", math.inf))

    # Settings

    def _prepare(self) -> None:
        super()._prepare()
        self._average(self._wanted.get("averages", 1))
        self._give_correction_back()

    def _make_safe(self) -> None:
        super()._make_safe()
        self._give_correction_back()

    def _get(self, name: str) -> Any:
        if name == "pair":
            return self._wanted.get("pair", "all")
        if name == "segments":  # each reading holds the frequencies against this
            return self._wanted.get("segments", "unknown") if self._get("spacing") == "segments" else "none"
        if name == "spacing":
            return self.link.ask(self.commands[name].question(self._fields), _spacing)
        return super()._get(name)

    def _put(self, name: str, value: Value) -> None:
        super()._put(name, _SPACINGS[str(value)] if name == "spacing" else value)

    def _compare(self, name: str, asked: Any, found: Any) -> None:
        if name in _RANGE and not _same(asked, found, name):
            asked, found = map(self.settings[name].show, (asked, found))
            raise InstrumentError(
                f"{self.name}: {name} is {found}, not the {asked} asked for: is that beyond its range?"
            )
        super()._compare(name, asked, found)

    def _apply(self, changes: State, wanted: State) -> None:
        if changes.get("output") is False:
            self._set("output", False)
        for name in ("power", "if_bandwidth"):
            if name in changes:
                self._set(name, changes[name])
        if wanted.get("spacing") == "segments":
            if any(name in changes for name in (*_GRID, "power", "if_bandwidth")):  # a table holds its own copies
                self._use_segments(segments_in(wanted["segments"]))
        elif any(name in changes for name in _GRID):
            self._use_range(wanted)
        if "averages" in changes:
            self._average(changes["averages"])
        for name in changes:
            if name not in Analyser.meanings:
                self._set(name, changes[name])
        if "correction" in changes:  # after the grid, a change of which can switch it off
            self._set("correction", changes["correction"])
        if changes.get("output"):
            self._radiate(wanted)

    def _use_range(self, wanted: State) -> None:
        self._set("spacing", "linear")  # a log sweep may refuse a narrow span on the way
        ends = [] if self._crossed(wanted) else [name for name in ("start", "stop") if name in wanted]
        if "start" in ends and wanted["start"] >= self._get("stop"):
            ends.reverse()
        for name in ends + (["points"] if "points" in wanted else []):
            self._set(name, wanted[name])
        if wanted.get("spacing") == "log":
            self._set("spacing", "log")

    def _use_segments(self, table: list[Segment]) -> None:
        power, usual = self._get("power"), self._get("if_bandwidth")
        self._set("spacing", "linear")
        self._lay_segments([row._replace(if_bandwidth=row.if_bandwidth or usual) for row in table], power)
        self._set("spacing", "segments")

    def _average(self, count: int) -> None:
        self._send(*(template.format(count=count, on=int(count > 1)) for template in self.averaging))
        self._compare("averages", count, self._get("averages"))

    def _give_correction_back(self) -> None:
        if self._owes_correction:
            self._set("correction", True)
            self._owes_correction = False

    def _radiate(self, wanted: State) -> None:
        spacing, power, on = self._get("spacing"), self._get("power"), self._get("output")
        self._confirm()
        cause = ""
        if spacing not in ("linear", "log", wanted.get("spacing")):  # these have powers of their own
            cause = f"it was left in a sweep of the type '{spacing}'; set start, stop and points, or segments"
        elif not self._allows("power", power):
            cause = f"it is at {show(power, 'dBm')}, outside the bench's limits; set `power`"
        if cause:
            self._set("output", False)
            raise InstrumentError(f"{self.name}: {cause}")
        if not on:
            self._set("output", True)

    # Readings

    def _read(self, readings: Sequence[str]) -> Sample:
        self.check_readable(self._wanted, readings)
        self._events("*ESR?;*CLS")  # also cancels the *OPC of an interrupted sweep
        self._give_correction_back()
        corrected = self._get("correction")
        self._confirm()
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
            s = self._matrix(name, tables[name], len(frequency)).reshape(len(ports), len(ports), -1).transpose(2, 0, 1)
            values[name] = Measured(np.where(_plausible(s.real) & _plausible(s.imag), s, np.nan), "", axes)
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
        if any(name in wanted for name in _GRID):
            asked = grid_of({"start": found[0], "stop": found[-1], "points": points, **wanted})
        if len(asked) != points or (points > 1 and not _same(asked, found)):
            sweeps = (f"{show(f[0], 'Hz')} to {show(f[-1], 'Hz')} in {len(f)} points" for f in (found, asked))
            raise InstrumentError("{}: its frequencies ({}) are not those asked for ({})".format(self.name, *sweeps))
        return found

    def _sweep(self, driven: int) -> None:
        once = self._sweep_time() * self._wanted.get("averages", 1)
        for command in self.trigger:
            self.link.write(command)
        if not self._finished():
            # A full calibration drives all of its ports, whichever are measured.
            self._wait(self._finished, once * driven, "the sweep", 5.0 + 2 * once * (self.port_count - driven))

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

    def _lay_segments(self, table: Sequence[Segment], power: float) -> None:
        raise NotImplementedError

    def _define(self, parameters: Sequence[str], ports: Sequence[int]) -> None:
        """Have these measured, and no other port driven."""
        raise NotImplementedError

    def _trace(self, parameter: str, raw: bool, points: int) -> Traces:
        raise NotImplementedError


def _spacing(reply: str) -> str:
    """Other types of sweep keep the instrument's word for them."""
    if not (reply.isascii() and reply.isalpha()):
        raise ValueError("not a type of sweep")
    return {code: word for word, code in _SPACINGS.items()}.get(reply, reply)


def _same(asked: Any, found: Any, name: str = "frequency") -> bool:
    """Within the resolution of a synthesiser and the digits of a reply."""
    return bool(np.allclose(asked, found, rtol=1e-7, atol=0 if name == "points" else 1.0))


def _plausible(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """SCPI sends about 9.9e37 for an overflow or a missing value."""
    return np.abs(values) < 9e37
