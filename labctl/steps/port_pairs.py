"""The `port_pairs` step."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Field

from labctl.common.errors import InputError
from labctl.common.samples import Measured, Place
from labctl.common.schema import Whole
from labctl.steps import STEPS, Action, Block, Request, Runner, Scope, Step

Pair = tuple[int, int]


def pairs_in_order(ports: int) -> list[Pair]:
    """Every pair, lower port first, such that one cable moves from each to the next."""
    order: list[Pair] = []
    second = 2
    for first in range(1, ports):
        # Each row starts where the last one ended, and ends at a port that the next row still needs.
        last = ports if (ports - first) % 2 == 0 or first == ports - 1 else ports - 1
        between = [port for port in range(first + 1, ports + 1) if port not in (second, last)]
        order += [(first, port) for port in dict.fromkeys([second, *between, last])]
        second = last
    return order


@STEPS.register("port_pairs")
class PortPairs(Step):
    """Have every pair of a device's ports connected in turn, one cable moving at a time, along the axis `pair`."""

    vna: str
    """The analyser."""
    ports: Annotated[Whole, Field(ge=2, le=64)]
    """How many ports the device has."""
    names: Sequence[str] | None = None
    """What the prompts call them, such as `[anode, cathode, detector]`."""
    termination: str = "50 ohm"
    """What the prompts ask for on idle ports."""
    do: Block
    """The steps for each pair."""

    def compile(self, scope: Scope) -> Action:
        with scope.at("vna"):
            scope.instrument(self.vna, "analyser")
        with scope.at("names"):
            if self.names is not None and len(self.names) != self.ports:
                raise InputError(f"give {self.ports} names, one for each port")
        body = scope.within("pair").block(self.do)
        order = pairs_in_order(self.ports)
        numbers = {pair: number for number, pair in enumerate(sorted(order))}

        def port_pairs(run: Runner) -> None:
            # Inside a loop, start from the end at which the cables already are.
            for pair in reversed(order) if self._connected(run) == order[-1] else order:
                run.ask(self._request(pair, self._connected(run)))
                run.run_at(Place("pair", numbers[pair], {"pair": Measured(f"{pair[0]}-{pair[1]}")}), body)

        return port_pairs

    def _connected(self, run: Runner) -> tuple[int, ...]:
        request = run.connections.get(self.vna)
        return tuple(request.connection.get("ports", ())) if request else ()

    def _port(self, number: int) -> str:
        return f"port {number} ({self.names[number - 1]})" if self.names else f"port {number}"

    def _request(self, pair: Pair, present: tuple[int, ...]) -> Request:
        first, second = (f"{self.vna} port {side + 1} to device {self._port(pair[side])}" for side in (0, 1))
        text = f"Connect {first}, and {second}."
        if idle := [self._port(port) for port in range(1, self.ports + 1) if port not in pair]:
            text += f" Terminate device {', '.join(idle)} with {self.termination}."
        moved = [side for side, port in enumerate(present[:2]) if port != pair[side]]
        change = ""
        if len(present) == 2 and len(moved) == 1 and max(present) <= self.ports:
            side = moved[0]
            old, new = self._port(present[side]), self._port(pair[side])
            change = f"Swap the cable of {self.vna} port {side + 1}, on device {old}, with the termination on {new}."
        return Request(text, self.vna, {"analyser": self.vna, "ports": list(pair)}, change)
