"""What is connected to which analyser port, for every scene whose device is a network."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, PlainValidator

from labctl.common import units
from labctl.common.clock import Clock
from labctl.common.errors import InputError, Where, suggest
from labctl.common.lazy import skrf
from labctl.common.schema import Count, existing_file
from labctl.common.text import read_text
from labctl.sim_instruments.scenes.base import Z0, Phasors, Reals, Scene, SimulationSpec


class NetworkFile:
    """A Touchstone file at 50 Ω: exact on its own grid, linear between its points, unknown outside."""

    def __init__(self, path: Path) -> None:
        self.path = path
        text = io.StringIO(read_text(path))
        text.name = path.name
        network = skrf.Network()
        try:
            network.read_touchstone(text)
            if np.any(network.z0 != Z0):
                network.renormalize(Z0)
        except Exception as error:  # scikit-rf raises whatever its parser trips over
            raise InputError(f"cannot be read as Touchstone: {error}", Where(str(path))) from None
        self.frequency: Reals = network.f
        self.s: Phasors = network.s
        if not len(self.frequency) or np.any(np.diff(self.frequency) <= 0) or not np.isfinite(self.s).all():
            raise InputError("needs finite values at rising frequencies", Where(str(path)))
        if np.any(network.port_modes != "S"):
            raise InputError("holds mixed-mode data; the simulator needs single-ended ports", Where(str(path)))
        self.port_count: int = self.s.shape[1]

    def at(self, frequency: Reals) -> Phasors:
        grid, rounding = self.frequency, 1e-12
        if frequency.min() < grid[0] * (1 - rounding) or frequency.max() > grid[-1] * (1 + rounding):
            raise InputError(
                f"{self.path.name} covers only {units.show(grid[0], 'Hz')} to {units.show(grid[-1], 'Hz')}"
            )
        place = np.interp(frequency, grid, np.arange(len(grid)))
        nearest = np.rint(place).astype(int)
        place = np.where(np.abs(grid[nearest] - frequency) <= rounding * frequency, nearest, place)
        below = place.astype(int)
        share = (place - below)[:, None, None]
        s: Phasors = self.s[below] * (1 - share) + self.s[np.minimum(below + 1, len(grid) - 1)] * share
        return s


def _termination(given: object) -> float | str | Path:
    if str(given).lower() in ("open", "short"):
        return str(given).lower()
    if Path(str(given)).suffix.lower() in (".s1p", ".ts"):
        return existing_file(given)
    try:
        ohms = units.parse(given, "ohm")
    except InputError as error:
        raise InputError(f"{error.cause}; a termination is an impedance, open, short or an .s1p file") from None
    if ohms < 0:
        raise InputError(f"a termination cannot be negative, as '{given}' is")
    return ohms


Termination = Annotated[
    float | Literal["open", "short"] | Path, PlainValidator(_termination, json_schema_input_type=str)
]


class NetworkSpec(SimulationSpec):
    """The keys of every scene whose device is a network."""

    terminations: dict[Count, Termination] = Field(default_factory=dict)
    """What each device port sees while no cable is on it: an impedance, open, short or an .s1p file. Else 50 Ω."""


class Cabling:
    """Until an operator says otherwise, device port n is on analyser port n. A spare cable is open."""

    def __init__(self, port_count: int, terminations: Mapping[int, float | str | Path]) -> None:
        self.port_count = port_count
        self.connected: dict[str, list[int]] = {}
        self._check(list(terminations))
        self._ends = {port: NetworkFile(end) if isinstance(end, Path) else end for port, end in terminations.items()}
        for end in self._ends.values():
            if isinstance(end, NetworkFile) and end.port_count != 1:
                raise InputError("a termination must have one port", Where(str(end.path)))

    def connect(self, analyser: str, ports: list[int]) -> None:
        self._check(ports)
        if len(set(ports)) < len(ports):
            raise InputError(f"two cables cannot go to one device port: {ports}")
        self.connected[analyser] = ports

    def seen_by(self, analyser: str, cable_count: int, frequency: Reals, device: Phasors) -> Phasors:
        """The device through the analyser's cables, with its other ports terminated."""
        cabled = [port - 1 for port in self.connected.get(analyser, range(1, self.port_count + 1))][:cable_count]
        reflection = np.zeros((len(frequency), 1, self.port_count), complex)
        for port in self._ends:
            if port - 1 not in cabled:
                reflection[:, 0, port - 1] = self._reflection(port, frequency)
        if reflection.any():
            # b = S (a + Γ b), where Γ is zero at the cables.
            device = np.linalg.solve(np.eye(self.port_count) - device * reflection, device).astype(complex)
        seen = np.tile(np.eye(cable_count, dtype=complex), (len(frequency), 1, 1))
        seen[:, : len(cabled), : len(cabled)] = device[:, cabled][:, :, cabled]
        return seen

    def _reflection(self, port: int, frequency: Reals) -> Phasors | float:
        end = self._ends[port]
        if isinstance(end, NetworkFile):
            return end.at(frequency)[:, 0, 0]
        return {"open": 1.0, "short": -1.0}[end] if isinstance(end, str) else (end - Z0) / (end + Z0)

    def _check(self, ports: list[int]) -> None:
        for port in ports:
            if not 1 <= port <= self.port_count:
                raise InputError(f"the simulated device has no port {port}: it has {self.port_count}")


class NetworkScene(Scene):
    """A scene with a device that an operator connects to analysers."""

    Options: ClassVar[type[SimulationSpec]] = NetworkSpec

    def __init__(self, options: NetworkSpec, clock: Clock, port_count: int) -> None:
        super().__init__(options, clock)
        self.cabling = Cabling(port_count, options.terminations)

    def device(self, frequency: Reals) -> Phasors:
        """All of the device's S-parameters, as it is now."""
        raise NotImplementedError

    def network(self, analyser: str, frequency: Reals, port_count: int) -> Phasors:
        return self.cabling.seen_by(analyser, port_count, frequency, self.device(frequency))

    def reconnect(self, request: Mapping[str, Any]) -> None:
        if set(request) != {"analyser", "ports"}:
            raise InputError(f"the simulated operator does not know how to do {dict(request)}")
        name = request["analyser"]
        if name not in self.simulators:
            raise InputError(f"unknown analyser '{name}'{suggest(name, self.simulators)}")
        self.cabling.connect(self.simulators[name].name, [int(port) for port in request["ports"]])

    def facts(self) -> dict[str, Any]:
        return {"connected": dict(self.cabling.connected)}
