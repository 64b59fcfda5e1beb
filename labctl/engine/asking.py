"""Gets a request carried out: by the simulated operator, a caller's function, or the person at the terminal."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from labctl.common.errors import LabctlError
from labctl.db import StoreError
from labctl.engine import terminal
from labctl.engine.control import Control
from labctl.engine.log import Log
from labctl.engine.station import Station
from labctl.language.plan import Plan
from labctl.steps import Request

Operator = Callable[[Request], object]
"""Returns when the request has been carried out."""


@dataclass
class Asking:
    """An `Operator`."""

    plan: Plan
    station: Station
    control: Control
    log: Log
    stand_in: Operator | None
    confirmed: set[str] = field(default_factory=set)
    """The topics on which the operator has acted since this attempt began."""

    def __call__(self, request: Request) -> None:
        """After a break nobody knows where the cables are, so a topic is first asked in full."""
        self._ask(request if request.topic in self.confirmed else replace(request, change=""))
        self.confirmed.add(request.topic)

    def _ask(self, request: Request) -> None:
        text = f"{request.change} Check: {request.text}" if request.change else request.text
        served = self.plan.bench.file.simulated if self.plan.bench else None
        if self.station.operate and not (served and served.prompts == "person"):
            self.log.event("operator", text)
        else:
            self._ask_person(request, text)
        if self.station.operate:
            self.station.operate(request.connection)

    def _ask_person(self, request: Request, text: str) -> None:
        if not self.stand_in:
            if not terminal.has_terminal():
                raise LabctlError(f"there is no terminal on which to ask: {text}")
            terminal.forget_typing()
        self.log.event("prompt", f"{text}\n{self._safety_note()}")
        with contextlib.suppress(StoreError):
            self.log.writer.update(message=f"waiting for the operator: {text}")
        if self.stand_in:
            self.control.attend(partial(self.stand_in, request))
        else:
            while not terminal.answered():
                self.control.tick()
        self.log.writer.update(message="")
        self.log.event("answered", "the operator is done")

    def _safety_note(self) -> str:
        on_bench = self.plan.bench.instruments if self.plan.bench else {}
        others = [name for name, known in on_bench.items() if name not in self.plan.instruments and known.safe_state]
        staying = {each.name: each for each in self.station.built if each.staying}
        safe = f"Made safe: {', '.join(name for name in self.plan.instruments if name not in staying) or 'nothing'}."
        for name, each in staying.items():
            levels = [f" at {each.settings[key].show(each.held[key])}" for key in each.vital if key in each.held]
            safe += f" {name} stays on{''.join(levels)}."
        return f"{safe} Not part of this run, so possibly live: {', '.join(others)}." if others else safe
