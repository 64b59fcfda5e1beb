"""A channel as Rohde & Schwarz and the PNA both have it: traces by name, and segments edited field by field."""

from labctl.sim_instruments.instruments.analyser import Parameter
from labctl.sim_instruments.instruments.channel import Channel, Segment
from labctl.sim_instruments.instruments.commands import Refusal, command, unquote


class NamedChannel(Channel):
    def parameter(self, text: str) -> Parameter:
        raise NotImplementedError

    def trace_name(self, quoted: str) -> str:
        return unquote(quoted)

    def known(self, quoted: str) -> str:
        if self.trace_name(quoted) not in self.traces:
            raise Refusal(-224, f"no trace {unquote(quoted)}")
        return self.trace_name(quoted)

    def listing(self) -> str:
        return ",".join(f"{name},{parameter.name}" for name, parameter in self.traces.items())

    @command("CALCulate#:PARameter:SELect")
    def select(self, name: str, _fast: str = "") -> None:
        self.selected = self.known(name)

    @command("CALCulate#:PARameter:DELete[:NAME]")
    def delete(self, name: str) -> None:
        del self.traces[self.known(name)]

    @command("[SENSe#]:SEGMent:DELete:ALL")
    def clear_segments(self) -> None:
        self.segments = []

    @command("[SENSe#]:SEGMent:COUNt?")
    def segment_count(self) -> int:
        return len(self.segments)

    @command("[SENSe#]:SEGMent#:ADD")
    def add_segment(self, number: int) -> None:
        if not 1 <= number <= len(self.segments) + 1:
            raise Refusal(-114)
        start = self.segments[number - 2].stop if number > 1 else self.analyser.frequencies.low
        self.segments.insert(number - 1, Segment(start, self.analyser.frequencies.high, 51))

    @command("[SENSe#]:SEGMent#:FREQuency:STARt")
    def segment_start(self, number: int, text: str) -> None:
        self.edit_segment(number, start=text)

    @command("[SENSe#]:SEGMent#:FREQuency:STOP")
    def segment_stop(self, number: int, text: str) -> None:
        self.edit_segment(number, stop=text)

    @command("[SENSe#]:SEGMent#:SWEep:POINts")
    def segment_points(self, number: int, text: str) -> None:
        self.edit_segment(number, points=text)

    @command("[SENSe#]:SEGMent#:POWer[:LEVel]")
    def segment_power(self, number: int, text: str) -> None:
        self.edit_segment(number, power=text)

    @command("[SENSe#]:SEGMent#:BWIDth[:RESolution]")
    def segment_bandwidth(self, number: int, text: str) -> None:
        self.edit_segment(number, bandwidth=text)

    def edit_segment(self, number: int, **fields: str) -> None:
        vars(self.segment(number)).update({field: self.segment_value(field, text) for field, text in fields.items()})

    def segment(self, number: int) -> Segment:
        if not 1 <= number <= len(self.segments):
            raise Refusal(-114)
        return self.segments[number - 1]
