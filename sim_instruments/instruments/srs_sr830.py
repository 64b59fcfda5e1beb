"""Stanford Research Systems SR830 lock-in amplifier. A socket stands for its GPIB port."""

import cmath
import math
import re
import struct
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from labctl.sim_instruments.instruments.base import INSTANT, SIMULATORS
from labctl.sim_instruments.instruments.commands import Integer, Real, Refusal, Setting, command
from labctl.sim_instruments.instruments.lockin import Filter
from labctl.sim_instruments.instruments.scpi import Ieee488
from labctl.sim_instruments.scenes.base import Phasors, Reals

_SENSITIVITIES = [float(f"{step}e{power}") for power in range(-9, 1) for step in (1, 2, 5)][1:28]
_TIME_CONSTANTS = [float(f"{step}e{power}") for power in range(-5, 5) for step in (1, 3)]
_HEADROOM = 32767 / 30000  # of full scale, where the outputs saturate
_TOP_FREQUENCY = 102e3
_BUFFER_SIZE = 16383
_ON_TRIGGER = 14
_INPUT_OVERLOAD, _OUTPUT_OVERLOAD, _UNLOCKED, _TIME_CONSTANT_CHANGED, _TRIGGERED = 1, 4, 8, 32, 64
_SWITCH, _CHANNEL, _AUX, _XYR, _BIT = Integer(0, 1), Integer(1, 2), Integer(1, 4), Integer(1, 3), Integer(0, 7)
_COMMAND = re.compile(r"(\*[A-Z]{3}|[A-Z]{4})(\??)(.*)", re.DOTALL)


class _Unterminated(bytes):
    """A binary reply."""


def _scientific(value: float, sign: str = "") -> str:
    mantissa, exponent = f"{value:{sign}.6e}".split("e")
    return f"{mantissa}e{int(exponent):+04d}"


def _take_bits(register: int, bit: str) -> tuple[int, int]:
    """The answer to a status query for all bits or for one, and what stays latched."""
    if not bit:
        return register, 0
    place = _BIT.parse(bit)
    return register >> place & 1, register & ~(1 << place)


