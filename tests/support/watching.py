"""What simulators did, noted after each message that they carried out."""

from itertools import pairwise
from typing import NamedTuple


class Moment(NamedTuple):
    time: float
    to: str
    message: str
    on: dict
    volts: dict


class Diary(list):
    def __init__(self, simulators):
        super().__init__()
        self._simulators = simulators.simulators
        self.began = simulators.clock.now()
        for name, simulator in self._simulators.items():
            simulator.respond = self._noting(name, simulator, simulator.respond)

    def _noting(self, name, simulator, respond):
        def noted(message, serial=False):
            reply = respond(message, serial)
            on = {other: each.live() for other, each in self._simulators.items()}
            volts = {
                other: getattr(each, "volt_level", 0.0) * bool(on[other]) for other, each in self._simulators.items()
            }
            self.append(Moment(simulator.now() - self.began, name, message.decode("latin-1"), on, volts))
            return reply

        return noted

    def came_on(self, name):
        return [after.time for before, after in pairwise(self) if after.on[name] and not before.on[name]]

    def went_off(self, name):
        return [after.time for before, after in pairwise(self) if before.on[name] and not after.on[name]]

    def asked(self, name, words):
        return [moment.time for moment in self if moment.to == name and words in moment.message]
