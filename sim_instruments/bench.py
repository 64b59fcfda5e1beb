"""A whole bench on loopback."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

from labctl.common.clock import Clock
from labctl.common.errors import InputError, suggest
from labctl.sim_instruments.control import answer_calls
from labctl.sim_instruments.faults import Fault
from labctl.sim_instruments.instruments.base import SIMULATORS, Simulator
from labctl.sim_instruments.scenes.base import SCENES, SimulationSpec
from labctl.sim_instruments.server import Server
from labctl.sim_instruments.session import Session, Sessions
from labctl.sim_instruments.transports.hislip import Hislip
from labctl.sim_instruments.transports.raw import RawSocket
from labctl.sim_instruments.transports.terminal import Terminal
from labctl.sim_instruments.transports.vxi11 import Vxi11

_TRANSPORTS: Mapping[str, Callable[[Sessions], RawSocket | Vxi11 | Hislip | Terminal]] = {
    "socket": RawSocket,
    "vxi11": Vxi11,
    "hislip": Hislip,
    "pty": Terminal,
}


def _hosts(instruments: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """For each entry, the one whose simulator answers it: a supply has channels, and a laser controller a cooler."""
    hosts: dict[tuple[str, str], str] = {}
    places = {name: (entry["driver"], entry.get("address") or name) for name, entry in instruments.items()}
    for name, (driver, address) in places.items():
        hosts.setdefault((driver, address), name)
        hosts |= {(other, address): name for other in SIMULATORS.find(driver).also_serves}
    return {name: hosts[place] for name, place in places.items()}


class SimulatedBench:
    """Serves one simulator for each instrument, all in one scene, from creation until `close`."""

    def __init__(
        self, scene: str, options: SimulationSpec, instruments: Mapping[str, Mapping[str, Any]], clock: Clock
    ) -> None:
        for name in options.instruments_named():
            if name not in instruments:
                raise InputError(f"the simulation names the unknown instrument '{name}'{suggest(name, instruments)}")
        hosts = _hosts(instruments)
        simulators = {name: SIMULATORS.find(instruments[host]["driver"]) for name, host in hosts.items()}
        models = {name: simulators[name].variant_of(it["model"]) for name, it in instruments.items() if it.get("model")}
        options = options.model_copy(
            update={"models": {hosts[name]: it for name, it in (models | options.models).items()}}
        )
        self.clock = clock
        self.scene = SCENES.find(scene)(options, clock)
        self.simulators = self.scene.simulators
        shared: dict[str, Simulator] = {}
        for name, host in hosts.items():
            if host not in shared:
                shared[host] = simulators[host](host, self.scene)
                if link := instruments[host].get("link"):
                    shared[host].per_query, shared[host].per_byte = link["per_query"], link["per_byte"]
            self.simulators[name] = shared[host]
            shared[host].attach(name, instruments[name])
        with self.scene.lock:
            for name, states in options.left.items():
                for state in states:
                    self.simulators[name].leave_in(state)
            for name, messages in options.initial.items():
                self.simulators[name].prepare(messages)
            self.faults = self.scene.faults
            for fault in options.faults:
                self.faults.add(fault)
        chosen = {self.simulators[name]: transport for name, transport in options.transports.items()}
        self._servers = {
            simulator: _TRANSPORTS[chosen.get(simulator, "socket")](partial(Session, simulator, self.faults))
            for simulator in shared.values()
        }
        self._control: Server | None = None
        self.addresses = {name: self._servers[simulator].address for name, simulator in self.simulators.items()}

    def operate(self, request: Mapping[str, Any]) -> None:
        """Do what a prompt asks of a person."""
        with self.scene.lock:
            self.faults.catch_up()
            self.scene.operate(request)

    def inject(self, kind: str, instrument: str | None = None, **keys: object) -> None:
        """Add a fault, with the keys of the bench file: `inject("open_interlock", "bias", duration="5 s")`."""
        fault = Fault.model_validate({"kind": kind, "instrument": instrument, **keys})
        with self.scene.lock:
            self.faults.add(fault)

    def report(self) -> dict[str, Any]:
        return self.scene.report()

    def serve_control(self) -> int:
        """The port for `RemoteBench`."""
        self._control = self._control or Server(partial(answer_calls, self))
        return self._control.port

    def close(self) -> None:
        self.scene.closed.set()
        for server in filter(None, (*self._servers.values(), self._control)):
            server.close()
        self._servers, self._control = {}, None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