@SIMULATORS.register("srs-sr830")
class SrsSr830(Ieee488):
    identity = "Stanford_Research_Systems,SR830,s/n{serial},ver1.07"
    message_end = re.compile(rb"[\r\n]")
    ailments = ("lost_reference",)

    reply_port = Setting("OUTX", _SWITCH, 1)
    internal = Setting("FMOD", _SWITCH, 1)
    frequency = Setting("FREQ", Real(0.001, _TOP_FREQUENCY), 1000.0)
    phase = Setting("PHAS", Real(-360, 729.99), 0.0)
    harmonic = Setting("HARM", Integer(1, 19999), 1)
    reference_edge = Setting("RSLP", Integer(0, 2), 0)
    amplitude = Setting("SLVL", Real(0.004, 5), 1.0)
    input = Setting("ISRC", Integer(0, 3), 0)
    grounded = Setting("IGND", _SWITCH, 0)
    coupling = Setting("ICPL", _SWITCH, 0)
    notches = Setting("ILIN", Integer(0, 3), 0)
    sensitivity = Setting("SENS", Integer(0, 26), 26)
    reserve = Setting("RMOD", Integer(0, 2), 2)
    time_constant = Setting("OFLT", Integer(0, 19), 8)
    slope = Setting("OFSL", Integer(0, 3), 1)
    synchronous = Setting("SYNC", _SWITCH, 0)
    sample_rate = Setting("SRAT", Integer(0, _ON_TRIGGER), 4)
    looping = Setting("SEND", _SWITCH, 1)
    trigger_starts = Setting("TSTR", _SWITCH, 0)
    streaming = Setting("FAST", Integer(0, 0), 0)
    status_mask = Setting("LIAE", Integer(0, 255), 0)
    error_mask = Setting("ERRE", Integer(0, 255), 0)
    remote = Setting("LOCL", Integer(0, 2), 0)
    override_remote = Setting("OVRM", _SWITCH, 1)

    _next_sample: float | None  # its time, while the buffer is filling

    def power_on(self) -> None:
        self.values = {}
        self._filter = Filter(self, self._demodulated)
        self._status = 0
        super().power_on()

    def reset(self) -> None:
        self.values = {"reply_port": self.reply_port}
        self._aux = dict.fromkeys(range(1, 5), 0.0)
        self._displays = {1: (0, 0), 2: (0, 0)}
        self._offsets = dict.fromkeys(range(1, 4), (0.0, 0))
        self.clear_buffer()

    def split(self, message: str) -> Iterator[tuple[str, list[str]]]:
        for unit in filter(None, "".join(message.upper().split()).split(";")):
            match = _COMMAND.fullmatch(unit)
            if not match:
                raise Refusal(-113)
            self.catch_up()
            yield match[1] + match[2], match[3].split(",") if match[3] else []

    def join(self, replies: list[bytes]) -> bytes:
        if self.reply_port == self.serial:
            return b""  # they went to the other port
        end = b"\r" if self.serial else b"\n"
        return b"".join(reply if isinstance(reply, _Unterminated) else reply + end for reply in replies)

    def show_real(self, value: float) -> str:
        return f"{value:.6g}" if value == 0 or abs(value) >= 1e-4 else _scientific(value)

    def adjust(self, name: str, value: Any) -> None:
        if name == "frequency" and (not self.internal or value * self.harmonic > _TOP_FREQUENCY):
            raise Refusal(-221)
        if name == "time_constant" and _TIME_CONSTANTS[value] > 30 and self.frequency * self.harmonic > 200:
            raise Refusal(-221)
        if name == "frequency":
            value = round(float(f"{value:.5g}"), 4)
        elif name == "phase":
            value = round((value + 180) % 360 - 180, 2)
        elif name == "amplitude":
            value = round(value * 500) / 500
        super().adjust(name, value)
        if not self.internal:
            self.frequency = self.scene.reference_frequency
        self.harmonic = max(1, min(self.harmonic, int(_TOP_FREQUENCY / self.frequency)))
        if _TIME_CONSTANTS[self.time_constant] > 30 and self.frequency * self.harmonic > 200:
            self.time_constant = _TIME_CONSTANTS.index(30)
            self._status |= _TIME_CONSTANT_CHANGED

    def suffer(self, kind: str, until: float) -> None:
        super().suffer(kind, until)
        if kind == "lost_reference" and not self.internal:
            self._status |= _UNLOCKED

    def catch_up(self) -> None:
        now = self.now()
        if self._next_sample is not None and self.sample_rate != _ON_TRIGGER:
            first, interval = self._next_sample, 16 / 2**self.sample_rate
            due = max(0, math.floor((now + INSTANT - first) / interval) + 1)
            self._next_sample = first + due * interval
            room = _BUFFER_SIZE - len(self._buffer)
            for count in range(max(0, due - _BUFFER_SIZE), due) if self.looping else range(min(due, room)):
                self._advance(first + count * interval)
                self._store()
        self._advance(now)

    def summary(self) -> int:
        return (self._next_sample is None) | 2 | (8 if self._status & self.status_mask else 0)

    def clear_status(self) -> None:
        super().clear_status()
        self._status = 0

    def read_events(self, bit: str = "") -> int:
        answer, self.events = _take_bits(self.events, bit)
        return answer

    def status_byte(self, bit: str = "") -> int:
        return _take_bits(super().status_byte(), bit)[0]

    @command("LIAS?")
    def read_status(self, bit: str = "") -> int:
        answer, self._status = _take_bits(self._status, bit)
        return answer

    @command("ERRS?")
    def hardware_errors(self, bit: str = "") -> int:
        return _take_bits(0, bit)[0]

    @command("OUTP?")
    def read_one(self, item: str) -> float:
        self._poll(_TIME_CONSTANTS[self.time_constant])
        return self._items()[Integer(1, 4).parse(item) - 1]

    @command("OUTR?")
    def read_display(self, channel: str) -> float:
        return self._display(_CHANNEL.parse(channel))

    @command("SNAP?")
    def read_together(self, first: str, second: str, *others: str) -> list[float]:
        if len(others) > 4:
            raise Refusal(-108)
        self._poll(_TIME_CONSTANTS[self.time_constant])
        items = [*self._items(), 0.0, 0.0, 0.0, 0.0, self.frequency, self._display(1), self._display(2)]
        return [items[Integer(1, 11).parse(item) - 1] for item in (first, second, *others)]

    @command("OAUX?")
    def aux_input(self, number: str) -> float:
        _AUX.parse(number)
        return round(self.noise(3e-4), 4)

    @command("AUXV")
    def set_aux(self, number: str, volts: str) -> None:
        self._aux[_AUX.parse(number)] = round(Real(-10.5, 10.5).parse(volts), 3)

    @command("AUXV?")
    def get_aux(self, number: str) -> float:
        return self._aux[_AUX.parse(number)]

    @command("DDEF")
    def set_display(self, channel: str, quantity: str, ratio: str) -> None:
        self._displays[_CHANNEL.parse(channel)] = (Integer(0, 4).parse(quantity), Integer(0, 2).parse(ratio))

    @command("DDEF?")
    def get_display(self, channel: str) -> tuple[int, int]:
        return self._displays[_CHANNEL.parse(channel)]

    @command("OEXP")
    def set_offset(self, item: str, percent: str, expand: str) -> None:
        self._offsets[_XYR.parse(item)] = (round(Real(-105, 105).parse(percent), 2), Integer(0, 2).parse(expand))

    @command("OEXP?")
    def get_offset(self, item: str) -> tuple[float, int]:
        return self._offsets[_XYR.parse(item)]

    @command("AOFF")
    def auto_offset(self, item: str) -> None:
        number = _XYR.parse(item)
        percent = 100 * self._items()[number - 1] / self._full_scale()
        self._offsets[number] = (round(min(max(percent, -105), 105), 2), self._offsets[number][1])

    @command("AGAN")
    def auto_gain(self) -> None:
        if _TIME_CONSTANTS[self.time_constant] <= 1:
            self.wait(0.5 + 5 * _TIME_CONSTANTS[self.time_constant])
            self.catch_up()
            size = abs(self._filter.poles[self.slope])
            self.sensitivity = next((n for n, top in enumerate(_SENSITIVITIES) if size < 0.9 * top), 26)

    @command("ARSV")
    def auto_reserve(self) -> None:
        self.reserve = 2

    @command("APHS")
    def auto_phase(self) -> None:
        self.adjust("phase", self.phase + self._items()[3])

    @command("REST")
    def clear_buffer(self) -> None:
        self._buffer: deque[tuple[float, float]] = deque(maxlen=_BUFFER_SIZE)
        self._next_sample = None

    @command("STRT")
    def start(self) -> None:
        self._next_sample = self._next_sample or self.now()

    @command("STRD")
    def start_delayed(self) -> None:
        self._next_sample = self._next_sample or self.now() + 0.5

    @command("PAUS")
    def pause(self) -> None:
        self._next_sample = None

    @command("TRIG")
    def trigger(self) -> None:
        self._status |= _TRIGGERED
        if self.trigger_starts:
            self.start()
        if self.sample_rate == _ON_TRIGGER and self._next_sample is not None:
            self._store()

    @command("SPTS?")
    def stored(self) -> int:
        if self._next_sample is not None:
            self._poll(0.25)
        return len(self._buffer)

    @command("TRCA?")
    def buffer_text(self, channel: str, start: str, count: str) -> str:
        return "".join(_scientific(value, "+") + "," for value in self._slice(channel, start, count))

    @command("TRCB?")
    def buffer_floats(self, channel: str, start: str, count: str) -> bytes:
        return _Unterminated(np.array(self._slice(channel, start, count), "<f4").tobytes())

    @command("TRCL?")
    def buffer_packed(self, channel: str, start: str, count: str) -> bytes:
        pairs = (math.frexp(value if abs(value) > 1e-30 else 0.0) for value in self._slice(channel, start, count))
        return _Unterminated(b"".join(struct.pack("<hh", int(m * 2**15), e - 15 + 124) for m, e in pairs))

    def _poll(self, worth_waiting: float) -> None:
        self.polled(self.now() + worth_waiting)
        self.catch_up()

    def _demodulated(self, times: Reals) -> Phasors:
        """The excitation is chopped at whichever reference is in use, so it has odd harmonics only."""
        gain = self.harmonic % 2 / self.harmonic * cmath.exp(-1j * math.radians(self.phase))
        return np.where(times >= self._locked_from(), self.scene.signal(self.name, times) * gain, 0j)

    def _locked_from(self) -> float:
        return -math.inf if self.internal else self.ailing_until("lost_reference")

    def _advance(self, time: float) -> None:
        if self._filter.time < self._locked_from():
            self._status |= _UNLOCKED
        steady_from = max(self.scene.steady_from(), self._locked_from())
        self._filter.advance(time, _TIME_CONSTANTS[self.time_constant], steady_from)
        size = abs(self._filter.poles[self.slope])
        if size > _SENSITIVITIES[self.sensitivity]:
            self._status |= _OUTPUT_OVERLOAD | (_INPUT_OVERLOAD if size > 1 else 0)

    def _full_scale(self) -> float:
        return _SENSITIVITIES[self.sensitivity] * (1e-6 if self.input >= 2 else 1)

    def _items(self) -> tuple[float, float, float, float]:
        """X, Y, R and theta."""
        share = complex(self._filter.poles[self.slope]) / _SENSITIVITIES[self.sensitivity]
        x, y = (min(max(part, -_HEADROOM), _HEADROOM) * self._full_scale() for part in (share.real, share.imag))
        return x, y, math.hypot(x, y), math.degrees(math.atan2(y, x))

    def _display(self, channel: int) -> float:
        quantity = self._displays[channel][0]
        if quantity >= 2:
            return self.scene.noise_density if quantity == 2 and self.scene.options.noise else 0.0
        item = channel + 2 * quantity
        return self._items()[item - 1] - self._offsets.get(item, (0.0, 0))[0] / 100 * self._full_scale()

    def _store(self) -> None:
        self._buffer.append((self._display(1), self._display(2)))
        if not self.looping and len(self._buffer) == _BUFFER_SIZE:
            self.pause()

    def _slice(self, channel: str, start: str, count: str) -> list[float]:
        column, first = _CHANNEL.parse(channel) - 1, Integer(0, _BUFFER_SIZE).parse(start)
        end = first + Integer(1, len(self._buffer) - first).parse(count)
        return [sample[column] for sample in list(self._buffer)[first:end]]
